//! The bridge authorities that a status export names, and whether a verifier may believe its signer.

use serde::{Deserialize, Serialize};

use super::dsse::Base64;
use super::{Envelope, MAX_SIGNATURE_BYTES};
use crate::authority::{Authority, MAX_BRIDGE_AUTHORITIES};
use crate::certificate::Certificate;
use crate::chain::{self, Purpose};
use crate::keys::KeyError;
use crate::signing_ca::SigningCa;

const HANDOVER_TYPE: &str = "application/vnd.drawbridge.successor.v1";
/// A bridge authority and the longest chain above it.
const MAX_CHAIN: usize = 7;

/// One bridge authority, as an export has it.
#[derive(Serialize, Deserialize)]
pub(super) struct Named {
    /// PEM, from its own certificate up to its root.
    chain: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    handover: Option<Base64>,
}

/// The authorities of an export, oldest first.
pub(super) struct Succession(Vec<Member>);

struct Member {
    certificate: Certificate,
    above: Vec<Certificate>,
    handover: Option<Vec<u8>>,
}

/// An authority's word that another follows it. With it, a verifier that trusts only the old
/// authority, or the old root, goes on working.
pub fn hand_over(from: &SigningCa, to: &Certificate) -> Result<Vec<u8>, KeyError> {
    from.sign_message(&Envelope::message(HANDOVER_TYPE, to.der()))
}

impl Named {
    pub(super) fn all(authority: &Authority) -> Vec<Self> {
        let handovers = authority.successors().map(|next| next.handover.clone().map(Base64));
        let named = authority.bridges().zip(std::iter::once(None).chain(handovers));
        named.map(|(ca, handover)| Self { chain: ca.chain_pem(), handover }).collect()
    }
}

impl Succession {
    /// An export that names no authority speaks for its signer alone.
    pub(super) fn read(named: Vec<Named>, signer: &Certificate) -> Option<Self> {
        if named.is_empty() {
            let only = Member { certificate: signer.clone(), above: Vec::new(), handover: None };
            return Some(Self(vec![only]));
        }
        let member = |Named { chain, handover }| {
            let pem = Some(chain).filter(|pem| pem.len() <= MAX_SIGNATURE_BYTES)?;
            let mut chain = Certificate::parse_all(pem.as_bytes()).ok()?.into_iter();
            let certificate = chain.next()?;
            let above = chain.take(MAX_CHAIN - 1).collect();
            Some(Member { certificate, above, handover: handover.map(|it| it.0) })
        };
        let named = Some(named).filter(|named| named.len() <= MAX_BRIDGE_AUTHORITIES)?;
        named.into_iter().map(member).collect::<Option<_>>().map(Self)
    }

    /// Whether the signer is under one of `anchors`, or was handed over to by one that is.
    pub(super) fn leads_to(&self, signer: &Certificate, anchors: &[Certificate]) -> bool {
        let mut trusted: Option<&Member> = None;
        for member in &self.0 {
            let is_trusted =
                member.is_under(anchors) || trusted.is_some_and(|before| member.follows(before));
            if member.certificate.der() == signer.der() {
                return is_trusted;
            }
            trusted = is_trusted.then_some(member);
        }
        false
    }

    pub(super) fn into_certificates(self) -> Vec<Certificate> {
        self.0.into_iter().map(|member| member.certificate).collect()
    }
}

impl Member {
    /// The usage keeps out the server CA, which is under the same root.
    fn is_under(&self, anchors: &[Certificate]) -> bool {
        let mut path = Vec::new();
        for link in std::iter::once(&self.certificate).chain(&self.above) {
            if path.last().is_some_and(|below: &&Certificate| !below.is_issued_by(link)) {
                return false;
            }
            path.push(link);
            let vouches = |anchor: &Certificate| {
                anchor.der() == link.der()
                    || (link.is_issued_by(anchor)
                        && chain::permits(&[&path[..], &[anchor]].concat(), Purpose::Signatures)
                            .is_ok())
            };
            if chain::permits(&path, Purpose::Signatures).is_ok() && anchors.iter().any(vouches) {
                return true;
            }
        }
        false
    }

    fn follows(&self, before: &Self) -> bool {
        let message = Envelope::message(HANDOVER_TYPE, self.certificate.der());
        let (Ok(key), Some(signature)) = (before.certificate.public_key(), &self.handover) else {
            return false;
        };
        let chain: Vec<_> = std::iter::once(&self.certificate).chain(&self.above).collect();
        key.has_signed(&message, signature) && chain::permits(&chain, Purpose::Signatures).is_ok()
    }
}
