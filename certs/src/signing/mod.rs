//! Signed work: what a work certificate says, the formats that it signs, and their verification.
//!
//! A signature is good if a work certificate made it, the bridge authority countersigned it while
//! that certificate was live, and no compromise in the authority's [`Status`] covers that time.

pub mod attestation;
mod checkpoint;
mod cms;
mod countersignature;
mod dsse;
mod mark;
mod repository;
mod signer_info;
mod status;
mod succession;
mod verify;
mod work;

pub use checkpoint::{Checkpoint, CheckpointError};
pub use cms::{Detached, MAX_SIGNATURE_BYTES};
pub use countersignature::{Countersignature, Witnessed};
pub use dsse::Envelope;
pub use mark::Mark;
pub use repository::{Repository, RepositoryError};
pub use status::{Compromise, MAX_STATUS_BYTES, Status, StatusError, Window};
pub use succession::hand_over;
pub use verify::{Finding, Verdict, Verifier};
pub use work::{WORK_LIFETIME, WorkCertificate, WorkProfile};

use crate::certificate::CertificateError;
use crate::keys::KeyError;

#[derive(Debug, thiserror::Error)]
pub enum FormatError {
    #[error("{0}")]
    Shape(&'static str),
    #[error("its DER is malformed: {0}")]
    Der(#[from] der::Error),
    #[error(transparent)]
    Certificate(#[from] CertificateError),
    #[error(transparent)]
    Key(#[from] KeyError),
}

/// All that a signature carries, in either format.
#[derive(Clone, Debug)]
pub struct Evidence {
    pub work: crate::Certificate,
    pub authority: crate::Certificate,
    pub signature: Vec<u8>,
    pub countersignature: Option<Countersignature>,
}
