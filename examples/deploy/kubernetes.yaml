# Three nodes. Apply it through kustomization.yaml, which adds the Caddyfile.
#
# Each pod keeps its name and its volume, so one that restarts while the origin and
# Redis are down still has its last good copies.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: configshield
spec:
  replicas: 3
  serviceName: configshield-ops
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app.kubernetes.io/name: configshield }
  template:
    metadata:
      labels: { app.kubernetes.io/name: configshield }
    spec:
      # SHUTDOWN_DELAY, then the Caddyfile's grace_period, then time to save state.
      terminationGracePeriodSeconds: 45
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        # Otherwise each start would wait for a change to every file of the volume.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: configshield }
      containers:
        - name: caddy
          image: configshield
          command: [caddy, run, --config, /etc/caddy/Caddyfile]
          envFrom:
            # SOURCE_URL, REDIS_URL and SHIELD_TOKEN.
            - secretRef: { name: configshield }
          env:
            # Longer than the readiness probe takes to fail.
            - { name: SHUTDOWN_DELAY, value: 15s }
            - { name: XDG_DATA_HOME, value: /data }
            - { name: XDG_CONFIG_HOME, value: /data }
            # Fewer collections, within twice the shield's memory setting plus 32 MiB.
            - { name: GOGC, value: "400" }
            - { name: GOMEMLIMIT, value: 544MiB }
          ports:
            - { name: http, containerPort: 8080 }
            - { name: ops, containerPort: 9180 }
          # No probe fails because the origin or Redis is down.
          startupProbe:
            httpGet: { path: /live, port: ops }
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /live, port: ops }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /ready, port: ops }
            periodSeconds: 3
            timeoutSeconds: 3
            failureThreshold: 3
          resources:
            requests: { cpu: 250m, memory: 768Mi }
            limits: { memory: 768Mi }
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/caddy, readOnly: true }
            - { name: data, mountPath: /data }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - name: config
          configMap: { name: configshield }
        # A postgres source keeps long lists of keys here.
        - name: tmp
          emptyDir: { sizeLimit: 1Gi }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          # Twice the default state_limit.
          requests: { storage: 2Gi }
---
# For readers. Point an Ingress or a Gateway at it.
apiVersion: v1
kind: Service
metadata:
  name: configshield
spec:
  selector: { app.kubernetes.io/name: configshield }
  ports:
    - { name: http, port: 80, targetPort: http }
---
# For operators and Prometheus, with a DNS name for each pod. Keep it private.
apiVersion: v1
kind: Service
metadata:
  name: configshield-ops
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: configshield }
  ports:
    - { name: ops, port: 9180, targetPort: ops }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: configshield
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: { app.kubernetes.io/name: configshield }
