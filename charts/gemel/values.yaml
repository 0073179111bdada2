# One image runs every part.
image:
  repository: gemel
  # Empty means the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent

# Names of Secrets in the release's namespace. Replicators use those of their own namespace's default ServiceAccount.
imagePullSecrets: []

# The kubelet's --root-dir.
kubeletDir: /var/lib/kubelet

# A tracing filter, such as "info,gemel_operator=debug".
logLevel: info

operator:
  replicas: 2
  # The node label that tells the sites apart. The replicas are spread over its values.
  topologyKey: topology.kubernetes.io/zone
  priorityClassName: system-cluster-critical
  nodeSelector: {}
  tolerations: []
  resources:
    requests: {cpu: 50m, memory: 64Mi}
    limits: {memory: 512Mi}

node:
  # Restarting a plugin restarts the pods that use Gemel volumes on its node, so by default you choose when.
  updateStrategy: OnDelete
  priorityClassName: system-node-critical
  nodeSelector: {}
  tolerations:
    - operator: Exists
  resources:
    requests: {cpu: 50m, memory: 128Mi}
    limits: {memory: 1Gi}

# The pods that the operator makes: replicators, and a DuplexedStructure's facilities and connectors.
# A change restarts them, one site at a time.
replicator:
  priorityClassName: ""
  tolerations: []
  # A site's own resources replace these. A facility's memory follows its structure's size.
  resources:
    requests: {cpu: 100m, memory: 128Mi}
    limits: {memory: 1Gi}
