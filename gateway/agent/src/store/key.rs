//! All that is asked of a private key.

use std::sync::Arc;

use drawbridge_certs::jose::Jws;
use drawbridge_certs::{Csr, PrivateKey, PublicKey};
use rustls::sign::SigningKey;
use serde_json::{Map, Value};

use crate::error::Error;

pub trait Key: Send + Sync {
    fn public(&self) -> Result<PublicKey, Error>;

    /// As X.509 signs: ECDSA in DER.
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error>;

    fn sign_jws(&self, header: Map<String, Value>, claims: &Value) -> Result<String, Error>;

    fn csr(&self) -> Result<Csr, Error>;

    fn tls_signer(&self) -> Result<Arc<dyn SigningKey>, Error>;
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
        Ok(rustls::crypto::aws_lc_rs::default_provider()
            .key_provider
            .load_private_key(self.der())?)
    }
}
