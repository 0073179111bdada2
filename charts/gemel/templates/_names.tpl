{{/* Names are fixed: the CSI driver's name allows one installation in a cluster. */}}

{{- define "gemel.selector" -}}
app.kubernetes.io/name: gemel
app.kubernetes.io/component: {{ . }}
{{- end }}

{{- define "gemel.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{/* Takes .Values.operator or .Values.node. */}}
{{- define "gemel.scheduling" -}}
nodeSelector: {{- merge (dict "kubernetes.io/os" "linux") .nodeSelector | toYaml | nindent 2 }}
{{- with .tolerations }}
tolerations: {{- toYaml . | nindent 2 }}
{{- end }}
{{- with .priorityClassName }}
priorityClassName: {{ quote . }}
{{- end }}
{{- end }}

{{- define "gemel.pullSecrets" -}}
imagePullSecrets: [{{ range $index, $name := .Values.imagePullSecrets }}{{ if $index }}, {{ end }}{name: {{ quote $name }}}{{ end }}]
{{- end }}
