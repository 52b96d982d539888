//! The servers behind the gateway: how to reach them, their health, and forwarding to them.

mod forward;
mod link;
mod pool;

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use drawbridge_certs::{Certificate, Sha256, files};
use http::HeaderValue;
use parking_lot::Mutex;
use rustls::{ClientConfig, RootCertStore};
use rustls_pki_types::ServerName;
use socket2::SockRef;
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;

pub(super) use self::forward::forward;
pub(crate) use self::pool::Pool;
use crate::net::listener::keep_alive;
use crate::net::tls::KeyedChain;
use crate::net::wire::{Outbox, Socket, Wire};
use crate::net::{Descriptor, OriginStream};
use crate::request::OriginAddress;
use crate::request::settings::{HostHeader, RouteSettings};

/// An origin is passed over after this many broken exchanges in a row, or one failed connection.
const FAILURES_TO_REST: u32 = 3;
const REST: Duration = Duration::from_secs(10);

/// The origins of one route.
pub(crate) struct Origins {
    all: Vec<Arc<Origin>>,
    turn: AtomicUsize,
}

struct Origin {
    url: String,
    id: Sha256,
    address: OriginAddress,
    /// `None` passes on the client's.
    host: Option<HeaderValue>,
    tls: Option<Arc<ClientConfig>>,
    /// The origin's place in every worker's pool.
    slot: usize,
    failures: AtomicU32,
    /// Read only while the origin is failing.
    failed_at: Mutex<Instant>,
}

impl Origins {
    /// `slots` counts the origins of all routes so far.
    pub(crate) fn new(route: &RouteSettings, slots: &mut usize) -> Result<Self, String> {
        let needs_tls =
            route.origin.iter().any(|address| matches!(address, OriginAddress::Https(_)));
        if !needs_tls
            && (route.origin_ca.is_some()
                || route.origin_certificate.is_some()
                || route.origin_key.is_some())
        {
            return Err(
                "origin_ca, origin_certificate and origin_key need an https origin".to_owned()
            );
        }
        let tls =
            needs_tls.then(|| tls_config(route)).transpose().map_err(|error| error.to_string())?;
        let origins = route.origin.iter().zip(*slots..).map(|(address, slot)| {
            let url = address.to_string();
            let host = match &route.host_header {
                HostHeader::Origin => HeaderValue::from_str(address.authority()).ok(),
                HostHeader::Fixed(host) => HeaderValue::from_str(host.as_str()).ok(),
                HostHeader::Client => None,
            };
            Arc::new(Origin {
                id: Sha256::of(url.as_bytes()),
                url,
                address: address.clone(),
                host,
                tls: tls.clone().filter(|_| matches!(address, OriginAddress::Https(_))),
                slot,
                failures: AtomicU32::new(0),
                failed_at: Mutex::new(Instant::now()),
            })
        });
        let all: Vec<_> = origins.collect();
        *slots += all.len();
        Ok(Self { all, turn: AtomicUsize::new(0) })
    }

    /// The origins in the order in which to try them, healthy ones first. They take turns, unless
    /// an `affinity` asks for the same one every time.
    fn in_order(&self, affinity: Option<&[u8]>) -> Vec<&Arc<Origin>> {
        let mut origins: Vec<_> = self.all.iter().collect();
        if let Some(affinity) = affinity {
            origins.sort_by_cached_key(|origin| Sha256::of_parts(&[&origin.id.0[..4], affinity]));
        }
        let (mut healthy, failing): (Vec<_>, Vec<_>) =
            origins.into_iter().partition(|origin| origin.is_healthy());
        if affinity.is_none() && healthy.len() > 1 {
            let turn = self.turn.fetch_add(1, Ordering::Relaxed) % healthy.len();
            healthy.rotate_left(turn);
        }
        healthy.extend(failing);
        healthy
    }
}

impl Origin {
    async fn connect(
        &self,
        descriptor: Descriptor,
        outbox: &Rc<Outbox>,
    ) -> io::Result<OriginStream> {
        let authority = match &self.address {
            OriginAddress::Http(authority) | OriginAddress::Https(authority) => authority,
            OriginAddress::Unix(path) => {
                return Ok(OriginStream::Plain(Wire::new(
                    Socket::Unix(UnixStream::connect(path).await?),
                    descriptor,
                    outbox,
                )));
            }
        };
        let host = authority.host().trim_matches(['[', ']']);
        let port = authority.port_u16().unwrap_or(if self.tls.is_some() { 443 } else { 80 });
        let tcp = TcpStream::connect((host, port)).await?;
        tcp.set_nodelay(true)?;
        keep_alive(&SockRef::from(&tcp))?;
        let wire = Wire::new(Socket::Tcp(tcp), descriptor, outbox);
        let Some(connector) = self.tls.clone().map(TlsConnector::from) else {
            return Ok(OriginStream::Plain(wire));
        };
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        Ok(OriginStream::Tls(Box::new(connector.connect(name, wire).await?)))
    }

    fn is_healthy(&self) -> bool {
        self.failures.load(Ordering::Relaxed) < FAILURES_TO_REST
            || self.failed_at.lock().elapsed() >= REST
    }

    /// Whether the origin would call itself by this host and port.
    fn is_named(&self, authority: &str) -> bool {
        let bare = |name: &'_ str| {
            name.trim_end_matches(":80").trim_end_matches(":443").to_ascii_lowercase()
        };
        let sent = self.host.as_ref().and_then(|host| host.to_str().ok());
        sent.into_iter().chain([self.address.authority()]).any(|name| bare(name) == bare(authority))
    }

    fn succeeded(&self) {
        // Read first, so that the cores share the cache line while all is well.
        if self.failures.load(Ordering::Relaxed) != 0
            && self.failures.swap(0, Ordering::Relaxed) >= FAILURES_TO_REST
        {
            tracing::info!("origin {} answers again", self.url);
        }
    }

    fn failed(&self, weight: u32, cause: &dyn std::fmt::Display) {
        *self.failed_at.lock() = Instant::now();
        let add = |count: u32| Some(count.saturating_add(weight));
        let before = self
            .failures
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, add)
            .unwrap_or_default();
        if before < FAILURES_TO_REST {
            tracing::warn!("origin {} failed: {cause}", self.url);
        }
    }
}

fn tls_config(route: &RouteSettings) -> Result<Arc<ClientConfig>, Box<dyn std::error::Error>> {
    let mut roots = RootCertStore::empty();
    if let Some(path) = &route.origin_ca {
        for certificate in files::load(path, Certificate::parse_all)? {
            roots.add(certificate.der().clone())?;
        }
    } else if roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs).0 == 0
    {
        return Err("this system has no trusted CAs; set origin_ca".into());
    }
    let builder = ClientConfig::builder_with_provider(Arc::new(
        rustls::crypto::aws_lc_rs::default_provider(),
    ))
    .with_safe_default_protocol_versions()?
    .with_root_certificates(roots);
    let mut config = match (&route.origin_certificate, &route.origin_key) {
        (Some(certificate), Some(key)) => {
            builder.with_client_cert_resolver(KeyedChain::load(certificate, key)?.resolver())
        }
        (None, None) => builder.with_no_client_auth(),
        _ => return Err("origin_certificate and origin_key go together".into()),
    };
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(Arc::new(config))
}
