//! A route, as the configuration file writes it.

use std::fmt;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::str::FromStr;

use drawbridge_certs::text::quoted;
use drawbridge_certs::{Scope, Span};
use serde::{Deserialize, Deserializer, de};

use super::{OriginAddress, path};

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RouteSettings {
    pub path: RoutePath,
    /// Covers the path itself and nothing under it, as for a landing page at `/`.
    #[serde(default)]
    pub exact: bool,
    #[serde(deserialize_with = "one_or_more")]
    pub origin: Vec<OriginAddress>,
    #[serde(default)]
    pub access: Access,
    #[serde(default = "default_accept")]
    pub accept: Vec<Accept>,
    #[serde(default)]
    pub host_header: HostHeader,
    #[serde(default)]
    pub origin_header: OriginHeader,
    /// Sends the client's certificate in `Client-Cert` (RFC 9440).
    #[serde(default)]
    pub client_cert_header: bool,
    pub sse_keepalive: Option<Span>,
    pub origin_ca: Option<PathBuf>,
    pub origin_certificate: Option<PathBuf>,
    pub origin_key: Option<PathBuf>,
    pub rate_limit: Option<RateLimit>,
    #[serde(default)]
    pub tool: Vec<ToolRule>,
    #[serde(default)]
    pub prompt: Vec<PromptRule>,
    #[serde(default)]
    pub resource: Vec<ResourceRule>,
}

/// Each agent may send `requests` at once, and as many again in every `per`.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RateLimit {
    pub requests: NonZeroU32,
    pub per: Span,
}

/// In all rules the name is a glob, and a rule without a scope allows every client of the route.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ToolRule {
    pub name: String,
    pub scope: Option<Scope>,
    /// Counts against the enrollment token's quota.
    #[serde(default)]
    pub spends: bool,
    /// The argument that is checked against the enrollment token's allowed domains.
    pub domain_argument: Option<String>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PromptRule {
    pub name: String,
    pub scope: Option<Scope>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ResourceRule {
    pub uri: String,
    pub scope: Option<Scope>,
}

/// A normalised path with no trailing slash, unless it is `/`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RoutePath(pub(crate) String);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Access {
    Public,
    #[default]
    Protected,
}

/// A kind of credential that a route takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Accept {
    /// A certificate of the bridge authority or of a configured client CA.
    BridgeCert,
    /// A bearer key from an enrollment token.
    AgentKey,
    /// A request signed by an enrolled AAuth agent, or by one of a listed issuer.
    Aauth,
    /// A request signed by any key at all. It has no scopes.
    AauthPseudonym,
}

/// The `Host` that the origin receives.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum HostHeader {
    /// The origin's own host and port, which a server bound to localhost insists on.
    #[default]
    Origin,
    Client,
    Fixed(http::uri::Authority),
}

/// What becomes of a browser's `Origin` header once it has passed the gateway's check.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OriginHeader {
    #[default]
    Forward,
    Remove,
}

impl RouteSettings {
    pub fn new(path: RoutePath, origin: OriginAddress, access: Access) -> Self {
        Self {
            path,
            exact: false,
            origin: vec![origin],
            access,
            accept: default_accept(),
            host_header: HostHeader::default(),
            origin_header: OriginHeader::default(),
            client_cert_header: false,
            sse_keepalive: None,
            origin_ca: None,
            origin_certificate: None,
            origin_key: None,
            rate_limit: None,
            tool: Vec::new(),
            prompt: Vec::new(),
            resource: Vec::new(),
        }
    }
}

impl Accept {
    pub fn is_aauth(self) -> bool {
        matches!(self, Self::Aauth | Self::AauthPseudonym)
    }
}

impl RoutePath {
    pub fn root() -> Self {
        Self("/".to_owned())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn covers(&self, other: &Self) -> bool {
        path::covers(&self.0, &other.0)
    }
}

impl FromStr for RoutePath {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let refuse = |cause: &str| format!("{} is not a route path: {cause}", quoted(text));
        if text.contains(['*', '?', '#']) {
            return Err(refuse("give a plain prefix, which covers all that lies under it"));
        }
        let path = path::normalise(text).map_err(refuse)?;
        Ok(Self(path.strip_suffix('/').filter(|rest| !rest.is_empty()).unwrap_or(&path).to_owned()))
    }
}

impl fmt::Display for RoutePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

drawbridge_certs::serde_as_text!(RoutePath);

impl<'de> Deserialize<'de> for HostHeader {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        match String::deserialize(from)?.as_str() {
            "origin" => Ok(Self::Origin),
            "client" => Ok(Self::Client),
            host => host.parse().map(Self::Fixed).map_err(|_| {
                de::Error::custom(
                    "expected \"origin\", \"client\", or a host with an optional port",
                )
            }),
        }
    }
}

fn default_accept() -> Vec<Accept> {
    vec![Accept::BridgeCert]
}

fn one_or_more<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<OriginAddress>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "a URL or a list of URLs")]
    enum Written {
        One(String),
        Many(Vec<String>),
    }
    match Written::deserialize(from)? {
        Written::Many(urls) if urls.is_empty() => Err("a route needs an origin".to_owned()),
        Written::Many(urls) => urls.iter().map(|url| url.parse()).collect(),
        Written::One(url) => url.parse().map(|origin| vec![origin]),
    }
    .map_err(de::Error::custom)
}
