//! The gateway's part of the vault: it keeps ciphertext and public keys, and decides who may
//! fetch which. It can decrypt nothing.
//!
//! An agent can read a vault while the policy allows it, its key is active, and a data key is
//! wrapped for that key. A wrapped key stays until the data key is replaced, so a vault is flagged
//! exactly while it has one that fails the first two tests.

mod change;
mod reads;
mod refusal;
mod register;
mod report;
mod stored;
mod visit;

use std::sync::Arc;

use axum::routing::get;
use axum::{Extension, Router};
use drawbridge_certs::vault::PATH;
use http::StatusCode;
use serde::Deserialize;

pub use self::change::{Action, CONFLICT, Change};
pub use self::report::{Access, AgentReport, KeyState, Reader, Report, Setup, Snapshot};
pub use self::stored::{Contents, KeyRecord, Wrap};
use crate::error::ApiError;
use crate::service::Service;

/// Writing the table turns the vault on.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [vault] table")]
pub struct Settings {
    pub enabled: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self { enabled: true }
    }
}

pub(crate) fn router() -> Router<Arc<Service>> {
    let at = |path: &str| format!("{PATH}{path}");
    Router::new()
        .route(PATH, get(reads::vaults))
        .route(&at("/public-key"), get(reads::own_key).post(register::register))
        .route(&at("/{vault}/wrapped-key"), get(reads::wrapped_key))
        .route(&at("/{vault}/public-keys"), get(reads::signers))
        .route(&at("/{vault}/fields"), get(reads::fields))
        .route(&at("/{vault}/fields/{field}"), get(reads::field))
        .layer(Extension(visit::Turns::default()))
}

impl Service {
    fn ensure_vault(&self) -> Result<(), ApiError> {
        let cause = "the vault is off; add [vault] to the configuration, and restart the gateway";
        let off = || ApiError::new(StatusCode::NOT_FOUND, "vault_disabled", cause);
        self.settings.has_vault.then_some(()).ok_or_else(off)
    }
}
