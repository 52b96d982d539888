//! The one TLS configuration that every proxy must negotiate.

use std::net::Ipv4Addr;
use std::sync::Arc;

use anyhow::{Result, ensure};
use rustls::client::Resumption;
use rustls::crypto::aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::crypto::aws_lc_rs::kx_group::X25519;
use rustls::crypto::{CryptoProvider, SupportedKxGroup, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::version::TLS13;
use rustls::{ClientConfig, HandshakeKind, RootCertStore, SignatureScheme};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use webpki::aws_lc_rs::ECDSA_P256_SHA256;

use super::{Agent, HOST};

pub(crate) type Stream = TlsStream<TcpStream>;

/// Any other key or signature, in a certificate or the handshake, fails the connection.
static P256_ONLY: WebPkiSupportedAlgorithms = WebPkiSupportedAlgorithms {
    all: &[ECDSA_P256_SHA256],
    mapping: &[(SignatureScheme::ECDSA_NISTP256_SHA256, &[ECDSA_P256_SHA256])],
};

pub(crate) fn connector(
    roots: &Arc<RootCertStore>,
    identity: Option<(CertificateDer<'static>, PrivateKeyDer<'static>)>,
) -> Result<TlsConnector> {
    let provider = CryptoProvider {
        cipher_suites: vec![TLS13_AES_128_GCM_SHA256],
        kx_groups: vec![X25519],
        signature_verification_algorithms: P256_ONLY,
        ..default_provider()
    };
    let builder = ClientConfig::builder_with_provider(Arc::new(provider))
        .with_protocol_versions(&[&TLS13])?
        .with_root_certificates(Arc::clone(roots));
    let mut config = match identity {
        Some((certificate, key)) => builder.with_client_auth_cert(vec![certificate], key)?,
        None => builder.with_no_client_auth(),
    };
    config.resumption = Resumption::disabled();
    Ok(Arc::new(config).into())
}

pub(crate) async fn connect(port: u16, agent: &Agent, alpn: &[u8]) -> Result<Stream> {
    let socket = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await?;
    socket.set_nodelay(true)?;
    let stream = agent.tls.with_alpn(vec![alpn.to_vec()]).connect(HOST.try_into()?, socket).await?;

    let session = stream.get_ref().1;
    let negotiated = (
        session.protocol_version(),
        session.negotiated_cipher_suite(),
        session.negotiated_key_exchange_group().map(SupportedKxGroup::name),
        session.handshake_kind(),
        session.alpn_protocol(),
    );
    let expected = (
        Some(TLS13.version),
        Some(TLS13_AES_128_GCM_SHA256),
        Some(X25519.name()),
        Some(HandshakeKind::Full),
        Some(alpn),
    );
    ensure!(negotiated == expected, "negotiated {negotiated:?}, not {expected:?}");
    Ok(stream)
}
