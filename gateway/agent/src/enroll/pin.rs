//! Finding the CAs that the gateway is checked against, for an agent that has no `ca.crt` yet.

use std::sync::Arc;

use drawbridge_certs::{Certificate, Sha256};
use http::Method;
use http::uri::PathAndQuery;
use parking_lot::Mutex;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{DigitallySignedStruct, SignatureScheme};

use crate::error::Error;
use crate::reply::{SMALL_BODY, promptly};
use crate::transport::{Outgoing, Transport, client_config};
use crate::url::GatewayUrl;

const ROOT: &str = "/.drawbridge/pki/ca.crt";

/// Accepts any server, and keeps its chain. Only public certificates are asked of such a server.
#[derive(Debug)]
struct DangerAnyServer {
    chain: Mutex<Vec<CertificateDer<'static>>>,
    algorithms: WebPkiSupportedAlgorithms,
}

/// Finds the certificate with this fingerprint, and returns what belongs in `ca.crt`. It sends no
/// secret, and believes nothing that the fingerprint does not vouch for.
///
/// A gateway with a certificate from another CA pins the top of that chain. If one of `known`
/// has signed it, that one is trusted in its place, since intermediates come and go.
pub async fn pinned_roots(
    url: &GatewayUrl,
    fingerprint: Sha256,
    known: impl FnOnce() -> Vec<Certificate>,
) -> Result<Vec<Certificate>, Error> {
    let (claimed, shown) = look(url).await?;
    let Some(top) = shown.iter().find(|it| it.digest() == fingerprint) else {
        return match claimed {
            Ok(root) if root.digest() == fingerprint => Ok(vec![root]),
            Err(error @ (Error::Unreachable { .. } | Error::Broken(_))) => Err(error),
            _ => Err(untrusted(
                url,
                "what answers there is not the gateway that made the invitation, so the invitation was not sent; check that nothing on the way ends TLS, or ask for a new one",
            )),
        };
    };
    let voucher = known().into_iter().find(|ca| top.is_issued_by(ca));
    let Some(anchor) = voucher.or_else(|| top.is_ca().then(|| top.clone())) else {
        return Err(untrusted(
            url,
            "its certificate is from a CA that it does not send and this machine does not know; give that CA with --ca",
        ));
    };
    // The gateway's own root vouches for signed work, so it is fetched again from a known peer.
    let own = root(&Transport::new(url, std::slice::from_ref(&anchor), None)?).await?;
    Ok(vec![anchor, own])
}

/// The same for an agent that holds a bridge certificate. The root is the one that has signed its
/// `authority`, and one of `known` may vouch for a certificate from another CA.
pub async fn issuing_roots(
    url: &GatewayUrl,
    authority: &Certificate,
    known: impl FnOnce() -> Vec<Certificate>,
) -> Result<Vec<Certificate>, Error> {
    let (claimed, shown) = look(url).await?;
    let root = claimed?;
    if !authority.is_issued_by(&root) {
        let cause = "its root has not signed agent.crt; copy the gateway's ca.crt into the identity directory";
        return Err(untrusted(url, cause));
    }
    let voucher = match shown.last() {
        Some(top) if !top.is_issued_by(&root) => {
            known().into_iter().find(|ca| top.is_issued_by(ca))
        }
        _ => None,
    };
    let roots: Vec<_> = voucher.into_iter().chain([root]).collect();
    // They are kept for good, so they have to work now.
    self::root(&Transport::new(url, &roots, None)?).await.map(|_| roots)
}

/// The root that an unverified server claims, and the chain that it shows.
async fn look(url: &GatewayUrl) -> Result<(Result<Certificate, Error>, Vec<Certificate>), Error> {
    let algorithms =
        rustls::crypto::aws_lc_rs::default_provider().signature_verification_algorithms;
    let verifier = Arc::new(DangerAnyServer { chain: Mutex::default(), algorithms });
    let mut config = client_config(&[], None)?;
    config.dangerous().set_certificate_verifier(Arc::clone(&verifier) as _);
    let claimed = root(&Transport::with_config(url, config)).await;
    let shown = std::mem::take(&mut *verifier.chain.lock());
    Ok((claimed, shown.iter().filter_map(|der| Certificate::from_der(der).ok()).collect()))
}

fn untrusted(url: &GatewayUrl, cause: &str) -> Error {
    Error::Unreachable { gateway: url.origin(), cause: cause.to_owned() }
}

async fn root(transport: &Transport) -> Result<Certificate, Error> {
    let request = Outgoing::new(Method::GET, PathAndQuery::from_static(ROOT));
    let pem = promptly(async {
        transport.send(&request, None).await?.success().await?.bytes(SMALL_BODY).await
    });
    Certificate::parse(&pem.await?).map_err(|error| Error::BadReply(error.to_string()))
}

impl ServerCertVerifier for DangerAnyServer {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp: &[u8],
        _now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let chain = std::iter::once(leaf).chain(intermediates);
        *self.chain.lock() = chain.map(|der| der.clone().into_owned()).collect();
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, leaf, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, leaf, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
