# Only these pods and the KubeRay operator may connect to Ray. `kubectl port-forward` still works.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ububu
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/part-of: ububu}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/part-of: ububu}
    # The operator follows a RayJob through the dashboard. Name the namespace that it runs in.
    # Helm gives it the first label, and Kustomize the second.
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: ray-system}
          podSelector:
            matchLabels: {app.kubernetes.io/name: kuberay-operator}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: ray-system}
          podSelector:
            matchLabels: {app.kubernetes.io/name: kuberay}
      ports:
        - {protocol: TCP, port: 8265}
