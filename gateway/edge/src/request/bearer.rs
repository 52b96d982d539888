//! Secrets of the gateway's own in a request: found for admission, and kept from every origin.

use drawbridge_certs::{SecretDigest, SecretKind};
use http::header::{self, HeaderMap, HeaderName, HeaderValue};

use super::Refusal;
use crate::code::Code;

const API_KEY: HeaderName = HeaderName::from_static("x-api-key");
/// A login's is set by the edge's host. The console's comes too, since browsers send a host's
/// cookies to all of its ports.
const OWN_COOKIES: [&[u8]; 2] = [b"drawbridge_console", b"drawbridge_login"];

/// The agent key that a request presents, if it presents one.
pub(crate) fn agent_key(headers: &HeaderMap) -> Option<Result<SecretDigest, Refusal>> {
    let texts = |name| headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
    let bearers = texts(header::AUTHORIZATION).filter_map(|value| {
        value
            .split_once(' ')
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
            .map(|(_, key)| key.trim())
    });
    let mut keys =
        bearers.chain(texts(API_KEY)).filter(|key| key.starts_with(SecretKind::AgentKey.prefix()));
    let first = keys.next()?;
    let digest = SecretKind::AgentKey.digest(first).filter(|_| keys.all(|other| other == first));
    Some(digest.ok_or_else(unknown_key))
}

pub(crate) fn unknown_key() -> Refusal {
    Refusal::new(Code::CertificateUnknown, "the agent key is not known")
}

/// Runs on every route, whether or not it accepts keys.
pub(crate) fn strip_from_request(headers: &mut HeaderMap) {
    let is_secret = |value: &HeaderValue| {
        SecretKind::ALL.iter().any(|kind| contains(value.as_bytes(), kind.prefix().as_bytes()))
    };
    for name in [header::AUTHORIZATION, API_KEY] {
        if headers.get_all(&name).iter().any(is_secret) {
            headers.remove(name);
        }
    }
    if headers.get_all(header::COOKIE).iter().any(|value| has_own_cookie(value.as_bytes())) {
        let crumbs = headers
            .get_all(header::COOKIE)
            .iter()
            .flat_map(|value| value.as_bytes().split(|byte| *byte == b';'));
        let kept: Vec<_> =
            crumbs.filter(|crumb| !has_own_cookie(crumb)).map(<[u8]>::trim_ascii).collect();
        match HeaderValue::from_bytes(&kept.join(&b"; "[..])) {
            Ok(rest) if !rest.is_empty() => headers.insert(header::COOKIE, rest),
            _ => headers.remove(header::COOKIE),
        };
    }
}

/// An origin must not plant a console session either.
pub(crate) fn strip_from_response(headers: &mut HeaderMap) {
    let is_ours = |value: &&HeaderValue| has_own_cookie(value.as_bytes());
    if headers.get_all(header::SET_COOKIE).iter().any(|value| is_ours(&value)) {
        let kept: Vec<_> = headers
            .get_all(header::SET_COOKIE)
            .iter()
            .filter(|value| !is_ours(value))
            .cloned()
            .collect();
        headers.remove(header::SET_COOKIE);
        headers.extend(kept.into_iter().map(|value| (header::SET_COOKIE, value)));
    }
}

fn has_own_cookie(text: &[u8]) -> bool {
    OWN_COOKIES.iter().any(|name| contains(text, name))
}

fn contains(text: &[u8], part: &[u8]) -> bool {
    text.windows(part.len()).any(|window| window == part)
}
