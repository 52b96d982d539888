//! The identifiers of servers and agents, and the serials under which agents are registered.

use std::fmt;
use std::str::FromStr;

use crate::certificate::IssuerId;
use crate::digest::Sha256;
use crate::jose::base64url;
use crate::names::AgentName;
use crate::serial::Serial;
use crate::text::quoted;

/// `https://host`, in lowercase. The drafts allow no port and no `http`; we allow the first, and
/// the second on loopback.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ServerId {
    url: String,
    host: String,
}

/// `aauth:local@domain`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AgentId {
    pub local: String,
    domain: String,
}

/// Whom a signature stands for. Its serials follow from it, so finding its record takes no table.
#[derive(Clone, Copy, Debug)]
pub enum Principal<'a> {
    /// By the thumbprint of the durable key.
    Enrolled(Sha256),
    SelfIssued(&'a ServerId, &'a AgentName),
    Pseudonym(Sha256),
    /// Never registered. Its agents derive from it, which is how they are counted.
    Issuer(&'a ServerId),
    /// The same for all pseudonyms.
    Anyone,
}

impl ServerId {
    pub fn as_str(&self) -> &str {
        &self.url
    }

    pub fn host(&self) -> &str {
        &self.host
    }

    /// With the port, if there is one.
    pub fn authority(&self) -> &str {
        self.url.split_once("://").map_or(&self.url, |(_, authority)| authority)
    }

    pub fn is_https(&self) -> bool {
        self.url.starts_with("https:")
    }

    pub fn has_port(&self) -> bool {
        self.authority() != self.host
    }

    /// Whether a signature for `authority`, one of this server's hosts, can be meant for this
    /// server and not for a neighbour on another port, or for some machine's `localhost`. A server
    /// that has no public name cannot tell.
    pub fn may_be_called(&self, authority: &str) -> bool {
        let parts = |text: &str| {
            let parsed: http::uri::Authority = text.to_ascii_lowercase().parse().ok()?;
            Some((
                is_loopback(parsed.host().trim_end_matches('.')),
                parsed.port_u16().unwrap_or(443),
            ))
        };
        is_loopback(&self.host) || parts(authority) == parts(self.authority())
    }

    /// The path of `url`, if it is on this server.
    pub fn path_of<'a>(&self, url: &'a str) -> Option<&'a str> {
        url.strip_prefix(&self.url).filter(|path| path.is_empty() || path.starts_with('/'))
    }
}

impl FromStr for ServerId {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = || {
            let (scheme, rest) = text.split_once("://").filter(|_| text.len() <= 270)?;
            let authority: http::uri::Authority = rest.parse().ok()?;
            let host = authority.host();
            let is_valid = is_domain(rest)
                && !host.is_empty()
                && !text.contains(|c: char| c.is_ascii_uppercase())
                && (rest == host || authority.port_u16().is_some())
                && (scheme == "https" || (scheme == "http" && is_loopback(host)));
            is_valid.then(|| Self { url: text.to_owned(), host: host.to_owned() })
        };
        parse().ok_or_else(|| {
            format!(
                "{} is not a URL like https://agent.example.com, in lowercase and with no path or final slash",
                quoted(text)
            )
        })
    }
}

impl fmt::Display for ServerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.url)
    }
}

impl AgentId {
    /// `agent` is a name that we could put in a certificate.
    pub fn new(agent: &AgentName, provider: &ServerId) -> Self {
        Self { local: agent.to_string(), domain: provider.host.clone() }
    }

    /// The identifier without the provider's port, unless it is another provider's.
    pub fn at(self, provider: &ServerId) -> Option<Self> {
        [provider.host(), provider.authority()]
            .contains(&self.domain.as_str())
            .then(|| Self { domain: provider.host.clone(), ..self })
    }
}

impl FromStr for AgentId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        let is_local = |local: &str| {
            (1..=255).contains(&local.len())
                && local.bytes().all(|c| c.is_ascii_alphanumeric() || b"._-+".contains(&c))
        };
        text.strip_prefix("aauth:")
            .and_then(|rest| rest.split_once('@'))
            .filter(|(local, domain)| is_local(local) && is_domain(domain))
            .map(|(local, domain)| Self { local: local.to_owned(), domain: domain.to_owned() })
            .ok_or("an agent identifier looks like aauth:name@agent.example.com")
    }
}

impl fmt::Display for AgentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "aauth:{}@{}", self.local, self.domain)
    }
}

crate::serde_as_text!(ServerId, AgentId);

impl Principal<'_> {
    /// Stands where a certificate has its CA.
    pub const ISSUER: IssuerId = IssuerId(*b"\0\0\0aauth");
    /// A record's end is final, so a principal that comes back takes another serial. It has this
    /// many, and each is free again once its record has been purged.
    const SERIALS: u8 = 64;

    pub fn digest(self) -> Sha256 {
        match self {
            Self::Enrolled(thumbprint) => Sha256::of_parts(&[b"enrolled ", &thumbprint.0]),
            Self::Pseudonym(thumbprint) => Sha256::of_parts(&[b"pseudonym ", &thumbprint.0]),
            Self::SelfIssued(issuer, agent) => {
                Sha256::of(format!("self-issued {issuer} {agent}").as_bytes())
            }
            Self::Issuer(issuer) => Sha256::of(format!("issuer {issuer}").as_bytes()),
            Self::Anyone => Sha256::of(b"anyone"),
        }
    }

    /// The first of [`Self::serials`]: 152 bits of the digest, then a counter.
    pub fn serial(self) -> Serial {
        let mut serial = [0; Serial::BYTES];
        serial[..Serial::BYTES - 1].copy_from_slice(&self.digest().0[..Serial::BYTES - 1]);
        Serial(serial)
    }

    pub fn serials(self) -> impl Iterator<Item = Serial> + use<> {
        let Serial(mut serial) = self.serial();
        (0..Self::SERIALS).map(move |counter| {
            serial[Serial::BYTES - 1] = counter;
            Serial(serial)
        })
    }

    /// How the drafts name a key that stands for itself.
    pub fn urn(thumbprint: Sha256) -> String {
        format!("urn:jkt:sha-256:{}", base64url(&thumbprint.0))
    }
}

fn is_loopback(host: &str) -> bool {
    let address = host.trim_matches(['[', ']']).parse::<std::net::IpAddr>();
    host == "localhost" || address.is_ok_and(|address| address.is_loopback())
}

/// A host, perhaps with a port.
fn is_domain(text: &str) -> bool {
    (1..=260).contains(&text.len())
        && text.bytes().all(|c| c.is_ascii_alphanumeric() || b".-_:[]".contains(&c))
}
