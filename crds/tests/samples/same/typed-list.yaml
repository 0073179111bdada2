---
{"apiVersion": "gemel.dev/v1alpha1", "kind": "ConsistencyGroup", "metadata": {"name": "bank"}, "spec": {"journal": {"highWaterPercent": 40.0}, "sites": [{"name": "east", "nodeSelector": {"disk": "fast"}}, {"name": "west", "nodeSelector": {"disk": "fast"}}]}}
---
apiVersion: v1
kind: List
items: []
---
apiVersion: gemel.dev/v1alpha1
kind: VolumePairList
items:
  - {"metadata": {"name": "data", "annotations": {"owner": "Zoë 🏦"}}, "spec": {"group": "bank", "size": 1000000000}}
