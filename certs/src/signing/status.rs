//! The status export: every compromise that the authority knew of at one time, under its signature.

use der::asn1::ObjectIdentifier as Oid;
use serde::{Deserialize, Serialize};

use super::succession::{Named, Succession};
use super::{Envelope, FormatError};
use crate::authority::Authority;
use crate::certificate::Certificate;
use crate::clock::Timestamp;
use crate::digest::Sha256;
use crate::text;

/// About half a million compromises.
pub const MAX_STATUS_BYTES: usize = 64 << 20;

/// It is signed too, which sets an export apart from all else that the authority signs.
const PAYLOAD_TYPE: &str = "application/vnd.drawbridge.signing-status.v1+json";
pub(super) const CODE_SIGNING: Oid = Oid::new_unwrap("1.3.6.1.5.5.7.3.3");

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub issued_at: Timestamp,
    pub compromises: Vec<Compromise>,
}

/// What is signed: the status, and the authorities that it speaks for.
#[derive(Serialize, Deserialize)]
struct Export<C> {
    issued_at: Timestamp,
    compromises: C,
    #[serde(default)]
    authorities: Vec<Named>,
}

/// Signatures are void if they bear a mark and were made within a window.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Compromise {
    /// See [`super::Mark::digest`].
    pub mark: Sha256,
    #[serde(flatten)]
    pub window: Window,
}

/// Both ends are inside it. An absent end is open.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Window {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub since: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub until: Option<Timestamp>,
}

#[derive(Debug, thiserror::Error)]
pub enum StatusError {
    #[error("it is not a status export")]
    Malformed,
    #[error("the status export is not from a bridge authority under the trusted root")]
    Untrusted,
    #[error("the status export was altered")]
    Altered,
}

impl Status {
    pub fn sign(&self, authority: &Authority) -> Result<Envelope, FormatError> {
        // Taken first, so that the signer is among those named even if a rotation comes between.
        let signer = authority.bridge();
        let Self { issued_at, compromises } = self;
        let export =
            Export { issued_at: *issued_at, compromises, authorities: Named::all(authority) };
        let payload = serde_json::to_vec(&export).expect("a status is plain data");
        let signature = signer.sign_message(&Envelope::message(PAYLOAD_TYPE, &payload))?;
        Ok(Envelope::signed_by(PAYLOAD_TYPE, payload, signer.certificate(), signature))
    }

    /// Returns the status and the authorities that it speaks for, if `anchors` lead to its signer.
    pub(super) fn open(
        file: &[u8],
        anchors: &[Certificate],
    ) -> Result<(Self, Vec<Certificate>), StatusError> {
        let envelope = text::decode(file).ok().and_then(|json| serde_json::from_str(&json).ok());
        let envelope = envelope.filter(|it: &Envelope| it.payload_type == PAYLOAD_TYPE);
        let envelope = envelope.ok_or(StatusError::Malformed)?;
        let [authority] = envelope.certificates().map_err(|_| StatusError::Malformed)?;
        let key = authority.public_key().map_err(|_| StatusError::Untrusted)?;
        if !key.has_signed(&envelope.signed_bytes(), envelope.signature()) {
            return Err(StatusError::Altered);
        }
        let Export { issued_at, compromises, authorities } =
            serde_json::from_slice(&envelope.payload.0).map_err(|_| StatusError::Malformed)?;
        let succession = Succession::read(authorities, &authority).ok_or(StatusError::Malformed)?;
        if !succession.leads_to(&authority, anchors) {
            return Err(StatusError::Untrusted);
        }
        Ok((Self { issued_at, compromises }, succession.into_certificates()))
    }
}

impl Window {
    pub(super) fn covers(self, time: Timestamp) -> bool {
        self.since.is_none_or(|since| since <= time) && self.until.is_none_or(|until| time <= until)
    }
}

impl std::fmt::Display for Window {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match (self.since, self.until) {
            (None, None) => f.write_str("at any time"),
            (Some(since), None) => write!(f, "since {since}"),
            (None, Some(until)) => write!(f, "up to {until}"),
            (Some(since), Some(until)) => write!(f, "from {since} to {until}"),
        }
    }
}
