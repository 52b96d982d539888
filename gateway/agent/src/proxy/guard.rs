//! Who may use the proxy, and for what. Whoever gets through acts with the agent's certificate.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::str::FromStr;

use drawbridge_certs::text::quoted;
use http::request::Parts;
use http::uri::Authority;
use http::{HeaderValue, Method, StatusCode, header};
use percent_encoding::percent_decode_str;

use crate::error::Refusal;

/// These give a key or a secret the agent's standing, and that could then leave the machine.
const MINTING: [&[&str]; 5] = [
    &["v1", "registry"],
    &["v1", "enrollment-tokens"],
    &["v1", "signing", "certificates"],
    &["enrol"],
    &["api", "v1", "machine", "vault", "public-key"],
];

/// An address that other machines cannot reach.
#[derive(Clone, Copy, Debug)]
pub struct Loopback(pub(super) SocketAddr);

impl FromStr for Loopback {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let port = text.strip_prefix("localhost:").unwrap_or(text).parse::<u16>();
        match port.map(|port| (Ipv4Addr::LOCALHOST, port).into()).or(text.parse::<SocketAddr>()) {
            Ok(address) if address.ip().is_loopback() => Ok(Self(address)),
            Ok(_) => Err("anyone who reaches this port acts as the agent, so it must be a \
                          loopback address like 127.0.0.1:8080"
                .to_owned()),
            Err(_) => Err(format!("{} is not an address like 127.0.0.1:8080", quoted(text))),
        }
    }
}

pub(super) fn check(request: &Parts) -> Result<(), Refusal> {
    let forbidden = |code, cause| Err(Refusal::new(StatusCode::FORBIDDEN, code, cause));
    let values = |name| request.headers.get_all(name).iter().map(HeaderValue::as_bytes);
    // A page that has rebound its own name to this address still sends that name.
    let host = match values("host").collect::<Vec<_>>()[..] {
        [host] if request.uri.authority().is_none() && is_loopback(host) => host,
        _ => return forbidden("host_denied", "address this proxy as localhost or 127.0.0.1"),
    };
    // Browsers send no Origin when they load an image or follow a link, but do name the site.
    if values("origin").any(|origin| origin.strip_prefix(b"http://") != Some(host))
        || values("sec-fetch-site").any(|site| !matches!(site, b"same-origin" | b"none"))
    {
        return forbidden("origin_denied", "web pages may not use the agent's certificate");
    }
    if request.method == Method::CONNECT || is_websocket(request.headers.get(header::UPGRADE)) {
        let cause = "this proxy carries no tunnels or WebSockets";
        return Err(Refusal::new(StatusCode::NOT_IMPLEMENTED, "method_denied", cause));
    }
    if !is_forwardable(request.uri.path()) {
        return forbidden("path_denied", "this proxy does not forward to that path");
    }
    Ok(())
}

fn is_loopback(host: &[u8]) -> bool {
    Authority::try_from(host).is_ok_and(|authority| {
        let name = authority.host();
        let address = name.trim_matches(['[', ']']).parse::<IpAddr>();
        !host.contains(&b'@')
            && (name.eq_ignore_ascii_case("localhost") || address.is_ok_and(|ip| ip.is_loopback()))
    })
}

fn is_websocket(upgrade: Option<&HeaderValue>) -> bool {
    upgrade.is_some_and(|protocol| protocol.as_bytes().eq_ignore_ascii_case(b"websocket"))
}

/// Reads the path in every way that the gateway might.
pub(crate) fn is_forwardable(path: &str) -> bool {
    let decoded = percent_decode_str(path).decode_utf8_lossy().to_ascii_lowercase();
    let segments = decoded.split(['/', '\\']).filter_map(|segment| segment.split(';').next());
    let segments: Vec<_> = segments.filter(|segment| !matches!(*segment, "" | ".")).collect();
    path.starts_with('/')
        && !segments.contains(&"..")
        && !MINTING.iter().any(|prefix| segments.starts_with(prefix))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_addresses_are_taken() {
        for good in ["8080", "localhost:0", "127.0.0.2:1", "[::1]:80"] {
            assert!(good.parse::<Loopback>().is_ok(), "{good}");
        }
        for bad in ["0.0.0.0:80", "[::]:80", "192.0.2.1:80", "example.com:80", "localhost", ""] {
            assert!(bad.parse::<Loopback>().is_err(), "{bad}");
        }
    }

    #[test]
    fn no_spelling_reaches_the_endpoints_that_mint_credentials() {
        for path in ["/v1/registry/x", "//v1/./%72egistry", "/a/../v1/registry", "/V1;a/registry"] {
            assert!(!is_forwardable(path), "{path}");
        }
        for path in ["/enrol", "/v1/signing/certificates", "/api/v1/machine/vault/public-key"] {
            assert!(!is_forwardable(path), "{path}");
        }
        assert!(is_forwardable("/enrolment") && is_forwardable("/v1/signing/status"));
        assert!(is_forwardable("/v1/llm/chat") && is_forwardable("/mcp/v1/registry"));
    }
}
