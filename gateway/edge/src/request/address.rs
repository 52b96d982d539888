//! Where an origin is.

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use drawbridge_certs::text::quoted;
use http::Uri;
use http::uri::Authority;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum OriginAddress {
    Http(Authority),
    Https(Authority),
    Unix(PathBuf),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OriginUrl {
    pub address: OriginAddress,
    /// It replaces the route's own. Without one, requests keep theirs.
    pub path: Option<String>,
}

impl OriginAddress {
    /// Reads a URL that may have a path, as people copy it from an MCP server's banner.
    pub fn parse_with_path(url: &str) -> Result<(Self, String), String> {
        if let Some(path) =
            url.strip_prefix("unix:").map(|path| path.strip_prefix("//").unwrap_or(path))
            && !path.is_empty()
        {
            return Ok((Self::Unix(path.into()), "/".to_owned()));
        }
        // Not echoed, since it may hold a password.
        if url.contains('@') {
            return Err("an origin's URL cannot hold a user name or password".to_owned());
        }
        let invalid = || {
            format!(
                "{} is not an origin like http://127.0.0.1:3000, https://host or unix:/path",
                quoted(url)
            )
        };
        let uri = url.trim().parse::<Uri>().map_err(|_| invalid())?;
        let has_valid_port = |authority: &&Authority| {
            !authority.host().is_empty()
                && (authority.as_str() == authority.host()
                    || authority.port_u16().is_some_and(|port| port > 0))
        };
        let address = match (uri.scheme_str(), uri.authority().filter(has_valid_port), uri.query())
        {
            (Some("http"), Some(authority), None) => Self::Http(authority.clone()),
            (Some("https"), Some(authority), None) => Self::Https(authority.clone()),
            _ => return Err(invalid()),
        };
        Ok((address, uri.path().to_owned()))
    }

    /// Makes a relative socket path start at `directory`.
    pub fn anchor(&mut self, directory: &Path) {
        if let Self::Unix(path) = self {
            *path = directory.join(&*path);
        }
    }

    /// The `Host` that the origin expects.
    pub(crate) fn authority(&self) -> &str {
        match self {
            Self::Http(authority) | Self::Https(authority) => authority.as_str(),
            Self::Unix(_) => "localhost",
        }
    }
}

impl FromStr for OriginAddress {
    type Err = String;

    fn from_str(url: &str) -> Result<Self, String> {
        match Self::parse_with_path(url)? {
            (address, path) if path == "/" => Ok(address),
            (address, _) => {
                Err(format!("an origin takes no path, since requests keep theirs; write {address}"))
            }
        }
    }
}

impl fmt::Display for OriginAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Http(authority) => write!(f, "http://{authority}"),
            Self::Https(authority) => write!(f, "https://{authority}"),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

impl From<OriginAddress> for OriginUrl {
    fn from(address: OriginAddress) -> Self {
        Self { address, path: None }
    }
}

impl FromStr for OriginUrl {
    type Err = String;

    fn from_str(url: &str) -> Result<Self, String> {
        let (address, path) = OriginAddress::parse_with_path(url)?;
        super::path::normalise(&path)
            .map_err(|cause| format!("the path of the origin {address} is refused: {cause}"))?;
        Ok(Self { address, path: (path != "/").then_some(path) })
    }
}

impl fmt::Display for OriginUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.address, self.path.as_deref().unwrap_or_default())
    }
}

drawbridge_certs::serde_as_text!(OriginUrl);
