apiVersion: gemel.dev/v1alpha1
kind: ConsistencyGroup
metadata:
  name: bank
spec:
  journal:
    highWaterPercent: 40
  sites:
    - name: east
      nodeSelector: {disk: fast}
    - name: west
      nodeSelector: {disk: fast}
---
apiVersion: gemel.dev/v1alpha1
kind: VolumePair
metadata:
  name: data
  annotations:
    owner: Zoë 🏦
spec:
  group: bank
  size: 1000000000
