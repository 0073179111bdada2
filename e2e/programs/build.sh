#!/usr/bin/env bash
# Builds the named Go modules of this folder, and links their programs into the cache's bin folder.
# A module is built once for each content of its files.
# shellcheck source=e2e/cluster/settings.sh
source "$(dirname "$0")/../cluster/settings.sh"
here=$e2e/programs

mkdir -p "$cache/bin" "$cache/programs"
for module in "$@"; do
  out=$cache/programs/$module-$(cat "$here/$module"/* | sha256sum | cut -c1-16)
  # Whoever comes second waits for the first one's result.
  exec {lock}>"$cache/programs/$module.lock"
  flock "$lock"
  if [ ! -d "$out" ]; then
    command -v go >/dev/null || die "building $module needs Go 1.21 or later, which is not on PATH"
    say "building $module from source"
    flags="-s -w"
    if [ "$module" = kubernetes ]; then
      version=$(awk '$1 == "k8s.io/kubernetes" { print $2 }' "$here/$module/go.mod")
      minor=${version#v1.}
      for package in k8s.io/component-base/version k8s.io/client-go/pkg/version; do
        flags+=" -X $package.gitVersion=$version -X $package.gitMajor=1 -X $package.gitMinor=${minor%.*}"
      done
    fi
    rm -rf "$out.part"
    mkdir "$out.part"
    # The compiler is faster when it collects less garbage, and makes no debug information for the linker to drop.
    CGO_ENABLED=0 GOGC=400 go build -C "$here/$module" -trimpath -buildvcs=false -gcflags all=-dwarf=false \
      -ldflags "$flags" -o "$out.part/" tool
    mv "$out.part" "$out"
  fi
  ln -sf "$out"/* "$cache/bin/"
  exec {lock}>&-
done
