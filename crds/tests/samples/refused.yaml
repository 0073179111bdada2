# spec.mdoe is not a known field; did you mean spec.mode?
apiVersion: gemel.dev/v1alpha1
kind: ConsistencyGroup
metadata: {name: bank}
spec: {mdoe: Async, sites: [{name: east}, {name: west}]}
---
# spec.max_lag is not a known field; did you mean spec.maxLag?
apiVersion: gemel.dev/v1alpha1
kind: ConsistencyGroup
metadata: {name: bank}
spec: {max_lag: 1s, sites: [{name: east}, {name: west}]}
---
# spec.verify.Repair is not a known field; did you mean spec.verify.repair?
apiVersion: gemel.dev/v1alpha1
kind: ConsistencyGroup
metadata: {name: bank}
spec: {verify: {id: a, Repair: true}, sites: [{name: east}, {name: west}]}
---
# did you mean spec.journal.highWaterPercent? Check the indentation.
apiVersion: gemel.dev/v1alpha1
kind: ConsistencyGroup
metadata: {name: bank}
spec: {highWaterPercent: 40, sites: [{name: east}, {name: west}]}
---
# spec.resync.color is not a known field; use reserve or whenFull
apiVersion: gemel.dev/v1alpha1
kind: ConsistencyGroup
metadata: {name: bank}
spec: {resync: {color: red}, sites: [{name: east}, {name: west}]}
---
# metadata.lables is not a known field; did you mean metadata.labels?
apiVersion: gemel.dev/v1alpha1
kind: VolumePair
metadata: {name: data, lables: {a: b}}
spec: {group: bank, size: 1Gi}
---
# spec.mode is "async", but must be Sync or Async; did you mean Async?
apiVersion: gemel.dev/v1alpha1
kind: ConsistencyGroup
metadata: {name: bank}
spec: {mode: async, sites: [{name: east}, {name: west}]}
---
# did you mean VolumePair?
apiVersion: gemel.dev/v1alpha1
kind: Volumepair
metadata: {name: data}
spec: {group: bank, size: 1Gi}
---
# did you mean gemel.dev/v1alpha1?
apiVersion: gemel.io/v1alpha1
kind: VolumePair
metadata: {name: data}
spec: {group: bank, size: 1Gi}
---
# apiversion is not a known field; did you mean apiVersion?
apiversion: gemel.dev/v1alpha1
kind: VolumePair
metadata: {name: data}
spec: {group: bank, size: 1Gi}
---
# spec.group is false, but must be text; put words such as yes, no, on and off in quotes
apiVersion: gemel.dev/v1alpha1
kind: VolumePair
metadata: {name: data}
spec: {group: no, size: 1Gi}
---
# spec.request.id is 20260101, but must be text; put it in quotes
apiVersion: gemel.dev/v1alpha1
kind: SwapPlan
metadata: {name: bank}
spec: {groups: [bank], request: {id: 20260101, site: west}}
---
# spec.journal.highWaterPercent is "40", but must be a whole number
apiVersion: gemel.dev/v1alpha1
kind: ConsistencyGroup
metadata: {name: bank}
spec: {journal: {highWaterPercent: "40"}, sites: [{name: east}, {name: west}]}
---
# spec.journal is a list, but must be a mapping
apiVersion: gemel.dev/v1alpha1
kind: ConsistencyGroup
metadata: {name: bank}
spec: {journal: [1Gi], sites: [{name: east}, {name: west}]}
---
# spec.force.id must have at most 63 characters
apiVersion: gemel.dev/v1alpha1
kind: ConsistencyGroup
metadata: {name: bank}
spec: {force: {id: xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx, commit: true}, sites: [{name: east}, {name: west}]}
---
# spec.sites[0].resources.limits.cpu is 0.5, but must be a whole number, or text
apiVersion: gemel.dev/v1alpha1
kind: ConsistencyGroup
metadata: {name: bank}
spec: {sites: [{name: east, resources: {limits: {cpu: 0.5}}}, {name: west}]}
---
# spec.maxLag: 30 is not a duration
apiVersion: gemel.dev/v1alpha1
kind: ConsistencyGroup
metadata: {name: bank}
spec: {maxLag: 30, sites: [{name: east}, {name: west}]}
---
# spec.maxLag: "1d" is not a duration
apiVersion: gemel.dev/v1alpha1
kind: ConsistencyGroup
metadata: {name: bank}
spec: {maxLag: 1d, sites: [{name: east}, {name: west}]}
---
# spec.maxLag must be between 10ms and 24h
apiVersion: gemel.dev/v1alpha1
kind: ConsistencyGroup
metadata: {name: bank}
spec: {maxLag: 9.5ms, sites: [{name: east}, {name: west}]}
---
# spec.size: "1GB" is not a size
apiVersion: gemel.dev/v1alpha1
kind: VolumePair
metadata: {name: data}
spec: {group: bank, size: 1GB}
---
# spec.resync.reserve: "512m" is not a size
apiVersion: gemel.dev/v1alpha1
kind: ConsistencyGroup
metadata: {name: bank}
spec: {resync: {reserve: 512m}, sites: [{name: east}, {name: west}]}
---
# metadata.labels.team is "a b", but must be
apiVersion: gemel.dev/v1alpha1
kind: VolumePair
metadata: {name: data, labels: {team: a b}}
spec: {group: bank, size: 1Gi}
---
# metadata.annotations has the key "a/b/c"
apiVersion: gemel.dev/v1alpha1
kind: VolumePair
metadata: {name: data, annotations: {a/b/c: d}}
spec: {group: bank, size: 1Gi}
---
# has an alias with no whole anchor
apiVersion: gemel.dev/v1alpha1
kind: VolumePair
metadata: {name: data}
spec: {group: bank, size: &size [*size]}
---
# has a number that is not finite
apiVersion: gemel.dev/v1alpha1
kind: VolumePair
metadata: {name: data}
spec: {group: bank, size: .inf}
