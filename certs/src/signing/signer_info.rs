//! The `SignerInfo` of RFC 5652, 5.3: the shape of both a signature and its countersignature.

use aws_lc_rs::digest;
use der::asn1::{ObjectIdentifier as Oid, OctetString, SetOfVec};
use der::{Any, Decode as _, EncodeValue, Sequence, Tagged};
use x509_cert::attr::{Attribute, Attributes};
use x509_cert::name::Name;
use x509_cert::serial_number::SerialNumber;
use x509_cert::spki::{AlgorithmIdentifierOwned as Algorithm, SubjectPublicKeyInfoRef};

use super::FormatError;
use crate::certificate::Certificate;
use crate::keys::KeyFamily;

const MESSAGE_DIGEST: Oid = Oid::new_unwrap("1.2.840.113549.1.9.4");
const SHA256: Oid = Oid::new_unwrap("2.16.840.1.101.3.4.2.1");
const SHA384: Oid = Oid::new_unwrap("2.16.840.1.101.3.4.2.2");
const SHA512: Oid = Oid::new_unwrap("2.16.840.1.101.3.4.2.3");
const ECDSA_SHA256: Oid = Oid::new_unwrap("1.2.840.10045.4.3.2");
const ECDSA_SHA384: Oid = Oid::new_unwrap("1.2.840.10045.4.3.3");

#[derive(Clone, Debug, PartialEq, Eq, Sequence)]
pub(super) struct SignerInfo {
    version: u8,
    signer: IssuerAndSerial,
    pub(super) digest: Algorithm,
    #[asn1(context_specific = "0", tag_mode = "IMPLICIT", constructed = "true")]
    pub(super) signed: Attributes,
    algorithm: Algorithm,
    pub(super) signature: OctetString,
    #[asn1(context_specific = "1", tag_mode = "IMPLICIT", constructed = "true", optional = "true")]
    pub(super) unsigned: Option<Attributes>,
}

#[derive(Clone, Debug, PartialEq, Eq, Sequence)]
struct IssuerAndSerial {
    issuer: Name,
    serial: SerialNumber,
}

/// The algorithms follow from the signer's key, so a signature has no say in them.
struct Suite {
    hash: &'static digest::Algorithm,
    digest: Oid,
    signature: Algorithm,
}

impl SignerInfo {
    pub(super) fn new(
        signer: &Certificate,
        attributes: Attributes,
        signature: &[u8],
    ) -> Result<Self, FormatError> {
        let suite = Suite::of(signer)?;
        Ok(Self {
            version: 1,
            signer: IssuerAndSerial {
                issuer: signer.issuer().clone(),
                serial: SerialNumber::new(signer.serial().significant_bytes())?,
            },
            digest: Algorithm { oid: suite.digest, parameters: None },
            signed: attributes,
            algorithm: suite.signature,
            signature: OctetString::new(signature)?,
            unsigned: None,
        })
    }
}

impl Suite {
    /// Ed25519 and ML-DSA go with SHA-512, and are named as their keys are (RFC 8419, RFC 9882).
    fn of(signer: &Certificate) -> Result<Self, FormatError> {
        let of_key = SubjectPublicKeyInfoRef::from_der(signer.spki())?.algorithm.oid;
        let (hash, digest, oid, parameters) = match signer.public_key()?.family() {
            KeyFamily::Ed25519 | KeyFamily::MlDsa => (&digest::SHA512, SHA512, of_key, None),
            KeyFamily::P256 => (&digest::SHA256, SHA256, ECDSA_SHA256, None),
            KeyFamily::P384 => (&digest::SHA384, SHA384, ECDSA_SHA384, None),
            KeyFamily::Rsa => (&digest::SHA256, SHA256, of_key, Some(Any::null())),
        };
        Ok(Self { hash, digest, signature: Algorithm { oid, parameters } })
    }
}

pub(super) fn attribute(oid: Oid, value: &(impl Tagged + EncodeValue)) -> der::Result<Attribute> {
    Ok(Attribute { oid, values: SetOfVec::try_from([Any::encode_from(value)?])? })
}

pub(super) fn message_digest(
    signer: &Certificate,
    content: &[u8],
) -> Result<Attribute, FormatError> {
    let digest = digest::digest(Suite::of(signer)?.hash, content);
    Ok(attribute(MESSAGE_DIGEST, &OctetString::new(digest.as_ref())?)?)
}

pub(super) fn value_of(attributes: &Attributes, oid: Oid) -> Option<&Any> {
    attributes.iter().find(|attribute| attribute.oid == oid)?.values.iter().next()
}
