//! A private key as a JWK, which is how the Cullis SDK keeps its DPoP key.

use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair};
use serde_json::Value;

use super::{KeyError, PrivateKey};
use crate::jose::from_base64url;
use crate::text;

impl PrivateKey {
    /// Reads a P-256 key, bare or under `private_jwk`.
    pub fn parse_jwk(file: &[u8]) -> Result<Self, KeyError> {
        let read = || {
            let json: Value = serde_json::from_str(&text::decode(file).ok()?).ok()?;
            let jwk = json.get("private_jwk").unwrap_or(&json);
            let number = |name: &str| from_base64url(jwk[name].as_str()?);
            // SEC 1, 2.3.3: an uncompressed point.
            let point = [vec![4], number("x")?, number("y")?].concat();
            let algorithm = &ECDSA_P256_SHA256_ASN1_SIGNING;
            let pair =
                EcdsaKeyPair::from_private_key_and_public_key(algorithm, &number("d")?, &point);
            pair.ok()?.to_pkcs8v1().ok()
        };
        Self::parse(read().ok_or(KeyError::Unsupported)?.as_ref())
    }
}
