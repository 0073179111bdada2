apiVersion: v2
name: gemel
description: Replicates PersistentVolumes between two sites, and moves running applications from one to the other
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.33.0-0"
keywords: [storage, replication, csi, disaster-recovery]
