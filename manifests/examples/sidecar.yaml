# A client of jobs.yaml with a connector of its own, at 127.0.0.1:6379 and without a password:
#   kubectl exec -it worker -c worker -- redis-cli llen todo
apiVersion: v1
kind: Pod
metadata:
  name: worker
spec:
  automountServiceAccountToken: false
  securityContext:
    runAsNonRoot: true
    runAsUser: 65532
    seccompProfile: {type: RuntimeDefault}
  initContainers:
    - name: connector
      # The image that Gemel was installed with.
      image: gemel:0.1.0
      restartPolicy: Always
      args: [connector, --config, $(CONFIG)]
      env:
        - name: CONFIG
          valueFrom:
            secretKeyRef: {name: gemel-jobs-connector, key: sidecar.json}
      securityContext:
        allowPrivilegeEscalation: false
        capabilities: {drop: [ALL]}
      volumeMounts:
        - {name: credentials, mountPath: /credentials, readOnly: true}
  containers:
    - name: worker
      image: redis:7
      command: [bash, -c, "trap exit TERM; sleep infinity & wait"]
      securityContext:
        allowPrivilegeEscalation: false
        capabilities: {drop: [ALL]}
  volumes:
    - name: credentials
      secret: {secretName: gemel-jobs-connector}
