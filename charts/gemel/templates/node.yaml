apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: gemel-node
  namespace: {{ .Release.Namespace }}
  labels: {{- include "gemel.selector" "node" | nindent 4 }}
  annotations:
    gemel.dev/managed-rollout: {{ eq .Values.node.updateStrategy "Managed" | quote }}
spec:
  selector:
    matchLabels: {{- include "gemel.selector" "node" | nindent 6 }}
  updateStrategy:
    type: {{ eq .Values.node.updateStrategy "RollingUpdate" | ternary "RollingUpdate" "OnDelete" }}
  template:
    metadata:
      labels: {{- include "gemel.selector" "node" | nindent 8 }}
      annotations:
        gemel.dev/hands-over: "true"
    spec:
      {{- include "gemel.scheduling" .Values.node | nindent 6 }}
      automountServiceAccountToken: false
      enableServiceLinks: false
      {{- include "gemel.pullSecrets" . | nindent 6 }}
      # Time to flush every device.
      terminationGracePeriodSeconds: 60
      containers:
        - name: node
          image: {{ include "gemel.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - node
            - --node=$(NODE_NAME)
            - {{ printf "--kubelet-dir=%s" (clean .Values.kubeletDir) | quote }}
          env:
            - name: NODE_NAME
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
            - name: RUST_LOG
              value: {{ quote .Values.logLevel }}
          # It listens once it has taken the devices over.
          startupProbe:
            exec:
              command: [test, -S, {{ printf "%s/plugins/csi.gemel.dev/csi.sock" (clean .Values.kubeletDir) | quote }}]
            periodSeconds: 1
            timeoutSeconds: 10
            failureThreshold: 600
          resources: {{- toYaml .Values.node.resources | nindent 12 }}
          securityContext:
            privileged: true
            runAsUser: 0
            readOnlyRootFilesystem: true
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            # The kubelet names paths as the node sees them, so they must be the same in here.
            - name: kubelet
              mountPath: {{ clean .Values.kubeletDir | quote }}
              mountPropagation: Bidirectional
            - name: dev
              mountPath: /dev
      volumes:
        - name: kubelet
          hostPath: {path: {{ clean .Values.kubeletDir | quote }}, type: Directory}
        - name: dev
          hostPath: {path: /dev, type: Directory}
