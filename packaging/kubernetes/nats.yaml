# NATS with JetStream, which carries each purge to every pod of both tiers. Any one of the three may be down.
apiVersion: v1
kind: Service
metadata: {name: ringroad-nats}
spec:
  clusterIP: None
  # The servers must find each other before any of them is ready.
  publishNotReadyAddresses: true
  selector: {app: ringroad-nats}
  ports:
    - {name: client, port: 4222, targetPort: client}
    - {name: cluster, port: 6222, targetPort: cluster}
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: ringroad-nats}
spec:
  serviceName: ringroad-nats
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: ringroad-nats}
  template:
    metadata:
      labels: {app: ringroad-nats}
    spec:
      automountServiceAccountToken: false
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: ringroad-nats}
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: nats
          image: nats
          args: [--config, /etc/nats/nats.conf, --name, $(POD_NAME), --auth, $(NATS_TOKEN)]
          ports:
            - {name: client, containerPort: 4222}
            - {name: cluster, containerPort: 6222}
            - {name: monitor, containerPort: 8222}
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: NATS_TOKEN
              valueFrom:
                secretKeyRef: {name: ringroad-fleet, key: nats-token}
          resources:
            limits: {cpu: "1", memory: 1Gi}
          readinessProbe:
            httpGet: {path: /healthz, port: monitor}
            periodSeconds: 3
            timeoutSeconds: 3
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/nats, readOnly: true}
            - {name: streams, mountPath: /var/lib/nats}
      volumes:
        - {name: config, configMap: {name: ringroad-nats}}
  volumeClaimTemplates:
    - metadata: {name: streams}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 5Gi}
---
# Whoever reaches NATS can purge, and the servers' own port asks for no token.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: ringroad-nats}
spec:
  podSelector:
    matchLabels: {app: ringroad-nats}
  ingress:
    - from:
        - podSelector:
            matchLabels: {app: ringroad}
      ports: [{port: client}]
    - from:
        - podSelector:
            matchLabels: {app: ringroad-nats}
      ports: [{port: cluster}]
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: ringroad-nats}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: ringroad-nats}
