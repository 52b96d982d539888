//! A TLS client, and the choices that it can make.

use std::io::{self, Write as _};
use std::net::{SocketAddr, TcpStream};
use std::sync::{Arc, OnceLock};

use rustls::client::Resumption;
use rustls::crypto::{SupportedKxGroup, aws_lc_rs};
use rustls::pki_types::pem::PemObject as _;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use tokio::io::AsyncWriteExt as _;

use super::{Call, Connection, Identity, PATIENCE, Raw, Reply, block_on, get};

/// Unless told otherwise: HTTP/1.1 over TLS 1.3 to `localhost`, with a full handshake each time.
#[derive(Clone)]
pub(crate) struct Client {
    address: SocketAddr,
    /// Sent before the handshake.
    proxy_header: Vec<u8>,
    host: String,
    roots: Arc<RootCertStore>,
    identity: Option<Identity>,
    version: &'static rustls::SupportedProtocolVersion,
    key_exchanges: Vec<&'static dyn SupportedKxGroup>,
    protocol: &'static str,
    resumption: Resumption,
    /// Made at the first connection. rustls resumes only under the configuration that it began with.
    config: OnceLock<Arc<ClientConfig>>,
}

pub(super) fn roots(pem: &str) -> Arc<RootCertStore> {
    let mut roots = RootCertStore::empty();
    for certificate in CertificateDer::pem_slice_iter(pem.as_bytes()) {
        roots.add(certificate.unwrap()).unwrap();
    }
    Arc::new(roots)
}

/// A PROXY header of version 1 that names an IPv4 client.
pub(crate) fn proxy_line(client: &str) -> Vec<u8> {
    format!("PROXY TCP4 {client} 127.0.0.1 50000 443\r\n").into()
}

pub(super) fn tcp(address: SocketAddr) -> io::Result<TcpStream> {
    let tcp = TcpStream::connect(address)?;
    tcp.set_nodelay(true)?;
    tcp.set_read_timeout(Some(PATIENCE))?;
    tcp.set_write_timeout(Some(PATIENCE))?;
    Ok(tcp)
}

impl Client {
    pub(crate) fn new(address: SocketAddr, roots_pem: &str) -> Self {
        Self {
            address,
            proxy_header: Vec::new(),
            host: "localhost".to_owned(),
            roots: roots(roots_pem),
            identity: None,
            version: &rustls::version::TLS13,
            key_exchanges: aws_lc_rs::default_provider().kx_groups,
            protocol: "http/1.1",
            resumption: Resumption::disabled(),
            config: OnceLock::new(),
        }
    }

    pub(crate) fn presenting(self, identity: &Identity) -> Self {
        Self { identity: Some(identity.clone()), ..self }
    }

    pub(crate) fn trusting(self, roots_pem: &str) -> Self {
        Self { roots: roots(roots_pem), ..self }
    }

    /// The name in SNI and `Host`. The address stays the same.
    pub(crate) fn calling(self, host: &str) -> Self {
        Self { host: host.to_owned(), ..self }
    }

    pub(crate) fn behind(self, proxy_header: &[u8]) -> Self {
        Self { proxy_header: proxy_header.into(), ..self }
    }

    pub(crate) fn http2(self) -> Self {
        Self { protocol: "h2", ..self }
    }

    pub(crate) fn tls12(self) -> Self {
        Self { version: &rustls::version::TLS12, ..self }
    }

    pub(crate) fn offering(self, key_exchanges: &[&'static dyn SupportedKxGroup]) -> Self {
        Self { key_exchanges: key_exchanges.into(), ..self }
    }

    pub(crate) fn resuming(self) -> Self {
        Self { resumption: Resumption::default(), ..self }
    }

    /// This client over HTTP/1.1, and over HTTP/2.
    pub(crate) fn both_protocols(self) -> [Self; 2] {
        [self.clone(), self.http2()]
    }

    /// One request on a new connection.
    #[track_caller]
    pub(crate) fn get(&self, path: &str) -> Reply {
        self.send(get(path))
    }

    #[track_caller]
    pub(crate) fn send(&self, call: Call) -> Reply {
        self.connect().send(call)
    }

    #[track_caller]
    pub(crate) fn connect(&self) -> Connection {
        self.try_connect().unwrap()
    }

    /// Under TLS 1.3 a refusal of the client's certificate shows only at the first read.
    pub(crate) fn try_connect(&self) -> io::Result<Connection> {
        block_on(async {
            let mut tcp = tokio::net::TcpStream::connect(self.address).await?;
            tcp.set_nodelay(true)?;
            tcp.write_all(&self.proxy_header).await?;
            let connector = tokio_rustls::TlsConnector::from(self.config());
            let tls = connector.connect(self.server_name(), tcp).await?;
            Connection::over(tls, format!("{}:{}", self.host, self.address.port())).await
        })
    }

    /// A TLS connection that reads and writes only when the test does.
    #[track_caller]
    pub(crate) fn raw(&self) -> Raw {
        self.try_raw().unwrap()
    }

    pub(crate) fn try_raw(&self) -> io::Result<Raw> {
        self.try_raw_with(self.config())
    }

    pub(crate) fn try_raw_with(&self, config: Arc<ClientConfig>) -> io::Result<Raw> {
        self.handshake(tcp(self.address)?, &self.proxy_header, config)
    }

    /// On a socket that the test has begun to use. `before` leaves in one write with the hello.
    #[track_caller]
    pub(crate) fn raw_over(&self, tcp: TcpStream, before: &[u8]) -> Raw {
        self.handshake(tcp, before, self.config()).unwrap()
    }

    fn handshake(
        &self,
        mut tcp: TcpStream,
        before: &[u8],
        config: Arc<ClientConfig>,
    ) -> io::Result<Raw> {
        let mut tls = ClientConnection::new(config, self.server_name()).unwrap();
        let mut flight = before.to_vec();
        tls.write_tls(&mut flight)?;
        tcp.write_all(&flight)?;
        tls.complete_io(&mut tcp)?;
        Ok(Raw::new(StreamOwned::new(tls, tcp)))
    }

    pub(crate) fn config(&self) -> Arc<ClientConfig> {
        Arc::clone(self.config.get_or_init(|| {
            let mut provider = aws_lc_rs::default_provider();
            provider.kx_groups.clone_from(&self.key_exchanges);
            let builder = ClientConfig::builder_with_provider(Arc::new(provider))
                .with_protocol_versions(&[self.version])
                .unwrap()
                .with_root_certificates(Arc::clone(&self.roots));
            let mut config = match &self.identity {
                Some(identity) => builder.with_client_cert_resolver(identity.resolver()),
                None => builder.with_no_client_auth(),
            };
            config.alpn_protocols = vec![self.protocol.into()];
            config.resumption = self.resumption.clone();
            Arc::new(config)
        }))
    }

    fn server_name(&self) -> ServerName<'static> {
        self.host.clone().try_into().unwrap()
    }
}
