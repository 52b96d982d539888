//! Where the gateway is.

use std::fmt;
use std::str::FromStr;

use drawbridge_certs::text::quoted;
use http::Uri;
use http::uri::{Authority, PathAndQuery};
use rustls::pki_types::ServerName;

const HTTPS_PORT: u16 = 443;

/// `https://host[:port][/path]`.
#[derive(Clone, Debug)]
pub struct GatewayUrl {
    pub(crate) authority: Authority,
    pub(crate) server_name: ServerName<'static>,
    pub(crate) port: u16,
    pub(crate) target: PathAndQuery,
}

impl GatewayUrl {
    pub fn origin(&self) -> String {
        format!("https://{}", self.authority)
    }

    /// The path and query that a reference leads to, unless it leads away from the gateway.
    pub(crate) fn resolve(&self, reference: &str) -> Option<PathAndQuery> {
        let path = self.target.path();
        let before_query = reference.split('?').next().unwrap_or_default();
        if before_query.contains(':') && !reference.starts_with('/') {
            let other: Self = reference.parse().ok()?;
            (other.server_name == self.server_name && other.port == self.port)
                .then_some(other.target)
        } else if reference.starts_with("//") {
            self.resolve(&format!("https:{reference}"))
        } else if reference.starts_with('/') {
            reference.parse().ok()
        } else if reference.starts_with('?') {
            format!("{path}{reference}").parse().ok()
        } else {
            format!("{}/{reference}", path.rsplit_once('/')?.0).parse().ok()
        }
    }
}

impl FromStr for GatewayUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = || {
            let uri = text.trim().parse::<Uri>().ok()?;
            let is_https = uri.scheme_str() == Some("https");
            let authority = uri.authority().filter(|it| is_https && !it.as_str().contains('@'))?;
            let host = authority.host();
            let query = uri.query().map(|query| format!("?{query}")).unwrap_or_default();
            Some(Self {
                server_name: host.trim_matches(['[', ']']).to_ascii_lowercase().try_into().ok()?,
                port: if authority.as_str() == host { HTTPS_PORT } else { authority.port_u16()? },
                authority: authority.clone(),
                target: format!("{}{query}", uri.path()).parse().ok()?,
            })
        };
        parse().ok_or_else(|| format!("{} is not a URL like https://mcp.example.com", quoted(text)))
    }
}

/// Leaves out the query, which may hold a secret.
impl fmt::Display for GatewayUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.origin(), self.target.path())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_https_urls_with_a_host_are_taken() {
        for bad in ["http://a", "a:443", "https://u:p@a", "https://a:99999", "https://", ""] {
            assert!(bad.parse::<GatewayUrl>().is_err(), "{bad}");
        }
        let url: GatewayUrl = "https://[::1]:9443?key=secret".parse().unwrap();
        assert_eq!((url.port, url.to_string().as_str()), (9443, "https://[::1]:9443/"));
    }

    #[test]
    fn a_reference_cannot_lead_away_from_the_gateway() {
        let url: GatewayUrl = "https://gateway.test/old/sse".parse().unwrap();
        for (reference, expected) in [
            ("/messages?id=a:b", Some("/messages?id=a:b")),
            ("messages?id=a:b", Some("/old/messages?id=a:b")),
            ("?id=1", Some("/old/sse?id=1")),
            ("https://GATEWAY.test:443/m", Some("/m")),
            ("https://gateway.test:444/m", None),
            ("http://gateway.test/m", None),
            ("//other.test/m", None),
        ] {
            assert_eq!(url.resolve(reference).as_ref().map(PathAndQuery::as_str), expected);
        }
    }
}
