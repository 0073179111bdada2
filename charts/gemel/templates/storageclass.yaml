# A claim of this class gets a pair in the group that its annotation gemel.dev/group names.
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: gemel
  labels: {{- include "gemel.selector" "operator" | nindent 4 }}
provisioner: csi.gemel.dev
reclaimPolicy: Retain
allowVolumeExpansion: true
