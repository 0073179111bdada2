# PostgreSQL on the two claims of bank.yaml. It listens on its Unix socket only:
#   kubectl exec -it postgres-0 -- psql -h /tmp -U postgres
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: postgres
spec:
  replicas: 1
  selector:
    matchLabels: {app: postgres}
  template:
    metadata:
      labels: {app: postgres}
    spec:
      automountServiceAccountToken: false
      # Beside the site that starts active, while that is there.
      affinity:
        nodeAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              preference:
                matchExpressions: [{key: topology.kubernetes.io/zone, operator: In, values: [east]}]
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        # The default would make the data folder group-writable at each mount, which PostgreSQL refuses.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: postgres
          image: postgres:17
          command:
            - sh
            - -ec
            - |
              # Made under another name, so that an interrupted initdb is never taken for a database.
              if [ ! -d /data/pg ]; then
                rm -rf /data/new /wal/pg
                initdb --pgdata /data/new --waldir /wal/pg --username postgres --data-checksums
                mv /data/new /data/pg
                sync -f /data
              fi
              # After an import, the first mount may have applied fsGroup to every file.
              chmod 700 /data/pg
              exec postgres -D /data/pg -c listen_addresses= -c unix_socket_directories=/tmp \
                -c min_wal_size=32MB -c max_wal_size=96MB
          lifecycle:
            preStop:
              exec: {command: [pg_ctl, stop, --pgdata, /data/pg, --mode, fast, --no-wait]}
          readinessProbe:
            exec: {command: [pg_isready, --host, /tmp, --username, postgres]}
            periodSeconds: 5
            timeoutSeconds: 5
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: wal, mountPath: /wal}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: data}
        - name: wal
          persistentVolumeClaim: {claimName: wal}
