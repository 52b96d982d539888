//! Where the gateway listens, and the names under which clients reach it.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use drawbridge_certs::text::quoted;

/// `https://host[:port]`, with nothing after it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct PublicUrl {
    host: Host,
    port: u16,
}

/// A lowercase DNS name, a pattern like `*.example.com`, or an address without brackets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Host(String);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ListenAddress(pub(crate) SocketAddr);

impl FromStr for ListenAddress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        let address = text
            .strip_prefix("localhost:")
            .map_or_else(|| text.to_owned(), |port| format!("127.0.0.1:{port}"));
        address
            .parse()
            .map(Self)
            .map_err(|_| "expected an address and a port, like 127.0.0.1:9443 or [::]:9443")
    }
}

impl fmt::Display for ListenAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl PublicUrl {
    /// The URL of a gateway that has been given none.
    pub(crate) fn of_listener(address: SocketAddr) -> Self {
        let ip = address.ip();
        let is_local = ip.is_unspecified() || ip == std::net::Ipv4Addr::LOCALHOST;
        Self {
            host: Host(if is_local { "localhost".to_owned() } else { ip.to_string() }),
            port: address.port(),
        }
    }

    pub(super) fn with_port(self, port: u16) -> Self {
        Self { port, ..self }
    }

    pub(crate) fn host(&self) -> &Host {
        &self.host
    }
}

impl Host {
    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for PublicUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let invalid =
            || format!("{} is not a URL like https://mcp.example.com, with no path", quoted(text));
        let uri = text.parse::<http::Uri>().map_err(|_| invalid())?;
        let is_bare = uri.scheme_str() == Some("https")
            && uri.path() == "/"
            && !text.contains(['?', '#', '@', '*']);
        let authority = uri.authority().filter(|_| is_bare).ok_or_else(invalid)?;
        let port =
            if authority.as_str() == authority.host() { Some(443) } else { authority.port_u16() };
        Ok(Self { host: authority.host().parse()?, port: port.ok_or_else(invalid)? })
    }
}

impl FromStr for Host {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Ok(address) = text.trim_matches(['[', ']']).parse::<IpAddr>() {
            return Ok(Self(address.to_string()));
        }
        let is_label = |label: &str| {
            (1..=63).contains(&label.len())
                && label.bytes().all(|c| c.is_ascii_alphanumeric() || b"-_".contains(&c))
        };
        if text.strip_prefix("*.").unwrap_or(text).split('.').all(is_label) {
            Ok(Self(text.to_ascii_lowercase()))
        } else {
            Err(format!(
                "{} is not a host name or address; leave out any scheme and port",
                quoted(text)
            ))
        }
    }
}

impl fmt::Display for PublicUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.host.as_str() {
            address if address.contains(':') => write!(f, "https://[{address}]")?,
            name => write!(f, "https://{name}")?,
        }
        if self.port == 443 { Ok(()) } else { write!(f, ":{}", self.port) }
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

drawbridge_certs::serde_as_text!(PublicUrl, Host, ListenAddress);
