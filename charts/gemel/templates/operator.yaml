apiVersion: apps/v1
kind: Deployment
metadata:
  name: gemel-operator
  namespace: {{ .Release.Namespace }}
  labels: {{- include "gemel.selector" "operator" | nindent 4 }}
spec:
  replicas: {{ .Values.operator.replicas }}
  selector:
    matchLabels: {{- include "gemel.selector" "operator" | nindent 6 }}
  template:
    metadata:
      labels: {{- include "gemel.selector" "operator" | nindent 8 }}
    spec:
      {{- include "gemel.scheduling" .Values.operator | nindent 6 }}
      serviceAccountName: gemel-operator
      enableServiceLinks: false
      {{- include "gemel.pullSecrets" . | nindent 6 }}
      # Preferences, so that both replicas still run while one site is down or nodes lack the label.
      topologySpreadConstraints:
        - topologyKey: {{ quote .Values.operator.topologyKey }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "gemel.selector" "operator" | nindent 14 }}
          matchLabelKeys: [pod-template-hash]
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: {{ quote .Values.operator.topologyKey }}
                labelSelector:
                  matchLabels: {{- include "gemel.selector" "operator" | nindent 20 }}
                matchLabelKeys: [pod-template-hash]
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: operator
          image: {{ include "gemel.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - operator
            - --own-namespace=$(POD_NAMESPACE)
            - --pod-name=$(POD_NAME)
            - {{ printf "--image=%s" (include "gemel.image" .) | quote }}
            - --image-pull-policy={{ .Values.image.pullPolicy }}
            - {{ printf "--replicator-log=%s" .Values.logLevel | quote }}
            - {{ printf "--replicator-resources=%s" (toJson .Values.replicator.resources) | quote }}
            - {{ printf "--replicator-tolerations=%s" (toJson .Values.replicator.tolerations) | quote }}
            {{- with .Values.replicator.priorityClassName }}
            - {{ printf "--replicator-priority-class=%s" . | quote }}
            {{- end }}
            {{- with (.Values.certificates).lifetime }}
            - --certificate-lifetime={{ . }}
            {{- end }}
            {{- with (.Values.certificates).authorityLifetime }}
            - --authority-lifetime={{ . }}
            {{- end }}
            {{- with (.Values.certificates).authoritySecret }}
            - {{ printf "--authority-secret=%s" . | quote }}
            {{- end }}
            {{- if and (.Values.networkPolicy).enabled (.Values.networkPolicy).dataPath }}
            - --network-policies
            {{- end }}
          env:
            - name: POD_NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: RUST_LOG
              value: {{ quote .Values.logLevel }}
          ports:
            - {name: http, containerPort: 8080}
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 3
            timeoutSeconds: 5
          resources: {{- toYaml .Values.operator.resources | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          terminationMessagePolicy: FallbackToLogsOnError
---
apiVersion: v1
kind: Service
metadata:
  name: gemel-metrics
  namespace: {{ .Release.Namespace }}
  labels: {{- include "gemel.selector" "operator" | nindent 4 }}
spec:
  # Headless: only the leader reports on groups, so each replica is scraped.
  clusterIP: None
  selector: {{- include "gemel.selector" "operator" | nindent 4 }}
  ports:
    - {name: http, port: 8080, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: gemel-operator
  namespace: {{ .Release.Namespace }}
  labels: {{- include "gemel.selector" "operator" | nindent 4 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "gemel.selector" "operator" | nindent 6 }}
