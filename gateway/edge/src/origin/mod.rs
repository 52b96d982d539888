//! The servers behind the gateway: how to reach them, their health, and forwarding to them.

mod address;
mod forward;
mod link;
mod pool;
mod stream;

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use drawbridge_certs::{Certificate, Sha256, files};
use http::HeaderValue;
use parking_lot::Mutex;
use rustls::{ClientConfig, RootCertStore};

pub use self::address::OriginAddress;
pub(crate) use self::forward::forward;
pub(crate) use self::link::Download;
pub(crate) use self::pool::Pool;
pub(crate) use self::stream::OriginStream;
use crate::settings::{HostHeader, RouteSettings};
use crate::tls::KeyedChain;

/// An origin is passed over after this many broken exchanges in a row, or one failed connection.
const FAILURES_TO_REST: u32 = 3;
const REST: Duration = Duration::from_secs(10);

pub(crate) struct Origin {
    pub(crate) url: String,
    /// Names the origin in a session id without giving its address away.
    pub(crate) tag: [u8; 4],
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

impl Origin {
    pub(crate) fn all_of(
        route: &RouteSettings,
        first_slot: usize,
    ) -> Result<Vec<Arc<Self>>, String> {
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
        let origins = route.origin.iter().zip(first_slot..).map(|(address, slot)| {
            let url = address.to_string();
            let Sha256([a, b, c, d, ..]) = Sha256::of(url.as_bytes());
            let host = match &route.host_header {
                HostHeader::Origin => HeaderValue::from_str(address.authority()).ok(),
                HostHeader::Fixed(host) => HeaderValue::from_str(host.as_str()).ok(),
                HostHeader::Client => None,
            };
            Arc::new(Self {
                url,
                tag: [a, b, c, d],
                address: address.clone(),
                host,
                tls: tls.clone().filter(|_| matches!(address, OriginAddress::Https(_))),
                slot,
                failures: AtomicU32::new(0),
                failed_at: Mutex::new(Instant::now()),
            })
        });
        Ok(origins.collect())
    }

    pub(crate) fn is_healthy(&self) -> bool {
        self.failures.load(Ordering::Relaxed) < FAILURES_TO_REST
            || self.failed_at.lock().elapsed() >= REST
    }

    /// Whether the origin would call itself by this host and port.
    pub(crate) fn is_named(&self, authority: &str) -> bool {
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
