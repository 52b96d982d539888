//! An audit checkpoint: the bridge authority's word that its audit chain has reached an event.

use serde::{Deserialize, Serialize};

use super::succession::{Named, Succession};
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

/// What is signed: the checkpoint, and the authorities that lead from the root to its signer.
#[derive(Serialize, Deserialize)]
struct Payload {
    #[serde(flatten)]
    checkpoint: Checkpoint,
    #[serde(default)]
    authorities: Vec<Named>,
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
        let signer = authority.bridge();
        let payload = Payload { checkpoint: *self, authorities: Named::all(authority) };
        let payload = serde_json::to_vec(&payload).expect("a checkpoint is plain data");
        let signature = signer.sign_message(&Envelope::message(PAYLOAD_TYPE, &payload))?;
        Ok(Envelope::signed_by(PAYLOAD_TYPE, payload, signer.certificate(), signature))
    }

    pub fn open(json: &str, roots: &[Certificate]) -> Result<Self, CheckpointError> {
        let envelope = parse(json).ok_or(CheckpointError::Malformed)?;
        let [signer] = envelope.certificates().map_err(|_| CheckpointError::Malformed)?;
        let key = signer.public_key().map_err(|_| CheckpointError::Untrusted)?;
        if !key.has_signed(&envelope.signed_bytes(), envelope.signature()) {
            return Err(CheckpointError::Altered);
        }
        let Payload { checkpoint, authorities } =
            serde_json::from_slice(&envelope.payload.0).map_err(|_| CheckpointError::Malformed)?;
        let succession =
            Succession::read(authorities, &signer).ok_or(CheckpointError::Malformed)?;
        succession.leads_to(&signer, roots).then_some(checkpoint).ok_or(CheckpointError::Untrusted)
    }

    /// What an envelope says, whoever signed it.
    pub fn unverified(json: &str) -> Option<Self> {
        serde_json::from_slice(&parse(json)?.payload.0).ok()
    }
}

fn parse(json: &str) -> Option<Envelope> {
    serde_json::from_str(json).ok().filter(|it: &Envelope| it.payload_type == PAYLOAD_TYPE)
}
