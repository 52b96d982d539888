//! Binds a session of the 2024-11-05 transport to its agent.
//!
//! That transport names a session by the URL to which its messages are posted. The client gets that
//! URL sealed, so nobody learns the origin's own id, and any node of a fleet can open it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::hmac;
use dashmap::DashMap;
use drawbridge_certs::jose::{base64url, from_base64url};
use drawbridge_certs::{Sha256, random_bytes};
use http::Uri;

use super::session::unknown_session;
use crate::request::{Refusal, path};

/// Starts the value of a sealed query.
const MARK: &str = "=drawbridge.";

pub(crate) struct LegacySessions {
    key: Option<LessSafeKey>,
    /// Where the streams that are open here take their messages, and how many streams do.
    endpoints: DashMap<Sha256, usize>,
    /// Their sum, which spares other requests the look-up.
    streams: AtomicUsize,
}

/// While it lives, nobody reaches the stream's endpoint without a sealed URL.
pub(crate) struct OpenEndpoint(Arc<LegacySessions>, Sha256);

impl LegacySessions {
    pub(crate) fn new(secret: &[u8]) -> Self {
        let key = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), b"legacy session");
        let key = UnboundKey::new(&AES_256_GCM_SIV, key.as_ref()).ok().map(LessSafeKey::new);
        Self { key, endpoints: DashMap::new(), streams: AtomicUsize::new(0) }
    }

    /// The URL for the client. `path` is where it is to post, and `target` is the origin's own URL.
    pub(crate) fn seal(
        self: &Arc<Self>,
        path: &str,
        target: &Uri,
        origin: Sha256,
        owner: Sha256,
    ) -> Option<(String, OpenEndpoint)> {
        let (nonce, mut sealed) = (random_bytes::<NONCE_LEN>(), target.to_string().into_bytes());
        let context = context(path, origin, owner);
        self.key
            .as_ref()?
            .seal_in_place_append_tag(Nonce::from(&nonce), context, &mut sealed)
            .ok()?;
        // The origin's name for it is kept, for clients that look for one.
        let name = target.query().and_then(|query| query.split(['=', '&']).next());
        let token = base64url(&[&nonce[..], &sealed].concat());
        let endpoint = endpoint(path, target.query().is_some());
        *self.endpoints.entry(endpoint).or_default() += 1;
        self.streams.fetch_add(1, Ordering::Relaxed);
        let url = format!("{path}?{}{MARK}{token}", name.unwrap_or("session"));
        Some((url, OpenEndpoint(Arc::clone(self), endpoint)))
    }

    /// For a POST to a sealed URL: the origin's own URL, and which of `origins` that is.
    pub(super) fn open(
        &self,
        uri: &Uri,
        origins: &[Sha256],
        owner: Sha256,
    ) -> Result<Option<(Uri, usize)>, Refusal> {
        let Some((_, token)) = uri.query().and_then(|query| query.split_once(MARK)) else {
            let is_open = |has_query| self.endpoints.contains_key(&endpoint(uri.path(), has_query));
            let is_endpoint = self.streams.load(Ordering::Relaxed) > 0
                && (is_open(false) || (uri.query().is_some() && is_open(true)));
            return if is_endpoint { Err(unknown_session()) } else { Ok(None) };
        };
        let token = from_base64url(token.split('&').next().unwrap_or(token)).unwrap_or_default();
        let open = |(index, origin): (usize, &Sha256)| {
            let (nonce, sealed) = token.split_first_chunk::<NONCE_LEN>()?;
            let (mut sealed, context) = (sealed.to_vec(), context(uri.path(), *origin, owner));
            let target =
                self.key.as_ref()?.open_in_place(Nonce::from(nonce), context, &mut sealed).ok()?;
            Some((Uri::try_from(&*target).ok()?, index))
        };
        origins.iter().enumerate().find_map(open).map(Some).ok_or_else(unknown_session)
    }
}

impl Drop for OpenEndpoint {
    fn drop(&mut self) {
        self.0.streams.fetch_sub(1, Ordering::Relaxed);
        self.0.endpoints.remove_if_mut(&self.1, |_, streams| {
            *streams -= 1;
            *streams == 0
        });
    }
}

/// The path is sealed in, or the URL could be posted to a route with fewer rules.
fn context(path: &str, origin: Sha256, owner: Sha256) -> Aad<[u8; 32]> {
    Aad::from(Sha256::of_parts(&[path.as_bytes(), &origin.0, &owner.0]).0)
}

fn endpoint(path: &str, has_query: bool) -> Sha256 {
    Sha256::of_parts(&[path::fold(path).trim_end_matches('/').as_bytes(), &[has_query.into()]])
}
