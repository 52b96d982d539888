//! Checks the signature on a CSR, a CRL or a CA certificate, with webpki's algorithms.

use der::asn1::{BitStringRef, UintRef};
use der::{AnyRef, Decode, Encode, Sequence};
use rustls_pki_types::{SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer};

/// The outer shape that certificates, CSRs and CRLs share. The signed part is kept as it was
/// encoded, since encoding it again need not give the same bytes.
#[derive(Sequence)]
pub(crate) struct Signed<'a> {
    pub(crate) content: AnyRef<'a>,
    algorithm: AnyRef<'a>,
    signature: BitStringRef<'a>,
}

impl Signed<'_> {
    pub(crate) fn has_supported_algorithm(&self) -> bool {
        self.algorithms().next().is_some()
    }

    pub(crate) fn is_signed_by(&self, spki: &[u8]) -> bool {
        let (Ok(message), Some(signature)) = (self.content.to_der(), self.signature.as_bytes())
        else {
            return false;
        };
        self.algorithms().any(|algorithm| verifies(spki, algorithm, &message, signature))
    }

    fn algorithms(&self) -> impl Iterator<Item = &'static dyn SignatureVerificationAlgorithm> {
        let all = webpki::ALL_VERIFICATION_ALGS.iter().copied();
        all.filter(|known| known.signature_alg_id().as_ref() == self.algorithm.value())
    }
}

pub(crate) fn is_signed_by(der: &[u8], spki: &[u8]) -> bool {
    Signed::from_der(der).is_ok_and(|signed| signed.is_signed_by(spki))
}

/// webpki refuses an algorithm that does not belong to the key's type.
pub(crate) fn verifies(
    spki: &[u8],
    algorithm: &dyn SignatureVerificationAlgorithm,
    message: &[u8],
    signature: &[u8],
) -> bool {
    webpki::RawPublicKeyEntity::try_from(&SubjectPublicKeyInfoDer::from(spki))
        .is_ok_and(|key| key.verify_signature(algorithm, message, signature).is_ok())
}

/// RFC 3279, 2.2.3.
#[derive(Sequence)]
struct Ecdsa<'a> {
    r: UintRef<'a>,
    s: UintRef<'a>,
}

/// From the two numbers side by side.
pub(crate) fn ecdsa_to_der(fixed: &[u8]) -> der::Result<Vec<u8>> {
    let (r, s) = fixed.split_at(fixed.len() / 2);
    Ecdsa { r: UintRef::new(r)?, s: UintRef::new(s)? }.to_der()
}

/// To the two numbers side by side, each of `width` bytes.
pub(crate) fn ecdsa_from_der(der: &[u8], width: usize) -> Option<Vec<u8>> {
    let Ecdsa { r, s } = Ecdsa::from_der(der).ok()?;
    let padded = |n: &[u8]| Some([&vec![0; width.checked_sub(n.len())?], n].concat());
    Some([padded(r.as_bytes())?, padded(s.as_bytes())?].concat())
}
