{{- if (.Values.networkPolicy).enabled }}
# Its egress is not limited, because no policy can name the API server.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: gemel-operator
  namespace: {{ .Release.Namespace }}
  labels: {{- include "gemel.selector" "operator" | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "gemel.selector" "operator" | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports:
        - {protocol: TCP, port: 8080}
      {{- with .Values.networkPolicy.metricsFrom }}
      from: {{- toYaml . | nindent 8 }}
      {{- end }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: gemel-node
  namespace: {{ .Release.Namespace }}
  labels: {{- include "gemel.selector" "node" | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "gemel.selector" "node" | nindent 6 }}
  {{- if .Values.networkPolicy.dataPath }}
  policyTypes: [Ingress, Egress]
  egress:
    - to:
        - namespaceSelector: {}
          podSelector:
            matchExpressions:
              - {key: gemel.dev/role, operator: In, values: [replicator, shadow]}
      ports:
        - {protocol: TCP, port: 7400}
    # DNS, whose pods listen on 5353 on OpenShift.
    - ports:
        - {protocol: UDP, port: 53}
        - {protocol: TCP, port: 53}
        - {protocol: UDP, port: 5353}
        - {protocol: TCP, port: 5353}
  {{- else }}
  policyTypes: [Ingress]
  {{- end }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: gemel-keeper
  namespace: {{ .Release.Namespace }}
  labels: {{- include "gemel.selector" "keeper" | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "gemel.selector" "keeper" | nindent 6 }}
  policyTypes: [Ingress, Egress]
{{- end }}
