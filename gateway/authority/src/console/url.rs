//! The address under which browsers reach the console.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use drawbridge_certs::text::quoted;
use http::uri::{Authority, Uri};

/// `https://host[:port]`, or `http://` with a loopback host.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConsoleUrl {
    is_https: bool,
    authority: Authority,
}

impl ConsoleUrl {
    pub fn is_https(&self) -> bool {
        self.is_https
    }

    /// An IPv6 address comes without its brackets.
    pub fn host(&self) -> &str {
        bare_host(&self.authority)
    }

    /// DNS rebinding needs a name that someone else controls. The port is left free for tunnels.
    pub(super) fn answers_to(&self, host: &str) -> bool {
        host.parse().is_ok_and(|named: Authority| {
            !host.contains('@')
                && (is_loopback(&named) || bare_host(&named).eq_ignore_ascii_case(self.host()))
        })
    }

    /// Whether `origin` is the console's own, for a request that was sent to `host`.
    pub(super) fn is_own_origin(&self, origin: &str, host: &str) -> bool {
        origin == self.to_string() || origin == format!("{}://{host}", self.scheme())
    }

    fn scheme(&self) -> &'static str {
        if self.is_https { "https" } else { "http" }
    }
}

impl FromStr for ConsoleUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let invalid = || {
            format!("{} is not a URL like https://console.example.com, with no path", quoted(text))
        };
        let uri: Uri = text.to_ascii_lowercase().parse().map_err(|_| invalid())?;
        let is_whole = |named: &&Authority| {
            !named.host().is_empty() && (named.port_u16().is_some() || *named == named.host())
        };
        let is_bare = uri.path() == "/" && !text.contains(['?', '#', '@', '*']);
        let authority = uri.authority().filter(is_whole).filter(|_| is_bare).ok_or_else(invalid)?;
        let is_https = match uri.scheme_str() {
            Some("https") => true,
            Some("http") if is_loopback(authority) => false,
            Some("http") => {
                return Err(format!("{}: plain HTTP is only for a loopback host", quoted(text)));
            }
            _ => return Err(invalid()),
        };
        Ok(Self { is_https, authority: authority.clone() })
    }
}

impl fmt::Display for ConsoleUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.scheme(), self.authority)
    }
}

drawbridge_certs::serde_as_text!(ConsoleUrl);

fn bare_host(authority: &Authority) -> &str {
    authority.host().trim_matches(['[', ']'])
}

fn is_loopback(authority: &Authority) -> bool {
    let host = bare_host(authority);
    host.eq_ignore_ascii_case("localhost") || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
}
