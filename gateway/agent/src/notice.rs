//! What this crate has to tell its user. It prints nothing itself.

use std::sync::Arc;

use drawbridge_certs::{AgentName, Scope, Serial, Sha256, Timestamp};
use serde::Serialize;

pub type Reporter = Arc<dyn Fn(Notice) + Send + Sync>;

pub enum Notice {
    /// The approver should see this same id and key fingerprint.
    AwaitingApproval {
        id: String,
        key: Sha256,
    },
    /// The sponsor opens the link on any device, and types the code there.
    AwaitingLogin {
        link: String,
        code: String,
        key: Sha256,
    },
    Renewed(Summary),
    /// May quote a peer, so it has to be escaped for a terminal.
    Trouble(String),
}

/// The public facts of an identity.
#[derive(Clone, Debug, Serialize)]
pub struct Summary {
    pub agent: AgentName,
    pub serial: Serial,
    pub scopes: Vec<Scope>,
    pub key_sha256: Sha256,
    pub expires_at: Timestamp,
}
