//! One snapshot of everything that a reload can change. It is built whole, then swapped in.

use std::sync::Arc;

use drawbridge_certs::text::quoted;
use drawbridge_certs::{ClientTrust, Scope, Sponsor};
use drawbridge_revocation::Registry;

use crate::memory::MIN_ANONYMOUS_MEMORY;
use crate::metrics::RouteMetrics;
use crate::proxy_protocol::Balancers;
use crate::route::Routes;
use crate::server::Lasting;
use crate::settings::{Access, ClientAuth, Limits, ProxyProtocol, RoutePath, RouteSettings};
use crate::site::Site;
use crate::tls::{KeyedChain, NamedChain, Tls};

/// hyper cannot work with a smaller read buffer.
const MIN_HEADER_SIZE: u64 = 8 << 10;
const MAX_HEADER_SIZE: u64 = 1 << 20;

#[derive(Clone)]
pub struct Inputs {
    pub routes: Vec<RouteSettings>,
    pub limits: Limits,
    pub proxy_protocol: ProxyProtocol,
    /// For the clients whose SNI chooses none of `named`.
    pub server: KeyedChain,
    pub named: Vec<NamedChain>,
    pub trust: Arc<ClientTrust>,
    pub client_auth: ClientAuth,
    pub outside: OutsideDefaults,
    pub hosts: Vec<String>,
    /// Hosts whose handshake never asks for a certificate.
    pub anonymous_hosts: Vec<String>,
    pub web_origins: Vec<String>,
    pub cors: bool,
    /// The paths under which [`crate::Endpoints`] answers.
    pub own_paths: Vec<&'static str>,
}

/// What a certificate of an outside CA is registered with.
#[derive(Clone, Debug, Default)]
pub struct OutsideDefaults {
    /// For a certificate with no organisational unit.
    pub sponsor: Option<Sponsor>,
    pub scopes: Vec<Scope>,
}

pub struct Config {
    pub(crate) routes: Routes,
    pub(crate) limits: Limits,
    pub(crate) balancers: Balancers,
    pub(crate) site: Site,
    pub(crate) tls: Tls,
    pub(crate) trust: Arc<ClientTrust>,
    pub(crate) client_auth: ClientAuth,
    pub(crate) outside: OutsideDefaults,
    pub(crate) own_paths: Vec<&'static str>,
    /// Counts the requests that match no route.
    pub(crate) unrouted: RouteMetrics,
}

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error("route {0}: {1}")]
    Route(RoutePath, String),
    #[error("allowed_origins: {} is not a web origin like https://app.example.com", quoted(.0))]
    WebOrigin(String),
    #[error("limits.header_size must be between 8KiB and 1MiB")]
    HeaderSize,
    #[error("limits.anonymous_memory must be at least 4MiB")]
    AnonymousMemory,
    #[error("TLS: {0}")]
    Tls(#[from] rustls::Error),
}

impl Config {
    /// Finds every fault that [`crate::Edge::reload`] would, without a running edge.
    pub fn check(inputs: &Inputs, lasting: &Lasting) -> Result<(), ConfigError> {
        Self::build(inputs, lasting, None).map(drop)
    }

    pub(crate) fn build(
        inputs: &Inputs,
        lasting: &Lasting,
        registry: Option<&Registry>,
    ) -> Result<Self, ConfigError> {
        if !(MIN_HEADER_SIZE..=MAX_HEADER_SIZE).contains(&inputs.limits.header_size.0) {
            return Err(ConfigError::HeaderSize);
        }
        if inputs.limits.anonymous_memory.0 < MIN_ANONYMOUS_MEMORY {
            return Err(ConfigError::AnonymousMemory);
        }
        let public = inputs.routes.iter().find(|route| route.access == Access::Public);
        if let Some(route) = public.filter(|_| {
            inputs.client_auth == ClientAuth::Required && inputs.anonymous_hosts.is_empty()
        }) {
            tracing::warn!(
                "route {} is public, but tls.client_auth = \"required\" lets no client in without a certificate",
                route.path
            );
        }
        let named = inputs.named.iter().flat_map(|named| &named.hosts);
        let hosts: Vec<_> = inputs.hosts.iter().chain(named).cloned().collect();
        Ok(Self {
            balancers: Balancers::new(&inputs.proxy_protocol.from),
            site: Site::new(&hosts, &inputs.web_origins, inputs.cors)?,
            tls: Tls::new(inputs, lasting, registry)?,
            routes: Routes::new(&inputs.routes, &inputs.own_paths, &lasting.metrics)?,
            limits: inputs.limits.clone(),
            trust: Arc::clone(&inputs.trust),
            client_auth: inputs.client_auth,
            outside: inputs.outside.clone(),
            own_paths: inputs.own_paths.clone(),
            unrouted: lasting.metrics.route("none"),
        })
    }
}
