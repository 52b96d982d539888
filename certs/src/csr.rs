//! Certificate signing requests. Only the key is used: the authority chooses every name.

use der::{AnyRef, Decode, Encode};

use crate::keys::{KeyError, PrivateKey, PublicKey};
use crate::signature::Signed;
use crate::text::{self, TextError};

/// A request whose signature proves that its sender holds the key.
pub struct Csr {
    der: Vec<u8>,
    key: PublicKey,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum CsrError {
    #[error(transparent)]
    Text(#[from] TextError),
    #[error(transparent)]
    Key(#[from] KeyError),
    #[error("expected one certificate request (PKCS#10, as PEM or DER), found {0}")]
    Count(usize),
    #[error("the certificate request is malformed")]
    Malformed,
    #[error("the request's signature algorithm is unsupported; sign it with SHA-256 or better")]
    UnsupportedAlgorithm,
    #[error("the request's signature does not match its key")]
    BadSignature,
}

impl Csr {
    pub fn new(key: &PrivateKey) -> Result<Self, CsrError> {
        let request = rcgen::CertificateParams::default().serialize_request(&key.pair);
        let der = request.map_err(|_| KeyError::Unsupported)?.der().to_vec();
        Ok(Self { der, key: key.public_key()? })
    }

    pub fn parse(file: &[u8]) -> Result<Self, CsrError> {
        let objects = text::der_objects(file, "CERTIFICATE REQUEST")?;
        let [der] = <[_; 1]>::try_from(objects).map_err(|all| CsrError::Count(all.len()))?;
        let signed = Signed::from_der(&der).map_err(|_| CsrError::Malformed)?;
        let key = PublicKey::from_spki(&spki(signed.content).map_err(|_| CsrError::Malformed)?)?;
        if !signed.has_supported_algorithm() {
            return Err(CsrError::UnsupportedAlgorithm);
        }
        if !signed.is_signed_by(key.spki()) {
            return Err(CsrError::BadSignature);
        }
        Ok(Self { der, key })
    }

    pub fn public_key(&self) -> &PublicKey {
        &self.key
    }

    pub fn to_pem(&self) -> String {
        text::to_pem("CERTIFICATE REQUEST", &self.der)
    }
}

fn spki(content: AnyRef<'_>) -> der::Result<Vec<u8>> {
    content.decode_as::<x509_cert::request::CertReqInfo>()?.public_key.to_der()
}
