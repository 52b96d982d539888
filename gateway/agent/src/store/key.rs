//! All that is asked of a private key.

use std::fmt;
use std::sync::Arc;

use drawbridge_certs::jose::Jws;
use drawbridge_certs::{Csr, KeyError, KeyFamily, PrivateKey, PublicKey, TokenUri};
use rustls::sign::{Signer, SigningKey};
use rustls::{SignatureAlgorithm, SignatureScheme};
use serde_json::{Map, Value};

use crate::error::Error;

pub trait Key: Send + Sync {
    fn public(&self) -> Result<PublicKey, Error>;

    /// As X.509 signs: ECDSA in DER.
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error>;

    fn sign_jws(&self, header: Map<String, Value>, claims: &Value) -> Result<String, Error>;

    fn csr(&self) -> Result<Csr, Error>;

    fn tls_signer(&self) -> Result<Arc<dyn SigningKey>, Error>;

    /// False for a key that its owner has named in a token. A renewal certifies that one again.
    fn is_replaceable(&self) -> bool {
        true
    }
}

/// Has a token sign each handshake.
#[derive(Clone)]
struct TokenSigner {
    key: Arc<PrivateKey>,
    scheme: SignatureScheme,
    algorithm: SignatureAlgorithm,
}

impl Key for PrivateKey {
    fn public(&self) -> Result<PublicKey, Error> {
        Ok(self.public_key()?)
    }

    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        Ok(Self::sign(self, message)?)
    }

    fn sign_jws(&self, header: Map<String, Value>, claims: &Value) -> Result<String, Error> {
        Ok(Jws::sign(self, header, claims)?)
    }

    fn csr(&self) -> Result<Csr, Error> {
        Ok(Csr::new(self)?)
    }

    fn tls_signer(&self) -> Result<Arc<dyn SigningKey>, Error> {
        if self.token().is_none() {
            let provider = rustls::crypto::aws_lc_rs::default_provider().key_provider;
            return Ok(provider.load_private_key(self.der())?);
        }
        let (scheme, algorithm) = match self.public_key()?.family() {
            KeyFamily::Ed25519 => (SignatureScheme::ED25519, SignatureAlgorithm::ED25519),
            KeyFamily::P256 => (SignatureScheme::ECDSA_NISTP256_SHA256, SignatureAlgorithm::ECDSA),
            KeyFamily::P384 => (SignatureScheme::ECDSA_NISTP384_SHA384, SignatureAlgorithm::ECDSA),
            KeyFamily::Rsa => (SignatureScheme::RSA_PSS_SHA256, SignatureAlgorithm::RSA),
            KeyFamily::MlDsa => return Err(KeyError::Unsupported.into()),
        };
        let key = Arc::new(Self::parse(self.to_pem().as_bytes())?);
        Ok(Arc::new(TokenSigner { key, scheme, algorithm }))
    }

    fn is_replaceable(&self) -> bool {
        self.token().is_none_or(TokenUri::is_disposable)
    }
}

impl SigningKey for TokenSigner {
    fn choose_scheme(&self, offered: &[SignatureScheme]) -> Option<Box<dyn Signer>> {
        offered.contains(&self.scheme).then(|| Box::new(self.clone()) as _)
    }

    fn algorithm(&self) -> SignatureAlgorithm {
        self.algorithm
    }
}

impl Signer for TokenSigner {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rustls::Error> {
        self.key.sign_handshake(message).map_err(|error| rustls::Error::General(error.to_string()))
    }

    fn scheme(&self) -> SignatureScheme {
        self.scheme
    }
}

impl fmt::Debug for TokenSigner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TokenSigner").finish_non_exhaustive()
    }
}
