//! Binds a session of the 2024-11-05 transport to its agent.
//!
//! That transport names a session by the URL to which its messages are posted, and the session
//! lasts as long as its stream. While a stream is open, its path and all under it take only the URLs that were
//! given to the agent that posts. In a fleet a message may reach a node that has no such stream, so
//! there the client gets the URL encrypted, and nobody learns the origin's own id.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::hmac;
use dashmap::DashMap;
use drawbridge_certs::jose::{base64url, from_base64url};
use drawbridge_certs::{Sha256, random_bytes};
use http::Uri;
use percent_encoding::percent_decode_str;

use super::session::unknown_session;
use crate::request::{Refusal, path};

/// Starts the value of an encrypted query.
const MARK: &str = "=drawbridge~sealed~";
/// More segments than any endpoint has.
const MAX_DEPTH: usize = 16;

pub(crate) struct LegacySessions {
    key: Option<LessSafeKey>,
    /// By [`endpoint`] and by [`session`]: how many open streams name it, and the origin's URL.
    open: DashMap<Sha256, (usize, Uri)>,
    /// Spares other requests the look-up while there is none.
    streams: AtomicUsize,
}

/// Where a stream's messages go.
pub(crate) struct Endpoint<'a> {
    /// The path to which the client is to post.
    pub(crate) path: &'a str,
    /// The origin's own URL.
    pub(crate) target: &'a Uri,
    pub(crate) origin: Sha256,
    pub(crate) owner: Sha256,
}

/// It is kept for as long as its stream is open.
pub(crate) struct OpenEndpoint(Arc<LegacySessions>, [Sha256; 2]);

impl LegacySessions {
    pub(crate) fn new(secret: &[u8]) -> Self {
        let key = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), b"legacy session");
        let key = UnboundKey::new(&AES_256_GCM_SIV, key.as_ref()).ok().map(LessSafeKey::new);
        Self { key, open: DashMap::new(), streams: AtomicUsize::new(0) }
    }

    /// The URL for the client, with the origin's own query.
    pub(crate) fn bind(self: &Arc<Self>, at: &Endpoint<'_>) -> (String, OpenEndpoint) {
        let Endpoint { path, target, origin, owner } = *at;
        let query = target.query();
        let keys = [endpoint(path, query.is_some(), origin), session(path, query, origin, owner)];
        for key in keys {
            self.open.entry(key).or_insert_with(|| (0, target.clone())).0 += 1;
        }
        self.streams.fetch_add(1, Ordering::Relaxed);
        let url = query.map_or_else(|| path.to_owned(), |query| format!("{path}?{query}"));
        (url, OpenEndpoint(Arc::clone(self), keys))
    }

    /// The URL for the client, with all of the origin's encrypted in its query.
    pub(crate) fn seal(&self, at: &Endpoint<'_>) -> Option<String> {
        let (nonce, mut sealed) = (random_bytes::<NONCE_LEN>(), at.target.to_string().into_bytes());
        // The path is sealed in, or the URL could be posted to a route with fewer rules.
        let context = Aad::from(session(at.path, None, at.origin, at.owner).0);
        self.key
            .as_ref()?
            .seal_in_place_append_tag(Nonce::from(&nonce), context, &mut sealed)
            .ok()?;
        // The origin's name for it is kept, for clients that look for one.
        let name = at.target.query().and_then(|query| query.split(['=', '&']).next());
        let token = base64url(&[&nonce[..], &sealed].concat());
        Some(format!("{}?{}{MARK}{token}", at.path, name.unwrap_or("session")))
    }

    /// For a POST into a session: the origin's own URL, and which of `origins` that is.
    pub(super) fn find(
        &self,
        uri: &Uri,
        origins: &[Sha256],
        owner: Sha256,
    ) -> Result<Option<(Uri, usize)>, Refusal> {
        let (path, query) = (uri.path(), uri.query());
        let token = query
            .filter(|query| query.contains('~'))
            .and_then(|query| Some(query.split_once(MARK)?.1));
        let is_endpoint = |origin: &Sha256| {
            // A server may mount its endpoint as a prefix.
            let parents = path.match_indices('/').take(MAX_DEPTH).map(|(end, _)| &path[..end]);
            let is_open =
                |path, has_query| self.open.contains_key(&endpoint(path, has_query, *origin));
            parents
                .chain([path])
                .any(|path| is_open(path, false) || (query.is_some() && is_open(path, true)))
        };
        if token.is_none()
            && (self.streams.load(Ordering::Relaxed) == 0 || !origins.iter().any(is_endpoint))
        {
            return Ok(None);
        }
        let target = |origin| match token {
            Some(token) => self.unseal(token, session(path, None, origin, owner)),
            None => self.open.get(&session(path, query, origin, owner)).map(|it| it.1.clone()),
        };
        let found =
            origins.iter().enumerate().find_map(|(index, origin)| Some((target(*origin)?, index)));
        found.map(Some).ok_or_else(unknown_session)
    }

    fn unseal(&self, token: &str, context: Sha256) -> Option<Uri> {
        let mut token = from_base64url(token.split('&').next()?)?;
        let (nonce, sealed) = token.split_first_chunk_mut::<NONCE_LEN>()?;
        let target =
            self.key.as_ref()?.open_in_place(Nonce::from(&*nonce), Aad::from(context.0), sealed);
        Uri::try_from(&*target.ok()?).ok()
    }
}

impl Drop for OpenEndpoint {
    fn drop(&mut self) {
        self.0.streams.fetch_sub(1, Ordering::Relaxed);
        for key in &self.1 {
            self.0.open.remove_if_mut(key, |_, (streams, _)| {
                *streams -= 1;
                *streams == 0
            });
        }
    }
}

/// Every spelling of the path that a lenient origin would take for it.
fn endpoint(path: &str, has_query: bool, origin: Sha256) -> Sha256 {
    let path = path::fold(path);
    Sha256::of_parts(&[path.trim_end_matches('/').as_bytes(), &[has_query.into()], &origin.0])
}

/// Clients differ in what they escape. The origin is sent its own spelling.
fn session(path: &str, query: Option<&str>, origin: Sha256, owner: Sha256) -> Sha256 {
    let query: Vec<_> = percent_decode_str(query.unwrap_or_default()).collect();
    Sha256::of_parts(&[path.as_bytes(), &query, &origin.0, &owner.0])
}
