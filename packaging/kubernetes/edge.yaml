# The edge tier: any pod answers any client, from a cache that goes with the pod.
apiVersion: v1
kind: Service
metadata: {name: ringroad-edge}
spec:
  type: LoadBalancer
  # Keeps clients' addresses, for logs and access rules.
  externalTrafficPolicy: Local
  selector: {app: ringroad, tier: edge}
  ports:
    - {name: http, port: 80, targetPort: http}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: ringroad-edge}
spec:
  replicas: 2
  selector:
    matchLabels: {app: ringroad, tier: edge}
  template:
    metadata:
      labels: {app: ringroad, tier: edge}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8083", prometheus.io/path: /metrics}
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 40
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: ringroad, tier: edge}
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        # Every node needs seccomp.json as /var/lib/kubelet/seccomp/ringroad.json.
        seccompProfile: {type: Localhost, localhostProfile: ringroad.json}
      containers:
        - name: ringroad
          image: ringroad
          ports:
            - {name: http, containerPort: 8080}
            - {name: admin, containerPort: 8083}
          env:
            - name: PROXY_CONFIG_EXEC_THREAD_LIMIT
              valueFrom:
                resourceFieldRef: {resource: limits.cpu}
            # A purge at any pod reaches all of them. The two files are those of the Secret ringroad-fleet.
            - name: PROXY_CONFIG_FLEET_SERVERS
              value: ringroad-nats-0.ringroad-nats,ringroad-nats-1.ringroad-nats,ringroad-nats-2.ringroad-nats
            - name: PROXY_CONFIG_FLEET_REPLICAS
              value: "3"
            - name: PROXY_CONFIG_FLEET_SECRET_FILE
              value: /etc/ringroad-fleet/secret
            - name: PROXY_CONFIG_FLEET_CREDENTIALS_FILE
              value: /etc/ringroad-fleet/nats-token
          resources:
            limits: {cpu: "2", memory: 4Gi}
          startupProbe:
            httpGet: {path: /ready, port: admin}
            periodSeconds: 2
            failureThreshold: 150
          readinessProbe:
            httpGet: {path: /ready, port: admin}
            periodSeconds: 3
            timeoutSeconds: 3
          livenessProbe:
            httpGet: {path: /health, port: admin}
            timeoutSeconds: 5
            failureThreshold: 6
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/ringroad, readOnly: true}
            - {name: cache, mountPath: /var/cache/ringroad}
            - {name: state, mountPath: /var/lib/ringroad}
            - {name: fleet, mountPath: /etc/ringroad-fleet, readOnly: true}
            - {name: run, mountPath: /run/ringroad}
      volumes:
        - {name: config, configMap: {name: ringroad-edge}}
        - {name: fleet, secret: {secretName: ringroad-fleet, defaultMode: 0440}}
        - {name: run, emptyDir: {medium: Memory}}
        - {name: state, emptyDir: {}}
        - {name: cache, emptyDir: {sizeLimit: 10Gi}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: ringroad-edge}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: ringroad, tier: edge}
