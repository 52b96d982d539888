//! Paths between a route and its origin: forward in a request, and back wherever the origin names
//! its own address or path to the client.

use http::Uri;
use http::header::{self, HeaderMap, HeaderValue};
use url::{Position, Url};

use crate::request::path;

#[derive(Clone)]
pub(super) struct Mapping {
    /// The route's path, and the origin's in its place. `None` if requests keep their path.
    pub(super) paths: Option<(String, String)>,
    /// The hosts and ports by which the origin may call itself.
    pub(super) names: Vec<String>,
}

impl Mapping {
    /// The origin's target for a request whose path the route covers.
    pub(super) fn forward(&self, uri: &Uri) -> Option<Uri> {
        let Some((ours, theirs)) = &self.paths else { return Some(uri.clone()) };
        let path = match uri.path().strip_prefix(ours.trim_end_matches('/'))? {
            _ if uri.path() == ours => theirs.clone(),
            rest => format!("{}{rest}", theirs.trim_end_matches('/')),
        };
        uri.query().map_or(path.clone(), |query| format!("{path}?{query}")).parse().ok()
    }

    /// The client's path for one of the origin's. `None` if the route does not lead there.
    pub(super) fn back(&self, path: &str) -> Option<String> {
        let Some((ours, theirs)) = &self.paths else { return Some(path.to_owned()) };
        let prefix = theirs.trim_end_matches('/');
        match path.strip_prefix(prefix) {
            _ if path == theirs => Some(ours.clone()),
            Some(rest) if path::covers(prefix, path) => {
                Some(format!("{}{rest}", ours.trim_end_matches('/')))
            }
            _ => None,
        }
    }

    /// A reference in the answer to `target`, as a URL of the origin. `None` if it leads elsewhere.
    pub(super) fn resolve(&self, reference: &str, target: &Uri, client_host: &str) -> Option<Url> {
        let url =
            Url::parse(&format!("https://{client_host}{target}")).ok()?.join(reference).ok()?;
        let bare =
            |name: &str| name.trim_end_matches(":80").trim_end_matches(":443").to_ascii_lowercase();
        let authority = bare(&url[Position::BeforeUsername..Position::AfterPort]);
        let mut names = self.names.iter().map(String::as_str).chain([client_host]);
        (matches!(url.scheme(), "http" | "https") && names.any(|name| bare(name) == authority))
            .then_some(url)
    }

    pub(super) fn rewrite_headers(
        &self,
        headers: &mut HeaderMap,
        target: &Uri,
        client_host: &HeaderValue,
    ) {
        for (name, value) in headers.iter_mut() {
            if !matches!(
                *name,
                header::LOCATION | header::CONTENT_LOCATION | header::LINK | header::SET_COOKIE
            ) {
                continue;
            }
            let (Ok(text), Ok(host)) = (value.to_str(), client_host.to_str()) else { continue };
            let url = |reference: &str| {
                self.for_client(reference, target, host).unwrap_or_else(|| reference.to_owned())
            };
            let rewritten = match *name {
                header::LINK => {
                    let link = |part: &str| match part.split_once('>') {
                        Some((reference, rest)) => format!("{}>{rest}", url(reference)),
                        None => part.to_owned(),
                    };
                    text.split('<').map(link).collect::<Vec<_>>().join("<")
                }
                header::SET_COOKIE => self.cookie(text),
                _ => url(text),
            };
            if let Ok(rewritten) = HeaderValue::try_from(rewritten) {
                *value = rewritten;
            }
        }
    }

    fn for_client(&self, reference: &str, target: &Uri, client_host: &str) -> Option<String> {
        let url = self.resolve(reference, target, client_host)?;
        let (path, rest) = (self.back(url.path()), &url[Position::AfterPath..]);
        if reference.starts_with("//") || Url::parse(reference).is_ok() {
            Some(format!("https://{client_host}{}{rest}", path.as_deref().unwrap_or(url.path())))
        } else {
            // A path that begins with two slashes would be read as a host.
            path.filter(|path| self.paths.is_some() && !path.starts_with("//"))
                .map(|path| path + rest)
        }
    }

    fn cookie(&self, text: &str) -> String {
        let attribute = |(index, part): (usize, &str)| match part.split_once('=') {
            Some((name, path)) if index > 0 && name.trim().eq_ignore_ascii_case("path") => {
                format!("{name}={}", self.back(path).as_deref().unwrap_or(path))
            }
            _ => part.to_owned(),
        };
        text.split(';').enumerate().map(attribute).collect::<Vec<_>>().join(";")
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 500, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn a_request_stays_under_the_origins_path_and_maps_back(
            ours in "/|(/[ab]{1,2}){1,2}", theirs in "(/[ab]{1,2}){1,2}/?", rest in "(/[ab]{1,2}){0,2}",
        ) {
            let asked = if rest.is_empty() { ours.clone() } else { format!("{}{rest}", ours.trim_end_matches('/')) };
            let mapping = Mapping { paths: Some((ours, theirs.clone())), names: Vec::new() };
            let sent = mapping.forward(&format!("{asked}?q=1").parse().unwrap()).unwrap();
            prop_assert!(path::covers(theirs.trim_end_matches('/'), sent.path()));
            prop_assert_eq!(sent.query(), Some("q=1"));
            prop_assert_eq!(mapping.back(sent.path()), Some(asked));
        }
    }
}
