apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: csi.gemel.dev
  labels: {{- include "gemel.selector" "node" | nindent 4 }}
spec:
  attachRequired: false
  podInfoOnMount: false
  fsGroupPolicy: File
  volumeLifecycleModes: [Persistent]
