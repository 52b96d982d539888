//! Certificate signing requests. Only the key is used: the authority chooses every name.

use der::{AnyRef, Decode, Encode};
use rcgen::CertificateParams;
use x509_cert::request::CertReqInfo;

use crate::authority::AuthorityError;
use crate::certificate::attribute;
use crate::clock::Timestamp;
use crate::keys::{KeyError, PrivateKey, PublicKey};
use crate::profile;
use crate::signature::Signed;
use crate::signing_ca::{Unsigned, complete};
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
        Self::asking_for(&CertificateParams::default(), key)
    }

    /// Asks a CA for all that a bridge authority needs. Without a name, one is made up.
    pub fn for_bridge_authority(key: &PrivateKey, name: Option<&str>) -> Result<Self, CsrError> {
        let name = name.map_or_else(profile::bridge_authority_name, str::to_owned);
        let mut params = profile::bridge_authority(&name, Timestamp::now());
        (params.serial_number, params.use_authority_key_identifier_extension) = (None, false);
        Self::asking_for(&params, key)
    }

    fn asking_for(params: &CertificateParams, key: &PrivateKey) -> Result<Self, CsrError> {
        let public = key.public_key()?;
        let draft = params.serialize_request(&Unsigned(&public));
        match complete(key, draft.map_err(|_| KeyError::Unsupported)?.der()) {
            Ok(der) => Ok(Self { der, key: public }),
            Err(AuthorityError::Key(error)) => Err(error.into()),
            Err(_) => Err(CsrError::Malformed),
        }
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

    pub(crate) fn common_name(&self) -> Option<String> {
        let content = Signed::from_der(&self.der).ok()?.content;
        attribute(content.decode_as::<CertReqInfo>().ok()?.subject.common_name())
    }

    pub fn to_pem(&self) -> String {
        text::to_pem("CERTIFICATE REQUEST", &self.der)
    }
}

fn spki(content: AnyRef<'_>) -> der::Result<Vec<u8>> {
    content.decode_as::<CertReqInfo>()?.public_key.to_der()
}
