apiVersion: gemel.dev/v1alpha1
kind: VolumePair
metadata: {name: size-0}
spec: {group: bank, size: +1.5Gi}
---
apiVersion: gemel.dev/v1alpha1
kind: VolumePair
metadata: {name: size-1}
spec: {group: bank, size: .5Gi}
---
apiVersion: gemel.dev/v1alpha1
kind: VolumePair
metadata: {name: size-2}
spec: {group: bank, size: 2.Gi}
---
apiVersion: gemel.dev/v1alpha1
kind: VolumePair
metadata: {name: size-3}
spec: {group: bank, size: "1e9"}
---
apiVersion: gemel.dev/v1alpha1
kind: VolumePair
metadata: {name: size-4}
spec: {group: bank, size: "15E+8"}
---
apiVersion: gemel.dev/v1alpha1
kind: VolumePair
metadata: {name: size-5}
spec: {group: bank, size: 1288490188800m}
---
apiVersion: gemel.dev/v1alpha1
kind: VolumePair
metadata: {name: size-6}
spec: {group: bank, size: 0.000001E}
---
apiVersion: gemel.dev/v1alpha1
kind: ConsistencyGroup
metadata: {name: lag-0}
spec: {maxLag: +.5s, sites: [{name: east}, {name: west}]}
---
apiVersion: gemel.dev/v1alpha1
kind: ConsistencyGroup
metadata: {name: lag-1}
spec: {maxLag: 1h0m0s, sites: [{name: east}, {name: west}]}
---
apiVersion: gemel.dev/v1alpha1
kind: ConsistencyGroup
metadata: {name: lag-2}
spec: {maxLag: 500000µs, sites: [{name: east}, {name: west}]}
---
apiVersion: gemel.dev/v1alpha1
kind: ConsistencyGroup
metadata: {name: lag-3}
spec: {maxLag: 10000000ns, sites: [{name: east}, {name: west}]}
---
apiVersion: gemel.dev/v1alpha1
kind: ConsistencyGroup
metadata: {name: lag-4}
spec: {maxLag: 1.m30s, sites: [{name: east}, {name: west}]}
---
apiVersion: gemel.dev/v1alpha1
kind: SwapPlan
metadata: {name: zero}
spec: {groups: [bank], automatic: {maxDataLoss: "0"}}
