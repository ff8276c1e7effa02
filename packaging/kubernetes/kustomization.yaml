# kubectl apply -k packaging/kubernetes. A changed file makes a new ConfigMap, and so replaces the pods in turn.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [edge.yaml, nats.yaml, parent.yaml]
images:
  - {name: ringroad, newName: ringroad, newTag: 0.1.0}
  - {name: nats, newTag: "2.10"}
configMapGenerator:
  - name: ringroad-edge
    files: [records.config, edge/parent.config, edge/remap.config, edge/storage.config]
  - name: ringroad-nats
    files: [nats.conf]
  - name: ringroad-parent
    files: [records.config, parent/remap.config, parent/storage.config]
