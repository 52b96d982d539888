//! JSON Web Keys and compact JSON Web Signatures (RFC 7515, 7517, 7518, 7638, 8037).

use aws_lc_rs::signature::{self as lc, RsaPublicKeyComponents, UnparsedPublicKey};
use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use rcgen::PublicKeyData as _;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::digest::Sha256;
use crate::keys::{KeyError, KeyFamily, PrivateKey, PublicKey};

/// Far above a token that carries two ML-DSA certificates.
const MAX_COMPACT_BYTES: usize = 48 << 10;

/// A public key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Members", into = "Members")]
pub struct Jwk(Material);

/// A parsed token. Nothing in it is vouched for until [`Self::verify`] has passed.
pub struct Jws<'a> {
    signed: &'a str,
    algorithm: String,
    header: Vec<u8>,
    claims: Vec<u8>,
    signature: Vec<u8>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum JoseError {
    #[error("it is not a compact JWS")]
    Malformed,
    #[error("its header or claims lack a field, or have one of the wrong type")]
    Fields,
    #[error("it has a critical header that is not understood")]
    Critical,
    #[error("its algorithm does not belong to the key")]
    Algorithm,
    #[error("its signature does not verify")]
    BadSignature,
    #[error("the JWK holds a private key")]
    PrivateJwk,
    #[error(transparent)]
    Signing(KeyError),
    #[error("the key is not a well-formed P-256, P-384, Ed25519 or RSA (2048 to 8192 bits) key")]
    UnsupportedKey,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Material {
    /// Both coordinates.
    P256(Vec<u8>),
    P384(Vec<u8>),
    Ed25519(Vec<u8>),
    Rsa {
        n: Vec<u8>,
        e: Vec<u8>,
    },
}

/// In alphabetical order, which makes its JSON the input of a thumbprint.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Members {
    #[serde(skip_serializing_if = "Option::is_none")]
    crv: Option<String>,
    #[serde(skip_serializing)]
    d: Option<serde::de::IgnoredAny>,
    #[serde(skip_serializing_if = "Option::is_none")]
    e: Option<String>,
    kty: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    n: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    x: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    y: Option<String>,
}

pub fn base64url(bytes: &[u8]) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

/// Padding is tolerated, since shell recipes often leave it on.
pub fn from_base64url(text: &str) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(text.trim_end_matches('=')).ok()
}

impl Jwk {
    pub fn of(key: &PublicKey) -> Result<Self, JoseError> {
        let point = || key.raw().get(1..).unwrap_or_default().to_vec();
        Self::checked(match key.family() {
            KeyFamily::P256 => Material::P256(point()),
            KeyFamily::P384 => Material::P384(point()),
            KeyFamily::Ed25519 => Material::Ed25519(key.raw().to_vec()),
            KeyFamily::Rsa => {
                let (n, e) = key.rsa_components().ok_or(JoseError::UnsupportedKey)?;
                Material::Rsa { n: n.to_vec(), e: e.to_vec() }
            }
            KeyFamily::MlDsa => return Err(JoseError::UnsupportedKey),
        })
    }

    /// The reverse of [`Self::of`], for the keys that we sign with: Ed25519 and P-256.
    pub fn public_key(&self) -> Result<PublicKey, JoseError> {
        struct Point(&'static rcgen::SignatureAlgorithm, Vec<u8>);
        impl rcgen::PublicKeyData for Point {
            fn der_bytes(&self) -> &[u8] {
                &self.1
            }

            fn algorithm(&self) -> &'static rcgen::SignatureAlgorithm {
                self.0
            }
        }
        let point = match &self.0 {
            Material::Ed25519(key) => Point(&rcgen::PKCS_ED25519, key.clone()),
            Material::P256(xy) => Point(&rcgen::PKCS_ECDSA_P256_SHA256, [&[4], &xy[..]].concat()),
            Material::P384(_) | Material::Rsa { .. } => return Err(JoseError::UnsupportedKey),
        };
        PublicKey::from_spki(&point.subject_public_key_info())
            .map_err(|_| JoseError::UnsupportedKey)
    }

    pub fn family(&self) -> KeyFamily {
        match self.0 {
            Material::P256(_) => KeyFamily::P256,
            Material::P384(_) => KeyFamily::P384,
            Material::Ed25519(_) => KeyFamily::Ed25519,
            Material::Rsa { .. } => KeyFamily::Rsa,
        }
    }

    /// RFC 7638. On the wire it is written with [`base64url`].
    pub fn thumbprint(&self) -> Sha256 {
        Sha256::of(json!(self).to_string().as_bytes())
    }

    /// The key decides which algorithms are possible. The name only chooses among those.
    pub fn verify(
        &self,
        algorithm: &str,
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), JoseError> {
        let on_curve = |curve, point: &[u8]| {
            UnparsedPublicKey::new(curve, [&[4], point].concat()).verify(message, signature)
        };
        match (&self.0, algorithm) {
            (Material::P256(point), "ES256") => on_curve(&lc::ECDSA_P256_SHA256_FIXED, point),
            (Material::P384(point), "ES384") => on_curve(&lc::ECDSA_P384_SHA384_FIXED, point),
            (Material::Ed25519(key), "EdDSA" | "Ed25519") => {
                UnparsedPublicKey::new(&lc::ED25519, key).verify(message, signature)
            }
            (Material::Rsa { n, e }, _) => {
                let padding = match algorithm {
                    "RS256" => &lc::RSA_PKCS1_2048_8192_SHA256,
                    "RS384" => &lc::RSA_PKCS1_2048_8192_SHA384,
                    "RS512" => &lc::RSA_PKCS1_2048_8192_SHA512,
                    "PS256" => &lc::RSA_PSS_2048_8192_SHA256,
                    "PS384" => &lc::RSA_PSS_2048_8192_SHA384,
                    "PS512" => &lc::RSA_PSS_2048_8192_SHA512,
                    _ => return Err(JoseError::Algorithm),
                };
                RsaPublicKeyComponents { n, e }.verify(padding, message, signature)
            }
            _ => return Err(JoseError::Algorithm),
        }
        .map_err(|_| JoseError::BadSignature)
    }

    fn checked(material: Material) -> Result<Self, JoseError> {
        let is_sized = match &material {
            Material::P256(point) => point.len() == 64,
            Material::P384(point) => point.len() == 96,
            Material::Ed25519(key) => key.len() == 32,
            Material::Rsa { n, e } => (256..=1024).contains(&n.len()) && (1..=8).contains(&e.len()),
        };
        if is_sized { Ok(Self(material)) } else { Err(JoseError::UnsupportedKey) }
    }
}

impl TryFrom<Members> for Jwk {
    type Error = JoseError;

    fn try_from(members: Members) -> Result<Self, JoseError> {
        if members.d.is_some() {
            return Err(JoseError::PrivateJwk);
        }
        let bytes = |member: &Option<String>| {
            member.as_deref().and_then(from_base64url).ok_or(JoseError::UnsupportedKey)
        };
        let point = || match (bytes(&members.x)?, bytes(&members.y)?) {
            (x, y) if x.len() == y.len() => Ok([x, y].concat()),
            _ => Err(JoseError::UnsupportedKey),
        };
        Self::checked(match (members.kty.as_str(), members.crv.as_deref()) {
            ("EC", Some("P-256")) => Material::P256(point()?),
            ("EC", Some("P-384")) => Material::P384(point()?),
            ("OKP", Some("Ed25519")) => Material::Ed25519(bytes(&members.x)?),
            ("RSA", _) => {
                let n = bytes(&members.n)?.into_iter().skip_while(|byte| *byte == 0).collect();
                Material::Rsa { n, e: bytes(&members.e)? }
            }
            _ => return Err(JoseError::UnsupportedKey),
        })
    }
}

impl From<Jwk> for Members {
    fn from(Jwk(material): Jwk) -> Self {
        let text = |bytes: &[u8]| Some(base64url(bytes));
        let of_type = |kty: &str, crv: Option<&str>| Self {
            kty: kty.to_owned(),
            crv: crv.map(str::to_owned),
            ..Self::default()
        };
        let on_curve = |crv, point: &[u8]| {
            let (x, y) = point.split_at(point.len() / 2);
            Self { x: text(x), y: text(y), ..of_type("EC", Some(crv)) }
        };
        match material {
            Material::P256(point) => on_curve("P-256", &point),
            Material::P384(point) => on_curve("P-384", &point),
            Material::Ed25519(key) => Self { x: text(&key), ..of_type("OKP", Some("Ed25519")) },
            Material::Rsa { n, e } => Self { n: text(&n), e: text(&e), ..of_type("RSA", None) },
        }
    }
}

impl<'a> Jws<'a> {
    pub fn parse(compact: &'a str) -> Result<Self, JoseError> {
        #[derive(Deserialize)]
        struct Header {
            alg: String,
            crit: Option<serde::de::IgnoredAny>,
        }
        // Strictly, so that one token has one spelling.
        let decode = |part: &str| URL_SAFE_NO_PAD.decode(part).map_err(|_| JoseError::Malformed);
        let parts = compact.rsplit_once('.').filter(|_| compact.len() <= MAX_COMPACT_BYTES);
        let (signed, signature) = parts.ok_or(JoseError::Malformed)?;
        let (header, claims) = signed.split_once('.').ok_or(JoseError::Malformed)?;
        let header = decode(header)?;
        let Header { alg, crit } =
            serde_json::from_slice(&header).map_err(|_| JoseError::Malformed)?;
        if crit.is_some() {
            return Err(JoseError::Critical);
        }
        Ok(Self {
            signed,
            algorithm: alg,
            header,
            claims: decode(claims)?,
            signature: decode(signature)?,
        })
    }

    pub fn header<T: DeserializeOwned>(&self) -> Result<T, JoseError> {
        serde_json::from_slice(&self.header).map_err(|_| JoseError::Fields)
    }

    /// For choosing a key, and nothing else.
    pub fn unverified_claims<T: DeserializeOwned>(&self) -> Result<T, JoseError> {
        serde_json::from_slice(&self.claims).map_err(|_| JoseError::Fields)
    }

    /// The header and the claims as they were sent.
    pub fn signed_part(&self) -> &str {
        self.signed
    }

    /// Returns the claims if `key` signed them.
    pub fn verify<T: DeserializeOwned>(&self, key: &Jwk) -> Result<T, JoseError> {
        key.verify(&self.algorithm, self.signed.as_bytes(), &self.signature)?;
        self.unverified_claims()
    }

    /// Signs with a P-256 or Ed25519 key, and sets `alg` in the header to match.
    pub fn sign(
        key: &PrivateKey,
        mut header: serde_json::Map<String, serde_json::Value>,
        claims: &serde_json::Value,
    ) -> Result<String, JoseError> {
        let is_p256 = match key.public_key().map(|public| public.family()) {
            Ok(KeyFamily::P256) => true,
            Ok(KeyFamily::Ed25519) => false,
            _ => return Err(JoseError::UnsupportedKey),
        };
        header.insert("alg".to_owned(), json!(if is_p256 { "ES256" } else { "EdDSA" }));
        Self::compose(&json!(header), claims, |signed| {
            key.sign_fixed(signed).map_err(JoseError::Signing)
        })
    }

    pub(crate) fn compose<E>(
        header: &serde_json::Value,
        claims: &serde_json::Value,
        sign: impl FnOnce(&[u8]) -> Result<Vec<u8>, E>,
    ) -> Result<String, E> {
        let signed = [header, claims].map(|part| base64url(part.to_string().as_bytes())).join(".");
        Ok(format!("{signed}.{}", base64url(&sign(signed.as_bytes())?)))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;
    use crate::KeyType;

    fn key(key_type: KeyType) -> (PrivateKey, Jwk) {
        let key = PrivateKey::generate(key_type).unwrap();
        let jwk = Jwk::of(&key.public_key().unwrap()).unwrap();
        (key, jwk)
    }

    #[test]
    fn a_token_verifies_under_its_own_key_and_algorithm_only() {
        for (key_type, other_type) in
            [(KeyType::P256, KeyType::Ed25519), (KeyType::Ed25519, KeyType::P256)]
        {
            let (private, jwk) = key(key_type);
            let token =
                Jws::sign(&private, serde_json::Map::new(), &json!({ "sub": "a" })).unwrap();
            let verify = |token: &str, jwk: &Jwk| Jws::parse(token)?.verify::<Value>(jwk);
            let reread = serde_json::from_value(json!(jwk)).unwrap();
            assert_eq!(verify(&token, &reread), Ok(json!({ "sub": "a" })));
            assert_eq!(verify(&token, &key(key_type).1), Err(JoseError::BadSignature));
            assert_eq!(verify(&token, &key(other_type).1), Err(JoseError::Algorithm));
            let unsigned = format!("{}.{}.", base64url(br#"{"alg":"none"}"#), base64url(b"{}"));
            assert_eq!(verify(&unsigned, &jwk), Err(JoseError::Algorithm));
        }
    }

    #[test]
    fn a_thumbprint_covers_the_required_members_in_order() {
        let x = base64url(&[7; 32]);
        let jwk: Jwk =
            serde_json::from_value(json!({ "x": x, "kid": "k", "kty": "OKP", "crv": "Ed25519" }))
                .unwrap();
        let canonical = format!(r#"{{"crv":"Ed25519","kty":"OKP","x":"{x}"}}"#);
        assert_eq!(jwk.thumbprint(), Sha256::of(canonical.as_bytes()));
        let private = json!({ "x": x, "d": x, "kty": "OKP", "crv": "Ed25519" });
        assert!(serde_json::from_value::<Jwk>(private).is_err());
    }
}
