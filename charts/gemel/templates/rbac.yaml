apiVersion: v1
kind: ServiceAccount
metadata:
  name: gemel-operator
  namespace: {{ .Release.Namespace }}
  labels: {{- include "gemel.selector" "operator" | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: gemel-operator
  labels: {{- include "gemel.selector" "operator" | nindent 4 }}
rules:
  # Patches set finalizers and annotations, and carry a change of a claim or a volume over to its pair.
  - apiGroups: [gemel.dev]
    resources: [consistencygroups, volumepairs, swapplans, duplexedstructures]
    verbs: [get, list, watch, patch]
  - apiGroups: [gemel.dev]
    resources: [consistencygroups/status, volumepairs/status, swapplans/status, duplexedstructures/status]
    verbs: [update, patch]
  # The pairs of claims whose StorageClass is Gemel's, and their reclaim policy.
  - apiGroups: [gemel.dev]
    resources: [volumepairs]
    verbs: [create, delete]
  # Helm does not upgrade CRDs, so the operator adds the fields that its version needs.
  - apiGroups: [apiextensions.k8s.io]
    resources: [customresourcedefinitions]
    resourceNames:
      [consistencygroups.gemel.dev, volumepairs.gemel.dev, swapplans.gemel.dev, duplexedstructures.gemel.dev]
    verbs: [get, create, patch]
  - apiGroups: [""]
    resources: [persistentvolumes, services]
    verbs: [list, watch, create, patch, delete]
  # An application's pod is deleted when its device has failed or its node is lost.
  - apiGroups: [""]
    resources: [persistentvolumeclaims, pods]
    verbs: [list, watch, create, delete]
  # Backing claims are expanded, and labelled once they have been replaced.
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [patch]
  # A structure's connectors, and the budgets that keep a drain from taking a copy that is needed.
  - apiGroups: [apps]
    resources: [deployments]
    verbs: [list, watch, create, patch, delete]
  - apiGroups: [policy]
    resources: [poddisruptionbudgets]
    verbs: [list, watch, create, patch, delete]
  # Certificates and passwords, by name.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, create, update]
  # Those of groups and structures, by name. Without networkPolicy.dataPath they are only removed.
  - apiGroups: [networking.k8s.io]
    resources: [networkpolicies]
    verbs: [get, delete{{ if and (.Values.networkPolicy).enabled (.Values.networkPolicy).dataPath }}, create, update{{ end }}]
  # Loss reports, by name.
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [get, create, patch]
  - apiGroups: [""]
    resources: [nodes, namespaces]
    verbs: [list, watch]
  # How many volumes each node can attach, and which classes are Gemel's.
  - apiGroups: [storage.k8s.io]
    resources: [csinodes, storageclasses]
    verbs: [list, watch]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: gemel-operator
  labels: {{- include "gemel.selector" "operator" | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: gemel-operator}
subjects:
  - {kind: ServiceAccount, name: gemel-operator, namespace: {{ quote .Release.Namespace }}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: gemel-operator
  namespace: {{ .Release.Namespace }}
  labels: {{- include "gemel.selector" "operator" | nindent 4 }}
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [gemel-operator]
    verbs: [get, update]
  - apiGroups: [apps]
    resources: [daemonsets]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: gemel-operator
  namespace: {{ .Release.Namespace }}
  labels: {{- include "gemel.selector" "operator" | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: gemel-operator}
subjects:
  - {kind: ServiceAccount, name: gemel-operator, namespace: {{ quote .Release.Namespace }}}
---
# Whoever may edit a namespace may use Gemel in it. Status holds the record of epochs, so it stays the operator's.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: gemel-edit
  labels:
    app.kubernetes.io/name: gemel
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [gemel.dev]
    resources: [consistencygroups, volumepairs, swapplans, duplexedstructures]
    verbs: [create, update, patch, delete, deletecollection]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: gemel-view
  labels:
    app.kubernetes.io/name: gemel
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [gemel.dev]
    resources: [consistencygroups, volumepairs, swapplans, duplexedstructures]
    verbs: [get, list, watch]
---
# What `gemel dashboard` needs. The page shows every namespace, so this is bound to nobody.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: gemel-dashboard
  namespace: {{ .Release.Namespace }}
  labels: {{- include "gemel.selector" "operator" | nindent 4 }}
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [gemel-operator]
    verbs: [get]
  - apiGroups: [""]
    resources: [pods/portforward]
    verbs: [get, create]
