//! A TLS connection to the gateway, through the environment's proxy if it names one.

use std::io;
use std::time::Duration;

use drawbridge_certs::proxy::Tunnel;
use rustls::CertificateError;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::url::GatewayUrl;

/// For each of the two ways, so that both fit into the time for one connection.
const STEP: Duration = Duration::from_millis(4800);

/// A proxy that is set for the rest of the world may not reach the gateway, or may end TLS itself.
/// So the direct way is tried after it.
pub(crate) async fn dial(
    url: &GatewayUrl,
    tls: &TlsConnector,
) -> Result<TlsStream<TcpStream>, String> {
    let host = url.server_name.to_str();
    let secure = async |tcp: io::Result<TcpStream>| {
        let tcp = tcp?;
        tcp.set_nodelay(true)?;
        tls.connect(url.server_name.clone(), tcp).await
    };
    let direct = async { secure(TcpStream::connect((host.as_ref(), url.port)).await).await };
    let Some(tunnel) = Tunnel::to(&host, url.port) else {
        return direct.await.map_err(|error| explain(&error));
    };
    let by_proxy = match in_time(async { secure(open(tunnel).await).await }).await {
        Ok(stream) => return Ok(stream),
        Err(cause) => cause,
    };
    in_time(direct).await.map_err(|cause| format!("by HTTPS_PROXY, {by_proxy}; directly, {cause}"))
}

pub(crate) async fn open(tunnel: Tunnel) -> io::Result<TcpStream> {
    let patience = STEP.saturating_sub(Duration::from_millis(500));
    TcpStream::from_std(tokio::task::spawn_blocking(move || tunnel.open(patience)).await??)
}

async fn in_time<T>(step: impl Future<Output = io::Result<T>>) -> Result<T, String> {
    let outcome = tokio::time::timeout(STEP, step).await.map_err(|_| "it does not answer")?;
    outcome.map_err(|error| explain(&error))
}

fn explain(error: &io::Error) -> String {
    match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(
            CertificateError::UnknownIssuer | CertificateError::BadSignature,
        )) => "its certificate is not from the CA in --ca or ca.crt".to_owned(),
        Some(rustls::Error::InvalidMessage(_)) => "it does not speak TLS".to_owned(),
        _ => error.to_string(),
    }
}
