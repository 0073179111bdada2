#!/bin/sh
# Makes the files of loop devices that may not exist yet.
step=$(($(cat /sys/module/loop/parameters/max_part) + 1))
for index in $(seq 0 63); do
  [ -e "/dev/loop$index" ] || mknod -m 600 "/dev/loop$index" b 7 $((index * step))
done
