//! A public key as AAuth conveys it: a JWK that names its one algorithm.

use serde::Deserialize as _;
use serde_json::{Value, json};

use super::{Dialect, Fault, SignatureError};
use crate::digest::Sha256;
use crate::jose::{JoseError, Jwk, base64url};
use crate::keys::KeyFamily;
use crate::signature::ecdsa_from_der;

pub const ALGORITHMS: [&str; 2] = [ED25519, ES256];
pub(super) const EDDSA: &str = "EdDSA";
const ED25519: &str = "Ed25519";
const ES256: &str = "ES256";

#[derive(Clone, Debug)]
pub struct Key {
    jwk: Jwk,
    algorithm: &'static str,
    /// How its holder wrote it.
    pub(super) spelling: Dialect,
}

impl Key {
    /// For a key whose algorithm needs no stating, such as one of our own.
    pub fn of(jwk: Jwk) -> Result<Self, SignatureError> {
        let algorithm = match jwk.family() {
            KeyFamily::Ed25519 => ED25519,
            KeyFamily::P256 => ES256,
            _ => return Err(unsupported("the key is neither Ed25519 nor P-256")),
        };
        Ok(Self { jwk, algorithm, spelling: Dialect::Current })
    }

    /// `stated` is the JWK's `alg`.
    pub fn stated(
        jwk: Jwk,
        stated: Option<&str>,
        dialect: Dialect,
    ) -> Result<Self, SignatureError> {
        let key = Self::of(jwk)?;
        match (stated, dialect) {
            (Some(stated), _) if stated == key.algorithm => Ok(key),
            (Some(stated), _) if ALGORITHMS.contains(&stated) => {
                Err(Fault::InvalidKey.because("the key's alg disagrees with its kty and crv"))
            }
            (_, Dialect::Legacy) if stated.is_none_or(|name| key.is_for(name, dialect)) => {
                Ok(Self { spelling: dialect, ..key })
            }
            _ => Err(unsupported("the key's alg must be Ed25519 or ES256")),
        }
    }

    pub fn from_json(jwk: &Value, dialect: Dialect) -> Result<Self, SignatureError> {
        let stated = jwk["alg"].as_str();
        match Jwk::deserialize(jwk) {
            Ok(parsed) => Self::stated(parsed, stated, dialect),
            Err(_) if jwk.get("d").is_some() => {
                Err(Fault::InvalidKey.because(JoseError::PrivateJwk.to_string()))
            }
            Err(_) if stated.is_some_and(|name| name != EDDSA && !ALGORITHMS.contains(&name)) => {
                Err(unsupported("the key's alg must be Ed25519 or ES256"))
            }
            Err(_) => Err(Fault::InvalidKey.because("the key is not a well-formed public JWK")),
        }
    }

    pub fn jwk(&self) -> &Jwk {
        &self.jwk
    }

    pub fn thumbprint(&self) -> Sha256 {
        self.jwk.thumbprint()
    }

    /// The thumbprint as it is written, which is the `kid` of every key that we publish.
    pub fn id(&self) -> String {
        base64url(&self.thumbprint().0)
    }

    pub fn to_json(&self) -> Value {
        let mut jwk = json!(self.jwk);
        jwk["alg"] = json!(self.algorithm);
        jwk
    }

    /// As a member of a key set.
    pub fn published(&self) -> Value {
        let mut jwk = self.to_json();
        (jwk["kid"], jwk["use"]) = (json!(self.id()), json!("sig"));
        jwk
    }

    pub(super) fn algorithm(&self) -> &'static str {
        self.algorithm
    }

    pub(super) fn is_p256(&self) -> bool {
        self.algorithm == ES256
    }

    pub(super) fn is_for(&self, algorithm: &str, dialect: Dialect) -> bool {
        algorithm == self.algorithm
            || (dialect == Dialect::Legacy && algorithm == EDDSA && !self.is_p256())
    }

    /// Python's `aauth` writes ES256 in DER.
    pub(super) fn has_signed(&self, message: &[u8], signature: &[u8]) -> bool {
        let fixed = self.is_p256().then(|| ecdsa_from_der(signature, 32)).flatten();
        self.jwk.verify(self.algorithm, message, fixed.as_deref().unwrap_or(signature)).is_ok()
    }
}

pub(super) fn unsupported(detail: &'static str) -> SignatureError {
    Fault::UnsupportedAlgorithm.because(detail)
}
