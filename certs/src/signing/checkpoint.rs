//! An audit checkpoint: the bridge authority's word that its audit chain has reached an event.

use serde::{Deserialize, Serialize};

use super::status::CODE_SIGNING;
use super::{Envelope, FormatError};
use crate::authority::Authority;
use crate::certificate::Certificate;
use crate::clock::Timestamp;
use crate::digest::Sha256;

/// It is signed too, which sets a checkpoint apart from all else that the authority signs.
const PAYLOAD_TYPE: &str = "application/vnd.drawbridge.audit-checkpoint.v1+json";

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Checkpoint {
    /// The newest event's number and hash, which covers every event before it.
    pub number: u64,
    pub hash: Sha256,
    pub issued_at: Timestamp,
}

#[derive(Debug, thiserror::Error)]
pub enum CheckpointError {
    #[error("it is not an audit checkpoint")]
    Malformed,
    #[error("the checkpoint is not from a bridge authority under this gateway's root")]
    Untrusted,
    #[error("the checkpoint was altered")]
    Altered,
}

impl Checkpoint {
    /// The envelope carries its signer, so it can be checked after that one has been replaced.
    pub fn sign(&self, authority: &Authority) -> Result<Envelope, FormatError> {
        let payload = serde_json::to_vec(self).expect("a checkpoint is plain data");
        let message = Envelope::message(PAYLOAD_TYPE, &payload);
        let signer = authority.bridge();
        let signature = signer.sign_message(&message)?;
        Ok(Envelope::signed_by(PAYLOAD_TYPE, payload, signer.certificate(), signature))
    }

    /// The signer is one of `roots`, or is directly under a root among them.
    pub fn open(json: &str, roots: &[Certificate]) -> Result<Self, CheckpointError> {
        let envelope = parse(json).ok_or(CheckpointError::Malformed)?;
        let [signer] = envelope.certificates().map_err(|_| CheckpointError::Malformed)?;
        // The usage keeps out the server CA, which is under the same root.
        let is_bridge = signer.is_ca() && signer.has_usage(CODE_SIGNING);
        let is_above =
            |root: &Certificate| root.subject() == root.issuer() && signer.is_issued_by(root);
        let is_trusted =
            roots.iter().any(|it| it.der() == signer.der() || (is_bridge && is_above(it)));
        let key = signer.public_key().ok().filter(|_| is_trusted);
        let key = key.ok_or(CheckpointError::Untrusted)?;
        if !key.has_signed(&envelope.signed_bytes(), envelope.signature()) {
            return Err(CheckpointError::Altered);
        }
        serde_json::from_slice(&envelope.payload.0).map_err(|_| CheckpointError::Malformed)
    }

    /// What an envelope says, whoever signed it.
    pub fn unverified(json: &str) -> Option<Self> {
        serde_json::from_slice(&parse(json)?.payload.0).ok()
    }
}

fn parse(json: &str) -> Option<Envelope> {
    serde_json::from_str(json).ok().filter(|it: &Envelope| it.payload_type == PAYLOAD_TYPE)
}
