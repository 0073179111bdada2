# Ordinary claims for postgres.yaml, in place of bank.yaml's pairs. docs/walkthrough.md starts from them.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: data
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 256Mi}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: wal
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 256Mi}
