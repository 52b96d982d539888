//! Keys that derive from the data directory's session secret. They are the same after a restart
//! and on every node of a fleet, so what one process hands out, another can check.

use std::sync::Arc;

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce};
use aws_lc_rs::{hkdf, hmac};
use drawbridge_certs::jose::{base64url, from_base64url};
use drawbridge_certs::{Sha256, Timestamp, random_bytes};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Each use names its `purpose`, and what was made for one is worthless for another.
#[derive(Clone)]
pub(crate) struct SessionKeys {
    tags: hmac::Key,
    /// GCM-SIV, since peers decide how many random nonces this long-lived key sees.
    seals: Arc<LessSafeKey>,
}

impl SessionKeys {
    pub(crate) fn new(secret: &[u8]) -> Self {
        const SHORT: &str = "HKDF refuses only outputs of many kilobytes";
        let root = hkdf::Salt::new(hkdf::HKDF_SHA256, b"drawbridge authority").extract(secret);
        let tags = root.expand(&[b"tags"], hmac::HMAC_SHA256).expect(SHORT).into();
        let seals = root.expand(&[b"seals"], &AES_256_GCM_SIV).expect(SHORT).into();
        Self { tags, seals: Arc::new(LessSafeKey::new(seals)) }
    }

    /// A keyed hash. It stands for a secret in the store, where even a short one cannot be searched
    /// for, and comparing two says nothing about either text.
    pub(crate) fn tag(&self, purpose: &str, text: &str) -> Sha256 {
        let parts = [Sha256::of(purpose.as_bytes()).0, Sha256::of(text.as_bytes()).0];
        let mut tag = Sha256::default();
        tag.0.copy_from_slice(hmac::sign(&self.tags, parts.as_flattened()).as_ref());
        tag
    }

    /// Encrypts and authenticates a value, as text that fits a cookie or a URL.
    pub(crate) fn seal(&self, purpose: &str, value: &impl Serialize, expires: Timestamp) -> String {
        let mut bytes = serde_json::to_vec(&(expires, value)).expect("it is plain data");
        let nonce = random_bytes::<NONCE_LEN>();
        self.seals
            .seal_in_place_append_tag(Nonce::from(&nonce), Aad::from(purpose), &mut bytes)
            .expect("GCM-SIV refuses only inputs of many gigabytes");
        base64url(&[&nonce, bytes.as_slice()].concat())
    }

    /// `None` unless it was sealed for this purpose, and has not expired.
    pub(crate) fn open<T: DeserializeOwned>(&self, purpose: &str, sealed: &str) -> Option<T> {
        let mut bytes = from_base64url(sealed)?;
        let (nonce, rest) = bytes.split_first_chunk_mut::<NONCE_LEN>()?;
        let json = self.seals.open_in_place(Nonce::from(&*nonce), Aad::from(purpose), rest).ok()?;
        let (expires, value): (Timestamp, T) = serde_json::from_slice(json).ok()?;
        (Timestamp::now() < expires).then_some(value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seal_opens_only_with_its_secret_for_its_purpose_in_its_time() {
        let keys = SessionKeys::new(b"one");
        let sealed = keys.seal("a", &7, Timestamp::NEVER);
        assert_eq!(SessionKeys::new(b"one").open("a", &sealed), Some(7));
        assert_eq!(SessionKeys::new(b"two").open::<u8>("a", &sealed), None);
        assert_eq!(keys.open::<u8>("b", &sealed), None);
        assert_eq!(keys.open::<u8>("a", &keys.seal("a", &7, Timestamp::now())), None);
        for length in 0..sealed.len() {
            assert_eq!(keys.open::<u8>("a", &sealed[..length]), None);
        }
    }

    #[test]
    fn a_tag_depends_on_secret_purpose_and_text() {
        let tag = |secret, purpose, text| SessionKeys::new(secret).tag(purpose, text);
        assert_eq!(tag(b"one", "a", "b"), tag(b"one", "a", "b"));
        for other in [tag(b"two", "a", "b"), tag(b"one", "ab", ""), tag(b"one", "a", "c")] {
            assert_ne!(tag(b"one", "a", "b"), other);
        }
    }
}
