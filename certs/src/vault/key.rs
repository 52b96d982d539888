//! RSA keys: OAEP to wrap a data key and PSS to sign, both over SHA-256.

use std::fmt;
use std::str::FromStr;

use aws_lc_rs::encoding::AsDer as _;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::{
    KeyPair, KeySize, OAEP_SHA256_MGF1SHA256, OaepPrivateDecryptingKey, OaepPublicEncryptingKey,
    PrivateDecryptingKey, PublicEncryptingKey,
};
use aws_lc_rs::signature::{
    KeyPair as _, RSA_PSS_2048_8192_SHA256, RSA_PSS_SHA256, RsaPssSaltLength,
    RsaPublicKeyComponents,
};
use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use zeroize::Zeroizing;

use super::{KeyId, Secret, VaultError};
use crate::{KeyError, KeyFamily, PrivateKey, PublicKey, Sha256, text};

/// The private key of an agent or an operator. It never reaches the gateway.
pub struct VaultKey {
    pair: KeyPair,
    public: VaultPublicKey,
}

/// Written as PEM.
#[derive(Clone, Debug)]
pub struct VaultPublicKey(PublicKey);

/// The sizes that we generate. Any from 2048 to 8192 bits is accepted from outside.
#[derive(Clone, Copy, Debug, Default)]
pub enum KeyBits {
    Rsa2048,
    #[default]
    Rsa3072,
    Rsa4096,
}

/// Bytes that are written in standard, padded Base64.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Base64(pub Vec<u8>);

impl VaultKey {
    pub fn generate(bits: KeyBits) -> Result<Self, VaultError> {
        let size = match bits {
            KeyBits::Rsa2048 => KeySize::Rsa2048,
            KeyBits::Rsa3072 => KeySize::Rsa3072,
            KeyBits::Rsa4096 => KeySize::Rsa4096,
        };
        Self::new(KeyPair::generate(size)?)
    }

    /// Reads PKCS#8 or PKCS#1, as PEM or DER.
    pub fn parse(file: &[u8]) -> Result<Self, VaultError> {
        let der =
            Zeroizing::new(PrivateKey::parse(file).map_err(explain)?.der().secret_der().to_vec());
        let pair = KeyPair::from_pkcs8(&der).or_else(|_| KeyPair::from_der(&der));
        Self::new(pair.map_err(|_| VaultError::NotRsa)?)
    }

    pub fn to_pem(&self) -> Result<Zeroizing<String>, VaultError> {
        Ok(text::to_pem("PRIVATE KEY", self.pair.as_der()?.as_ref()).into())
    }

    pub fn public(&self) -> &VaultPublicKey {
        &self.public
    }

    pub fn sign(&self, message: &[u8]) -> Result<Base64, VaultError> {
        let mut signature = vec![0; self.pair.public_modulus_len()];
        self.pair.sign(&RSA_PSS_SHA256, &SystemRandom::new(), message, &mut signature)?;
        Ok(Base64(signature))
    }

    pub(super) fn decrypt(&self, ciphertext: &[u8]) -> Option<Secret> {
        let key = PrivateDecryptingKey::from_pkcs8(self.pair.as_der().ok()?.as_ref()).ok()?;
        let key = OaepPrivateDecryptingKey::new(key).ok()?;
        let mut buffer = Zeroizing::new(vec![0; key.min_output_size()]);
        let plaintext = key.decrypt(&OAEP_SHA256_MGF1SHA256, ciphertext, &mut buffer, None).ok()?;
        Some(plaintext.to_vec().into())
    }

    fn new(pair: KeyPair) -> Result<Self, VaultError> {
        let public = VaultPublicKey::parse(pair.public_key().as_der()?.as_ref())?;
        Ok(Self { pair, public })
    }
}

impl VaultPublicKey {
    /// Reads a `SubjectPublicKeyInfo`, as PEM or DER.
    pub fn parse(file: &[u8]) -> Result<Self, VaultError> {
        let key = Self(PublicKey::parse(file).map_err(explain)?);
        if key.0.family() != KeyFamily::Rsa {
            return Err(VaultError::NotRsa);
        }
        // AWS-LC refuses what is no RSA key at all, such as an exponent of one.
        key.encrypting().map(|_| key)
    }

    /// The SHA-256 of the DER `SubjectPublicKeyInfo`.
    pub fn fingerprint(&self) -> Sha256 {
        self.0.fingerprint()
    }

    pub fn default_id(&self) -> KeyId {
        KeyId::of(self.fingerprint())
    }

    /// The salt is 32 bytes, or the longest, which is what many libraries' examples use.
    pub fn has_signed(&self, message: &[u8], signature: &Base64) -> bool {
        let Some((n, e)) = self.0.rsa_components() else { return false };
        [RsaPssSaltLength::Digest, RsaPssSaltLength::Max].into_iter().any(|salt| {
            let scheme = RSA_PSS_2048_8192_SHA256.copy_with_pss_salt_length(salt);
            RsaPublicKeyComponents { n, e }.verify(&scheme, message, &signature.0).is_ok()
        })
    }

    /// The length of all that is encrypted to this key.
    pub fn ciphertext_bytes(&self) -> usize {
        self.0.rsa_components().map_or(0, |(modulus, _)| modulus.len())
    }

    pub(super) fn encrypt(&self, plaintext: &[u8]) -> Result<Base64, VaultError> {
        let key = OaepPublicEncryptingKey::new(self.encrypting()?)?;
        let mut buffer = vec![0; key.ciphertext_size()];
        Ok(Base64(key.encrypt(&OAEP_SHA256_MGF1SHA256, plaintext, &mut buffer, None)?.to_vec()))
    }

    fn encrypting(&self) -> Result<PublicEncryptingKey, VaultError> {
        PublicEncryptingKey::from_der(self.0.spki()).map_err(|_| VaultError::NotRsa)
    }
}

impl PartialEq for VaultPublicKey {
    fn eq(&self, other: &Self) -> bool {
        self.0.spki() == other.0.spki()
    }
}

impl FromStr for VaultPublicKey {
    type Err = VaultError;

    fn from_str(pem: &str) -> Result<Self, VaultError> {
        Self::parse(pem.as_bytes())
    }
}

impl fmt::Display for VaultPublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.to_pem())
    }
}

impl FromStr for KeyBits {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "2048" => Ok(Self::Rsa2048),
            "3072" => Ok(Self::Rsa3072),
            "4096" => Ok(Self::Rsa4096),
            _ => Err("choose 2048, 3072 or 4096"),
        }
    }
}

impl FromStr for Base64 {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        STANDARD.decode(text).map(Self).map_err(|_| "expected standard Base64 with padding")
    }
}

impl fmt::Display for Base64 {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&STANDARD.encode(&self.0))
    }
}

crate::serde_as_text!(VaultPublicKey, Base64);

impl From<aws_lc_rs::error::Unspecified> for VaultError {
    fn from(_: aws_lc_rs::error::Unspecified) -> Self {
        Self::Library
    }
}

/// The general message suggests kinds of key that the vault does not take.
fn explain(error: KeyError) -> VaultError {
    match error {
        KeyError::Unsupported => VaultError::NotRsa,
        other => other.into(),
    }
}
