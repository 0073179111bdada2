apiVersion: gemel.dev/v1alpha1
kind: ConsistencyGroup
metadata:
  name: bank
spec:
  mode: Sync
  sites: [{name: east}, {name: west}]
  journal: {size: 64Mi}
  resync: {reserve: 64Mi}
---
apiVersion: gemel.dev/v1alpha1
kind: VolumePair
metadata:
  name: data
spec: {group: bank, size: 16Mi}
---
apiVersion: gemel.dev/v1alpha1
kind: VolumePair
metadata:
  name: wal
spec: {group: bank, size: 16Mi}
---
apiVersion: gemel.dev/v1alpha1
kind: SwapPlan
metadata:
  name: bank
spec:
  groups: [bank]
