# A queue that both sites hold alike. Clients reach it by the Redis protocol at gemel-jobs:6379, with the password in
# the Secret gemel-jobs-password.
apiVersion: gemel.dev/v1alpha1
kind: DuplexedStructure
metadata:
  name: jobs
spec:
  type: List
  size: 64Mi
  # The first site starts as the active one. Change the selectors to match your nodes.
  sites:
    - name: east
      nodeSelector:
        topology.kubernetes.io/zone: east
    - name: west
      nodeSelector:
        topology.kubernetes.io/zone: west
  # Without this the data lives in memory alone, and is lost if both facilities stop at once.
  storage:
    size: 512Mi
