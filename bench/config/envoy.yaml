# Request IDs, statistics and circuit breakers are off, as Envoy advises for benchmarks.
node: { id: bench, cluster: bench }
stats_config:
  stats_matcher: { reject_all: true }
static_resources:
  listeners:
    - address:
        socket_address: { address: 127.0.0.1, port_value: @PORT@ }
      filter_chains:
        - transport_socket:
            name: envoy.transport_sockets.tls
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext
              require_client_certificate: true
              # The client never resumes, so tickets would be wasted work.
              disable_stateless_session_resumption: true
              disable_stateful_session_resumption: true
              common_tls_context:
                alpn_protocols: [h2, http/1.1]
                tls_params: { tls_minimum_protocol_version: TLSv1_3 }
                tls_certificates:
                  - certificate_chain: { filename: "@PKI@/server.crt" }
                    private_key: { filename: "@PKI@/server.key" }
                validation_context_sds_secret_config:
                  name: trust
                  sds_config:
                    path_config_source: { path: "@HOME@/envoy-trust.yaml" }
          filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: gateway
                generate_request_id: false
                access_log:
                  - name: envoy.access_loggers.file
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.access_loggers.file.v3.FileAccessLog
                      path: "@HOME@/access.log"
                route_config:
                  virtual_hosts:
                    - name: origin
                      domains: ["*"]
                      routes:
                        - match: { prefix: / }
                          route: { cluster: origin, timeout: 0s }
                      request_headers_to_add:
                        - header: { key: drawbridge-agent, value: "%DOWNSTREAM_PEER_SUBJECT%" }
                          append_action: OVERWRITE_IF_EXISTS_OR_ADD
                http_filters:
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
                      dynamic_stats: false
  clusters:
    - name: origin
      circuit_breakers:
        thresholds:
          - { max_connections: 1000000, max_pending_requests: 1000000, max_requests: 1000000 }
      load_assignment:
        cluster_name: origin
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: { address: 127.0.0.1, port_value: @ORIGIN_PORT@ }
