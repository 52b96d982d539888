# TCP passes through. An Ingress that ends TLS would hide the agents' certificates.
apiVersion: v1
kind: Service
metadata:
  name: drawbridge
spec:
  type: LoadBalancer
  # Keeps the client's address, for the access log and the limits by address.
  externalTrafficPolicy: Local
  selector: {app.kubernetes.io/name: drawbridge}
  ports:
    - {name: https, port: 443, targetPort: https}
---
# Every node, for Prometheus, which must also see those that are not ready.
apiVersion: v1
kind: Service
metadata:
  name: drawbridge-nodes
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: drawbridge}
  ports:
    - {name: metrics, port: 9445, targetPort: metrics}
---
# The metrics port has no authentication, and a flood on it would fail the probes.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: drawbridge
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: drawbridge}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: https}]
    - ports: [{port: metrics}]
      from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
---
# Whoever reaches the origin directly goes around the gateway. Give your server's labels here.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: mcp-server
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: mcp-server}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: drawbridge}
