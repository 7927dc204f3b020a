# Three replicas and a gateway in one namespace. Whoever administers it can read every key, so this
# is one trust domain. docs/deployment.md says how to found the cluster and hand over its folders.
apiVersion: v1
kind: Service
metadata:
  name: fides
spec:
  clusterIP: None
  # A replica is not ready until it has reached its peers, by these names.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: fides}
  ports:
    - {name: replica, port: 7400}
    - {name: metrics, port: 9400}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: fides
spec:
  serviceName: fides
  # The members decide who is a member: scaling alone changes nothing.
  replicas: 3
  # The first would never be ready by itself.
  podManagementPolicy: Parallel
  # With Parallel, a rolling update may delete a pod while another is down, whatever the disruption
  # budget says. docs/deployment.md has the steps of an upgrade.
  updateStrategy: {type: OnDelete}
  minReadySeconds: 10
  selector:
    matchLabels: {app.kubernetes.io/name: fides}
  template:
    metadata:
      labels: {app.kubernetes.io/name: fides}
    spec:
      # Services would be announced in variables named FIDES_..., as our own settings are.
      enableServiceLinks: false
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 10
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app.kubernetes.io/name: fides}
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        # Otherwise each mount would open the keys to the group.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        # The folder comes once, through `kubectl exec`. From a Secret it would come again to each
        # new volume, and roll the enclave back to its founding.
        - name: await
          image: fides:local
          command: [sh, -euc]
          args:
            - |
              [ ! -d /var/lib/fides/replica ] || exit 0
              trap 'exit 1' TERM
              echo "This volume is empty: send it a replica's folder, as docs/deployment.md says."
              until [ -d /var/lib/fides/replica ]; do sleep 1; done
              # Our end would kill fides-receive, so wait for its lock.
              flock /var/lib/fides sleep 1
          volumeMounts:
            - {name: home, mountPath: /var/lib/fides}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      containers:
        - name: replica
          image: fides:local
          args: [start, /var/lib/fides/replica]
          env:
            - {name: FIDES_CLUSTER, value: /var/lib/fides/replica}
            - {name: FIDES_METRICS, value: "0.0.0.0:9400"}
            - {name: FIDES_LOG_FORMAT, value: json}
          ports:
            - {name: replica, containerPort: 7400}
            - {name: metrics, containerPort: 9400}
          # Not /readyz: a replica that is replaying, or lacks a quorum, must not be restarted.
          startupProbe:
            httpGet: {path: /livez, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: {path: /livez, port: metrics}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 3
          resources:
            requests: {cpu: 500m, memory: 1Gi}
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - {name: home, mountPath: /var/lib/fides}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
  volumeClaimTemplates:
    - metadata:
        name: home
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: fides
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: fides}
---
apiVersion: v1
kind: Service
metadata:
  name: fides-gateway
spec:
  selector: {app.kubernetes.io/name: fides-gateway}
  ports:
    - {name: http, port: 7480}
    - {name: redis, port: 7479}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: fides-gateway
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: fides-gateway}
  template:
    metadata:
      labels: {app.kubernetes.io/name: fides-gateway}
    spec:
      enableServiceLinks: false
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 10
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: gateway
          image: fides:local
          args:
            - gateway
            - --http=0.0.0.0:7480
            - --redis=0.0.0.0:7479
            - --key-file=gateway.key
            - --secret-file=secret
          workingDir: /var/lib/fides
          env:
            - {name: FIDES_LOG_FORMAT, value: json}
          ports:
            - {name: http, containerPort: 7480}
            - {name: redis, containerPort: 7479}
          startupProbe:
            httpGet: {path: /livez, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 30
          livenessProbe:
            httpGet: {path: /livez, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 8
          resources:
            requests: {cpu: 100m, memory: 256Mi}
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - {name: keys, mountPath: /var/lib/fides, readOnly: true}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      volumes:
        - name: keys
          secret: {secretName: fides-gateway, defaultMode: 288}  # 0440
