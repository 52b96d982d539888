//! Detached CMS signatures (RFC 5652), as git stores them.
//!
//! One shape is written, and only that is read: a signature is taken apart, built again and
//! compared. So nothing unsigned can be added to one, to give a signed commit a second id. Only a
//! P-256 authority leaves a way to that: its countersignature has a twin, like any in ECDSA.

use der::asn1::{ObjectIdentifier as Oid, SetOfVec};
use der::{Any, Decode as _, Encode as _, Sequence};
use x509_cert::attr::Attributes;

use super::signer_info::{SignerInfo, attribute, message_digest, value_of};
use super::{Countersignature, Evidence, FormatError};
use crate::certificate::Certificate;
use crate::text;

/// Five times a signature in which every key is ML-DSA.
pub const MAX_SIGNATURE_BYTES: usize = 128 << 10;

/// git tells an X.509 signature by this label.
const LABEL: &str = "SIGNED MESSAGE";
const DATA: Oid = Oid::new_unwrap("1.2.840.113549.1.7.1");
const SIGNED_DATA: Oid = Oid::new_unwrap("1.2.840.113549.1.7.2");
const CONTENT_TYPE: Oid = Oid::new_unwrap("1.2.840.113549.1.9.3");
const COUNTERSIGNATURE: Oid = Oid::new_unwrap("1.2.840.113549.1.9.6");

pub struct Detached {
    pub(super) evidence: Evidence,
    signed: Attributes,
}

#[derive(Sequence)]
struct ContentInfo {
    kind: Oid,
    #[asn1(context_specific = "0", tag_mode = "EXPLICIT")]
    content: SignedData,
}

#[derive(Sequence)]
struct SignedData {
    version: u8,
    digests: SetOfVec<Any>,
    content: AbsentContent,
    #[asn1(context_specific = "0", tag_mode = "IMPLICIT", constructed = "true")]
    certificates: SetOfVec<Any>,
    signers: SetOfVec<Any>,
}

#[derive(Sequence)]
struct AbsentContent {
    kind: Oid,
}

impl Detached {
    /// The bytes that the work key signs. They hold no time, which is not the signer's to state.
    pub fn message(work: &Certificate, content: &[u8]) -> Result<Vec<u8>, FormatError> {
        Ok(attributes(work, content)?.to_der()?)
    }

    pub fn new(evidence: Evidence, content: &[u8]) -> Result<Self, FormatError> {
        Ok(Self { signed: attributes(&evidence.work, content)?, evidence })
    }

    /// Whether the text is meant as a CMS signature, and not as one of PGP or SSH.
    pub fn is_labelled(armoured: &[u8]) -> bool {
        armoured.starts_with(format!("-----BEGIN {LABEL}-----").as_bytes())
    }

    pub fn from_pem(armoured: &[u8]) -> Result<Self, FormatError> {
        let foreign = || FormatError::Shape("the signature is not in the form that was written");
        let block = Some(armoured).filter(|text| text.len() <= MAX_SIGNATURE_BYTES);
        let block = block.and_then(|text| pem::parse(text).ok()).ok_or_else(foreign)?;
        let data = ContentInfo::from_der(block.contents())?.content;
        let ([first, second], [signer]) = (data.certificates.as_slice(), data.signers.as_slice())
        else {
            return Err(foreign());
        };
        let read = |any: &Any| Ok::<_, FormatError>(Certificate::from_der(&any.to_der()?)?);
        let (first, second) = (read(first)?, read(second)?);
        let (work, authority) = if first.is_ca() { (second, first) } else { (first, second) };
        let SignerInfo { signed, signature, unsigned, .. } = signer.decode_as()?;
        let counter = unsigned.as_ref().and_then(|unsigned| value_of(unsigned, COUNTERSIGNATURE));
        let countersignature = counter.map(Any::decode_as).transpose()?.map(Countersignature);
        let signature = signature.as_bytes().to_vec();
        let this =
            Self { evidence: Evidence { work, authority, signature, countersignature }, signed };
        if this.to_pem()?.as_bytes() == armoured { Ok(this) } else { Err(foreign()) }
    }

    pub fn to_pem(&self) -> Result<String, FormatError> {
        let Evidence { work, authority, signature, countersignature } = &self.evidence;
        let mut signer = SignerInfo::new(work, self.signed.clone(), signature)?;
        if let Some(Countersignature(counter)) = countersignature {
            signer.unsigned = Some([attribute(COUNTERSIGNATURE, counter)?].try_into()?);
        }
        let content = SignedData {
            version: 1,
            digests: [Any::encode_from(&signer.digest)?].try_into()?,
            content: AbsentContent { kind: DATA },
            certificates: [Any::from_der(work.der())?, Any::from_der(authority.der())?]
                .try_into()?,
            signers: [Any::encode_from(&signer)?].try_into()?,
        };
        Ok(text::to_pem(LABEL, &ContentInfo { kind: SIGNED_DATA, content }.to_der()?))
    }

    /// The signed bytes, if they are about this content.
    pub(super) fn message_about(&self, content: &[u8]) -> Option<Vec<u8>> {
        let expected = attributes(&self.evidence.work, content).ok()?;
        expected.to_der().ok().filter(|_| expected == self.signed)
    }
}

fn attributes(work: &Certificate, content: &[u8]) -> Result<Attributes, FormatError> {
    Ok([attribute(CONTENT_TYPE, &DATA)?, message_digest(work, content)?].try_into()?)
}
