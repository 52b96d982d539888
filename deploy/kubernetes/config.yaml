# Set public_url, the routes and etcd's members.
apiVersion: v1
kind: ConfigMap
metadata:
  name: drawbridge
data:
  drawbridge.toml: |
    listen = "0.0.0.0:9443"
    public_url = "https://mcp.example.com"

    [[route]]
    path = "/mcp"
    origin = "http://mcp-server:3000"

    [fleet]
    etcd = ["https://etcd-1:2379", "https://etcd-2:2379", "https://etcd-3:2379"]
    secret_file = "/run/fleet/fleet.secret"
    etcd_ca = "/run/fleet/etcd-ca.crt"
    etcd_certificate = "/run/fleet/etcd-client.crt"
    etcd_key = "/run/fleet/etcd-client.key"

    [access_log]
    path = "-"

    [metrics]
    listen = "0.0.0.0:9445"

    [limits]
    drain_timeout = "20s"
