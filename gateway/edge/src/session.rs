//! Binds an `Mcp-Session-Id` to the agent that opened it and the origin that holds it.
//!
//! The client sees `<origin's id>.<origin tag>.<MAC>`. There is no table, so a session outlives
//! a renewal and a restart, and no peer can fill our memory with sessions.

use std::sync::Arc;

use aws_lc_rs::{constant_time, hmac};
use http::HeaderValue;

use crate::origin::Origin;
use crate::refusal::{Code, Refusal};

const MAC_BYTES: usize = 16;
/// Two dots, and the tag and the MAC in hex.
const SUFFIX_LENGTH: usize = 2 + 2 * (4 + MAC_BYTES);

pub(crate) struct SessionKey(hmac::Key);

impl SessionKey {
    pub(crate) fn new(secret: &[u8]) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, secret))
    }

    /// `owner` is the agent's principal, and empty for an anonymous client.
    pub(crate) fn seal(&self, id: &[u8], origin: &Origin, owner: &[u8]) -> Option<HeaderValue> {
        HeaderValue::from_bytes(&[id, &self.suffix(id, origin, owner)].concat()).ok()
    }

    /// Returns the origin's own id, and that origin. Someone else's session looks like no session
    /// at all, and the 404 makes an MCP client start a new one.
    pub(crate) fn open<'a>(
        &self,
        sealed: &HeaderValue,
        origins: &'a [Arc<Origin>],
        owner: &[u8],
    ) -> Result<(HeaderValue, &'a Arc<Origin>), Refusal> {
        let sealed = sealed.as_bytes();
        let (id, suffix) = sealed.split_at(sealed.len().saturating_sub(SUFFIX_LENGTH));
        let mut tag = [0; 4];
        let tagged =
            suffix.get(1..9).is_some_and(|digits| hex::decode_to_slice(digits, &mut tag).is_ok());
        let origin = origins.iter().filter(|origin| tagged && origin.tag == tag).find(|origin| {
            constant_time::verify_slices_are_equal(suffix, &self.suffix(id, origin, owner)).is_ok()
        });
        let opened = HeaderValue::from_bytes(id).ok().zip(origin);
        opened
            .ok_or_else(|| Refusal::new(Code::SessionUnknown, "this agent has no such MCP session"))
    }

    fn suffix(&self, id: &[u8], origin: &Origin, owner: &[u8]) -> [u8; SUFFIX_LENGTH] {
        let mut mac = hmac::Context::with_key(&self.0);
        for part in [origin.url.as_bytes(), owner, id] {
            mac.update(&(part.len() as u64).to_be_bytes());
            mac.update(part);
        }
        let mut suffix = [b'.'; SUFFIX_LENGTH];
        // Neither can fail: each slice is exactly twice as long as its input.
        let _ = hex::encode_to_slice(origin.tag, &mut suffix[1..9]);
        let _ = hex::encode_to_slice(&mac.sign().as_ref()[..MAC_BYTES], &mut suffix[10..]);
        suffix
    }
}
