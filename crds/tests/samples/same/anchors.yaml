# Of several merged mappings the first wins, and a merge wins over what is written before it.
apiVersion: gemel.dev/v1alpha1
kind: ConsistencyGroup
metadata: {name: bank}
spec:
  journal: {highWaterPercent: 1, <<: [{highWaterPercent: 40}, {highWaterPercent: 2}]}
  sites:
    - &east {name: east, nodeSelector: {disk: fast}}
    - {<<: *east, name: west}
---
apiVersion: gemel.dev/v1alpha1
kind: VolumePair
metadata: {name: data, annotations: {owner: "Zo\u00eb \U0001F3E6"}}
spec: {group: bank, size: 5, size: 1000000000}
