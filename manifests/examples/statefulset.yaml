# A StatefulSet whose claims get their pairs by themselves, in the group of bank.yaml.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: notes
spec:
  replicas: 2
  # Claims that come together cost the replicators one restart.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: notes}
  template:
    metadata:
      labels: {app: notes}
    spec:
      containers:
        - name: notes
          image: busybox:1.37
          command: [sh, -c, "while true; do date >>/data/notes; sync /data/notes; sleep 1; done"]
          volumeMounts: [{name: data, mountPath: /data}]
  volumeClaimTemplates:
    - metadata:
        name: data
        annotations: {gemel.dev/group: bank}
      spec:
        storageClassName: gemel
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 256Mi}
