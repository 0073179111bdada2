{{- $monitoring := .Values.monitoring | default dict }}
{{- $labels := include "gemel.selector" "operator" | fromYaml }}
{{- if ($monitoring.serviceMonitor).enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: gemel
  namespace: {{ .Release.Namespace }}
  labels: {{- merge dict ($monitoring.serviceMonitor.labels | default dict) $labels | toYaml | nindent 4 }}
spec:
  selector:
    matchLabels: {{- toYaml $labels | nindent 6 }}
  endpoints:
    - port: http
      interval: {{ $monitoring.serviceMonitor.interval | default "15s" }}
      # A metric's namespace is that of its object, and not the operator's.
      honorLabels: true
{{- end }}
{{- if ($monitoring.alerts).enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: gemel
  namespace: {{ .Release.Namespace }}
  labels: {{- merge dict ($monitoring.alerts.labels | default dict) $labels | toYaml | nindent 4 }}
{{- $rules := .Files.Get "monitoring/alerts.yaml" | fromYaml }}
{{- range $rules.groups }}
{{- range .rules }}
{{- $section := .annotations.runbook_url | splitList "#" | last }}
{{- $_ := printf "%s#%s" ($monitoring.alerts.runbookUrl | default "docs/runbooks.md") $section | set .annotations "runbook_url" }}
{{- end }}
{{- end }}
spec: {{- toYaml $rules | nindent 2 }}
{{- end }}
{{- if ($monitoring.grafana).enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: gemel-grafana
  namespace: {{ .Release.Namespace }}
  labels: {{- merge dict ($monitoring.grafana.labels | default dict) $labels | toYaml | nindent 4 }}
data:
  gemel.json: | {{- .Files.Get "monitoring/grafana.json" | trim | nindent 4 }}
{{- end }}
