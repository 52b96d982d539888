//! Every value in etcd is encrypted, and bound to its fleet and its key.

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::hkdf::{HKDF_SHA256, Salt};
use drawbridge_certs::random_bytes;

use super::Problem;

/// The first byte of a value. It covers the layout of what is inside too.
const FORMAT: u8 = 1;

/// GCM-SIV (RFC 8452), because a fleet draws more random nonces under one key than GCM allows.
pub(super) struct Seal {
    key: LessSafeKey,
    fleet: String,
}

impl Seal {
    pub(super) fn new(secret: &[u8], fleet: &str) -> Self {
        let extracted = Salt::new(HKDF_SHA256, b"drawbridge fleet").extract(secret);
        let info = [b"seal ", fleet.as_bytes()];
        let key =
            extracted.expand(&info, &AES_256_GCM_SIV).expect("one key is within HKDF's limit");
        Self { key: LessSafeKey::new(UnboundKey::from(key)), fleet: fleet.to_owned() }
    }

    pub(super) fn close(&self, name: &str, mut content: Vec<u8>) -> Vec<u8> {
        let nonce = random_bytes::<NONCE_LEN>();
        let (unique, bound) = (Nonce::assume_unique_for_key(nonce), self.binding(name));
        let sealed = self.key.seal_in_place_append_tag(unique, bound, &mut content);
        sealed.expect("a value is far below the cipher's limit of 64 GiB");
        [&[FORMAT][..], &nonce, &content].concat()
    }

    pub(super) fn open(&self, name: &str, sealed: &[u8]) -> Result<Vec<u8>, Problem> {
        let foreign = || Problem::Foreign(name.to_owned());
        let (nonce, content) = match sealed.split_first() {
            Some((&FORMAT, rest)) => rest.split_first_chunk().ok_or_else(foreign)?,
            // Text that someone put there starts with a printable byte.
            Some((2..b'\t', _)) => return Err(Problem::Newer(name.to_owned())),
            _ => return Err(foreign()),
        };
        let (nonce, mut content) = (Nonce::assume_unique_for_key(*nonce), content.to_vec());
        let opened = self.key.open_in_place(nonce, self.binding(name), &mut content);
        let length = opened.map_err(|_| foreign())?.len();
        content.truncate(length);
        Ok(content)
    }

    fn binding(&self, name: &str) -> Aad<String> {
        Aad::from(format!("{FORMAT} {} {name}", self.fleet))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_opens_only_unchanged_and_with_its_secret_fleet_and_name() {
        let seal = Seal::new(b"secret", "a");
        let sealed = seal.close("log/1", b"content".to_vec());
        assert_eq!(seal.open("log/1", &sealed).unwrap(), b"content");
        assert!(seal.open("log/2", &sealed).is_err());
        assert!(Seal::new(b"secret", "b").open("log/1", &sealed).is_err());
        assert!(Seal::new(b"other", "a").open("log/1", &sealed).is_err());
        for at in 0..sealed.len() {
            let mut altered = sealed.clone();
            altered[at] ^= 2;
            assert!(seal.open("log/1", &altered).is_err(), "byte {at}");
            assert!(seal.open("log/1", &sealed[..at]).is_err(), "{at} bytes");
        }
    }
}
