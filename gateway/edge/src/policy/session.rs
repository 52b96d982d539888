//! Binds an `Mcp-Session-Id` to the agent that opened it and the origin that holds it.
//!
//! The client sees `<origin's id>.<origin tag>.<MAC>`. There is no table, so a session outlives
//! a renewal and a restart, and no peer can fill our memory with sessions.

use aws_lc_rs::{constant_time, hmac};
use drawbridge_certs::Sha256;
use http::HeaderValue;

use crate::code::Code;
use crate::request::Refusal;

const MAC_BYTES: usize = 16;
/// Two dots, and the tag and the MAC in hex.
const SUFFIX_LENGTH: usize = 2 + 2 * (4 + MAC_BYTES);

pub(crate) struct SessionKey(hmac::Key);

impl SessionKey {
    pub(crate) fn new(secret: &[u8]) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, secret))
    }

    pub(crate) fn seal(&self, id: &[u8], origin: Sha256, owner: Sha256) -> Option<HeaderValue> {
        HeaderValue::from_bytes(&[id, &self.suffix(id, origin, owner)].concat()).ok()
    }

    /// Returns the origin's own id, and which origin that is. Someone else's session looks like no
    /// session at all, and the 404 makes an MCP client start a new one.
    pub(crate) fn open(
        &self,
        sealed: &HeaderValue,
        origins: &[Sha256],
        owner: Sha256,
    ) -> Result<(HeaderValue, usize), Refusal> {
        let sealed = sealed.as_bytes();
        let (id, suffix) = sealed.split_at(sealed.len().saturating_sub(SUFFIX_LENGTH));
        let mut tag = [0; 4];
        let tagged =
            suffix.get(1..9).is_some_and(|digits| hex::decode_to_slice(digits, &mut tag).is_ok());
        let origin = origins.iter().position(|&origin| {
            tagged
                && origin.0.starts_with(&tag)
                && constant_time::verify_slices_are_equal(suffix, &self.suffix(id, origin, owner))
                    .is_ok()
        });
        let opened = HeaderValue::from_bytes(id).ok().zip(origin);
        opened.ok_or_else(unknown_session)
    }

    fn suffix(&self, id: &[u8], origin: Sha256, owner: Sha256) -> [u8; SUFFIX_LENGTH] {
        let mut mac = hmac::Context::with_key(&self.0);
        for part in [&origin.0[..], &owner.0, id] {
            mac.update(&(part.len() as u64).to_be_bytes());
            mac.update(part);
        }
        let mut suffix = [b'.'; SUFFIX_LENGTH];
        // Neither can fail: each slice is exactly twice as long as its input.
        let _ = hex::encode_to_slice(&origin.0[..4], &mut suffix[1..9]);
        let _ = hex::encode_to_slice(&mac.sign().as_ref()[..MAC_BYTES], &mut suffix[10..]);
        suffix
    }
}

pub(super) fn unknown_session() -> Refusal {
    Refusal::new(Code::SessionUnknown, "this agent has no such MCP session")
}
