//! The way to the gateway, a step at a time: its address, TCP, TLS, and one question over HTTP.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use drawbridge_certs::Timestamp;
use drawbridge_certs::proxy::Tunnel;
use http::{Request, header};
use http_body_util::Empty;
use hyper_util::rt::TokioIo;
use rustls::pki_types::UnixTime;
use rustls::time_provider::TimeProvider;
use rustls::{CertificateError, ClientConfig};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::standing::{Answer, Patient};
use super::{Check, Finding, Report};
use crate::dial;
use crate::error::Error;
use crate::reply::{Reply, SMALL_BODY};
use crate::url::GatewayUrl;

const STEP_TIMEOUT: Duration = Duration::from_secs(10);
/// Each may take a whole timeout.
const MAX_ADDRESSES: usize = 4;
const NOT_A_GATEWAY: &str = "Check the URL's host and port. A load balancer in between must pass TLS through, and the gateway must be of a version that knows `doctor`.";

pub(super) struct Visit {
    pub(super) answer: Answer,
    /// By this machine's clock. The gateway read its own in between.
    pub(super) asked_at: Timestamp,
    pub(super) answered_at: Timestamp,
    /// What is wrong with the dates of the gateway's certificate, by this machine's clock.
    pub(super) out_of_date: Option<Finding>,
}

#[derive(Debug)]
struct StoppedClock(UnixTime);

pub(super) async fn visit(
    url: &GatewayUrl,
    mut tls: ClientConfig,
    query: &str,
    patient: &Patient<'_>,
    report: &mut Report,
) -> Result<Visit, Finding> {
    tls.alpn_protocols = vec![b"http/1.1".to_vec()];
    let (mut stream, address) = reach(url, &tls, report).await?;
    // Only the gateway's clock can tell a certificate that is out of date from a wrong clock here.
    // So it is asked as of a time when the certificate was good, with every other check in force.
    let dates = stream.as_ref().err().and_then(cause_of).and_then(out_of_date);
    if let Some((valid_at, _)) = dates {
        tls.time_provider = Arc::new(StoppedClock(valid_at));
        let again = async {
            match (address, tunnel_to(url)) {
                (Some(address), _) => timed(TcpStream::connect(address)).await,
                (None, tunnel) => dial::open(tunnel.ok_or(io::ErrorKind::NotFound)?).await,
            }
        };
        stream = async { handshake(url, &tls, again.await?).await }.await;
    }
    let stream = stream.map_err(|error| explain(&error, url, patient))?;
    report.pass(Check::Trust, "the gateway's certificate is from a CA in ca.crt");
    report.pass(Check::Name, format!("it covers {}", url.server_name.to_str()));

    let asked_at = Timestamp::now();
    let answer = timed(ask(stream, url, query)).await;
    match (answer, dates.map(|(_, fault)| fault)) {
        (Ok(answer), out_of_date) => {
            Ok(Visit { answer, asked_at, answered_at: Timestamp::now(), out_of_date })
        }
        (Err(_), Some(fault)) => Err(fault),
        (Err(error), None) => Err(explain(&error, url, patient)),
    }
}

/// Takes the ways in the order in which every command does. The address is `None` for the proxy.
async fn reach(
    url: &GatewayUrl,
    tls: &ClientConfig,
    report: &mut Report,
) -> Result<(io::Result<TlsStream<TcpStream>>, Option<SocketAddr>), Finding> {
    let direct = async |report: &mut Report| {
        let (tcp, address) = connect(url, report).await?;
        Ok((handshake(url, tls, tcp).await, Some(address)))
    };
    let Some(tunnel) = tunnel_to(url) else { return direct(report).await };
    let passed = format!("the proxy {tunnel} reaches it");
    let stream = match dial::open(tunnel).await {
        Ok(tcp) => handshake(url, tls, tcp).await,
        Err(error) => {
            return direct(report).await.map_err(|fault: Finding| Finding {
                detail: format!("{error}; directly, {}", fault.detail),
                ..fault
            });
        }
    };
    if stream.is_err() && connect(url, &mut Report::default()).await.is_ok() {
        return direct(report).await;
    }
    report.pass(Check::Connect, passed);
    Ok((stream, None))
}

fn tunnel_to(url: &GatewayUrl) -> Option<Tunnel> {
    Tunnel::to(&url.server_name.to_str(), url.port)
}

async fn connect(
    url: &GatewayUrl,
    report: &mut Report,
) -> Result<(TcpStream, SocketAddr), Finding> {
    let host = url.server_name.to_str();
    let found =
        timed(tokio::net::lookup_host((host.as_ref(), url.port))).await.map_err(|error| {
            let advice = "Check the host's spelling, and that this machine can resolve it.";
            Check::Dns.fails(format_args!("{host} has no address: {error}"), advice)
        })?;
    let addresses: Vec<_> = found.take(MAX_ADDRESSES).collect();
    let shown: Vec<_> = addresses.iter().map(|address| address.ip().to_string()).collect();
    report.pass(Check::Dns, format!("{host} is at {}", shown.join(", ")));
    let mut failures = Vec::new();
    for address in addresses {
        match timed(TcpStream::connect(address)).await {
            Ok(tcp) => {
                report.pass(Check::Connect, format!("{address} accepts connections"));
                return Ok((tcp, address));
            }
            Err(error) => failures.push(format!("{address}: {error}")),
        }
    }
    let advice = "Check the port, that the gateway is running, that its `listen` is an address this machine can reach, and any firewall.";
    Err(Check::Connect.fails(failures.join("; "), advice))
}

async fn handshake(
    url: &GatewayUrl,
    tls: &ClientConfig,
    tcp: TcpStream,
) -> io::Result<TlsStream<TcpStream>> {
    timed(TlsConnector::from(Arc::new(tls.clone())).connect(url.server_name.clone(), tcp)).await
}

async fn ask(stream: TlsStream<TcpStream>, url: &GatewayUrl, query: &str) -> io::Result<Answer> {
    let request = Request::get(format!("/.drawbridge/doctor?{query}"))
        .header(header::HOST, url.authority.as_str())
        .body(Empty::<Bytes>::new())
        .map_err(io::Error::other)?;
    let handshake = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await;
    let (mut sender, connection) = handshake.map_err(io::Error::other)?;
    let connection = tokio::spawn(connection);
    let mut reply = match sender.send_request(request).await {
        Ok(response) => Reply::new(response, None),
        // An alert that comes before the request has left is the connection's error.
        Err(error) => {
            let of_connection = connection.await.ok().and_then(Result::err);
            return Err(io::Error::other(of_connection.unwrap_or(error)));
        }
    };
    let body = reply.bytes(SMALL_BODY).await.map_err(io::Error::other)?;
    let answer = serde_json::from_slice(&body).ok().filter(|_| reply.status.is_success());
    answer.ok_or_else(|| match reply.gateway_error() {
        Some(_) => io::Error::other(reply.error_in(&body)),
        None => {
            io::Error::other(format!("it answered {}, and not as a gateway does", reply.status))
        }
    })
}

async fn timed<T>(step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let late = |_| io::Error::other(format!("no answer came in {} s", STEP_TIMEOUT.as_secs()));
    tokio::time::timeout(STEP_TIMEOUT, step).await.map_err(late)?
}

fn explain(error: &io::Error, url: &GatewayUrl, patient: &Patient<'_>) -> Finding {
    match cause_of(error) {
        Some(rustls::Error::InvalidCertificate(CertificateError::NotValidForNameContext {
            presented,
            ..
        })) => {
            let names: Vec<_> = presented.iter().map(|name| bare(name)).collect();
            let host = url.server_name.to_str();
            let detail =
                format!("the gateway's certificate covers [{}], and not {host}", names.join(", "));
            Check::Name.fails(detail, "Use one of those names in the URL, or have the operator add this one to `allowed_hosts` or to the gateway's own certificate.")
        }
        Some(rustls::Error::InvalidCertificate(cause)) => {
            let detail = match cause {
                CertificateError::UnknownIssuer | CertificateError::BadSignature => {
                    "the gateway's certificate is not from a CA in ca.crt".to_owned()
                }
                other => format!("the gateway's certificate is refused: {other}"),
            };
            Check::Trust.fails(detail, "Check that the URL is this identity's gateway, and that no proxy ends TLS on the way. If the gateway has a certificate of another CA, add that CA to the identity's ca.crt.")
        }
        Some(rustls::Error::AlertReceived(alert)) => {
            patient.refused_in_handshake(*alert).unwrap_or_else(|| {
                Check::Connect
                    .fails(format_args!("it ended the handshake with {alert:?}"), NOT_A_GATEWAY)
            })
        }
        Some(rustls::Error::InvalidMessage(_)) => {
            Check::Connect.fails("it does not speak TLS", NOT_A_GATEWAY)
        }
        _ => match error.get_ref().and_then(|inner| inner.downcast_ref::<hyper::Error>()) {
            Some(broken) => Check::Connect.fails(Error::broken(broken), NOT_A_GATEWAY),
            None => Check::Connect.fails(error, NOT_A_GATEWAY),
        },
    }
}

/// A time at which the gateway's certificate was good, and the fault if this machine's clock is.
fn out_of_date(error: &rustls::Error) -> Option<(UnixTime, Finding)> {
    let (edge, fault) = match error {
        rustls::Error::InvalidCertificate(cause) => match cause {
            CertificateError::ExpiredContext { not_after, .. } => (*not_after, "expired at"),
            CertificateError::NotValidYetContext { not_before, .. } => {
                (*not_before, "is not valid until")
            }
            _ => return None,
        },
        _ => return None,
    };
    let detail =
        format!("the gateway's certificate {fault} {}", Timestamp::from_seconds(edge.as_secs()));
    let advice = "If this machine's clock is right, the operator has to replace that certificate.";
    Some((edge, Check::Expiry.fails(detail, advice)))
}

/// An `io::Error` hides what it wraps from `source`, so each is opened on the way.
fn cause_of(error: &io::Error) -> Option<&rustls::Error> {
    let inner: &(dyn std::error::Error + 'static) = error.get_ref()?;
    std::iter::successors(Some(inner), |error| error.source())
        .find_map(|error| error.downcast_ref().or_else(|| cause_of(error.downcast_ref()?)))
}

/// webpki writes a name as `DnsName("host")` or `IpAddress(address)`.
fn bare(name: &str) -> &str {
    name.split_once('(').map_or(name, |(_, rest)| rest.trim_matches(['"', ')']))
}

impl TimeProvider for StoppedClock {
    fn current_time(&self) -> Option<UnixTime> {
        Some(self.0)
    }
}
