# Envoy reloads this secret, with no restart, when a file is moved into the watched directory.
resources:
  - "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.Secret
    name: trust
    validation_context:
      trusted_ca: { filename: "@PKI@/ca.crt" }
      crl: { filename: "@HOME@/trust/crl.pem" }
      watched_directory: { path: "@HOME@/trust" }
