# Holds the node plugin's devices open while that is killed or replaced.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: gemel-keeper
  namespace: {{ .Release.Namespace }}
  labels: {{- include "gemel.selector" "keeper" | nindent 4 }}
  annotations:
    gemel.dev/managed-rollout: "true"
spec:
  selector:
    matchLabels: {{- include "gemel.selector" "keeper" | nindent 6 }}
  # The operator replaces a keeper, and never together with the plugin beside it.
  updateStrategy:
    type: OnDelete
  template:
    metadata:
      labels: {{- include "gemel.selector" "keeper" | nindent 8 }}
    spec:
      {{- include "gemel.scheduling" .Values.node | nindent 6 }}
      automountServiceAccountToken: false
      enableServiceLinks: false
      {{- include "gemel.pullSecrets" . | nindent 6 }}
      # Time to wait for the next plugin, if both are deleted together.
      terminationGracePeriodSeconds: 40
      containers:
        - name: keeper
          image: {{ include "gemel.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [keeper, --kubelet-dir=/kubelet]
          startupProbe:
            exec: {command: [test, -S, /kubelet/plugins/csi.gemel.dev/keeper/keeper.sock]}
            periodSeconds: 1
            timeoutSeconds: 10
            failureThreshold: 120
          resources:
            requests: {cpu: 1m, memory: 16Mi}
            limits: {memory: 256Mi}
          securityContext:
            # The owner of its folder.
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
            # Under SELinux, a confined container may take no descriptor from a privileged one.
            seLinuxOptions: {type: spc_t}
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - name: socket
              mountPath: /kubelet/plugins/csi.gemel.dev/keeper
      volumes:
        - name: socket
          hostPath:
            path: {{ printf "%s/plugins/csi.gemel.dev/keeper" (clean .Values.kubeletDir) | quote }}
            type: DirectoryOrCreate
