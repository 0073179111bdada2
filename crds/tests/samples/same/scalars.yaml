---
# nothing
---# the group
apiVersion: gemel.dev/v1alpha1
kind: ConsistencyGroup
metadata: {name: 'bank', creationTimestamp: null}
spec:
  mode:
  suspend: ~
  journal: {highWaterPercent: 050}
  sites:
  - {name: east, runAsRoot: no, nodeSelector: {disk: !!str fast}}
  - {name: west, runAsRoot: Off, storageGeneration: 0x0, nodeSelector: {"disk": fast}}
status: {}
...
---
apiVersion: gemel.dev/v1alpha1
kind: VolumePair
metadata:
  name: data
  annotations:
    owner: >-
      Zoë
      🏦
spec: {group: bank, size: 1_000e+6}# a gigabyte
---
