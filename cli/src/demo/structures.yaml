apiVersion: gemel.dev/v1alpha1
kind: DuplexedStructure
metadata:
  name: jobs
spec:
  type: List
  size: 64Mi
  connectors: 1
  sites: [{name: east}, {name: west}]
---
apiVersion: gemel.dev/v1alpha1
kind: DuplexedStructure
metadata:
  name: locks
spec:
  type: Lock
  size: 1Mi
  connectors: 1
  sites: [{name: east}, {name: west}]
