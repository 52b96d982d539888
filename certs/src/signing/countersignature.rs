//! The authority's word on when a signature existed: a countersignature (RFC 5652, 11.4).

use der::asn1::{ObjectIdentifier as Oid, OctetString};
use der::{Decode as _, Encode as _};
use x509_cert::attr::Attributes;
use x509_cert::time::Time;

use super::FormatError;
use super::signer_info::{SignerInfo, attribute, message_digest, value_of};
use crate::authority::Authority;
use crate::certificate::Certificate;
use crate::clock::Timestamp;
use crate::digest::Sha256;
use crate::signing_ca::{SigningCa, date_time};

const SIGNING_TIME: Oid = Oid::new_unwrap("1.2.840.113549.1.9.5");
/// RFC 2634, 2.7.
const CONTENT_IDENTIFIER: Oid = Oid::new_unwrap("1.2.840.113549.1.9.16.2.7");

#[derive(Clone, Debug)]
pub struct Countersignature(pub(super) SignerInfo);

/// What a countersignature vouches for.
pub struct Witnessed<'a> {
    /// The work certificate's digest, so that no other certificate of its key can claim the time.
    pub certificate: Sha256,
    /// The digest of the signed bytes. The signature alone would not pin them: under a weak key,
    /// which the signer may have chosen, one signature fits many messages.
    pub message: Sha256,
    pub signature: &'a [u8],
}

impl Countersignature {
    /// By the bridge authority that signs now.
    pub fn new(
        authority: &Authority,
        witnessed: &Witnessed<'_>,
        time: Timestamp,
    ) -> Result<Self, FormatError> {
        Self::by(authority.bridge(), witnessed, time)
    }

    /// It verifies only if `issuer` also signed the work certificate.
    pub fn by(
        issuer: &SigningCa,
        witnessed: &Witnessed<'_>,
        time: Timestamp,
    ) -> Result<Self, FormatError> {
        let signer = issuer.certificate();
        let attributes = witnessed.attributes(signer, time)?;
        let signature = issuer.sign_message(&attributes.to_der()?)?;
        Ok(Self(SignerInfo::new(signer, attributes, &signature)?))
    }

    pub fn from_der(der: &[u8]) -> Result<Self, FormatError> {
        Ok(Self(SignerInfo::from_der(der)?))
    }

    pub fn to_der(&self) -> Result<Vec<u8>, FormatError> {
        Ok(self.0.to_der()?)
    }

    /// The time, if `authority` vouches for exactly this.
    pub fn verify(&self, authority: &Certificate, witnessed: &Witnessed<'_>) -> Option<Timestamp> {
        let identifier = value_of(&self.0.signed, CONTENT_IDENTIFIER)?.value();
        let time = std::str::from_utf8(identifier).ok()?.rsplit(' ').next()?.parse().ok()?;
        let attributes = witnessed.attributes(authority, time).ok()?;
        let signature = self.0.signature.as_bytes();
        let is_genuine =
            authority.public_key().ok()?.has_signed(&attributes.to_der().ok()?, signature);
        (is_genuine && SignerInfo::new(authority, attributes, signature).ok()? == self.0)
            .then_some(time)
    }
}

impl Witnessed<'_> {
    /// `signingTime` has whole seconds. The identifier has the milliseconds too, which put a
    /// signature on the right side of a revocation in the same second.
    fn attributes(&self, signer: &Certificate, time: Timestamp) -> Result<Attributes, FormatError> {
        let identifier = format!("{} {} {time}", self.certificate, self.message);
        Ok(Attributes::try_from([
            message_digest(signer, self.signature)?,
            attribute(SIGNING_TIME, &Time::from(date_time(time)?))?,
            attribute(CONTENT_IDENTIFIER, &OctetString::new(identifier.into_bytes())?)?,
        ])?)
    }
}
