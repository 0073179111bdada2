# Two replicated volumes that always move between the sites together, and the plan that moves them.
apiVersion: gemel.dev/v1alpha1
kind: ConsistencyGroup
metadata:
  name: bank
spec:
  mode: Sync
  # The first site starts as the active one. Change the selectors to match your nodes.
  sites:
    - name: east
      nodeSelector:
        topology.kubernetes.io/zone: east
    - name: west
      nodeSelector:
        topology.kubernetes.io/zone: west
---
# Each pair yields a claim of its own name.
apiVersion: gemel.dev/v1alpha1
kind: VolumePair
metadata:
  name: data
spec:
  group: bank
  size: 256Mi
---
apiVersion: gemel.dev/v1alpha1
kind: VolumePair
metadata:
  name: wal
spec:
  group: bank
  size: 256Mi
---
# gemel swap bank --to west
apiVersion: gemel.dev/v1alpha1
kind: SwapPlan
metadata:
  name: bank
spec:
  groups:
    - bank
