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
  # Who replaces outdated plugins: the operator (Managed), you (OnDelete), or Kubernetes (RollingUpdate).
  updateStrategy: Managed
  # These three hold for the keepers too.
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

certificates:
  # At least 10m. A certificate is renewed after a third of this, and the rest is how long the operator may be down.
  lifetime: 8760h
  # How long each of Gemel's own authorities signs: at least twice the above.
  authorityLifetime: 43800h
  # A TLS Secret in the release's namespace with an authority of yours, to sign with in place of Gemel's own.
  authoritySecret: ""

networkPolicy:
  # Nothing reaches the node plugin, and only its metrics port reaches the operator.
  enabled: true
  # The peers, as a NetworkPolicy lists them, that may reach that port. Empty means any.
  metricsFrom: []
  # Also limits what the node plugin may call, and has the operator give each group and structure policies of its own.
  dataPath: false

# The first two need the Prometheus Operator. Give each the labels by which your Prometheus or Grafana selects it.
monitoring:
  serviceMonitor:
    enabled: false
    interval: 15s
    labels: {}
  # A PrometheusRule.
  alerts:
    enabled: false
    # Where your people can read docs/runbooks.md. Each alert links to a section of it.
    runbookUrl: docs/runbooks.md
    labels: {}
  # A ConfigMap with a dashboard, for Grafana's sidecar.
  grafana:
    enabled: false
    labels: {grafana_dashboard: "1"}
