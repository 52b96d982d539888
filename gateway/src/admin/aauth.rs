//! The AAuth provider's signing key.

use axum::extract::State;
use axum::{Extension, Json};
use drawbridge_authority::aauth::{Overlap, Rotated};
use drawbridge_revocation::Caller;
use serde::{Deserialize, Serialize};

use super::{ApiError, Shared, cause};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct RotateRequest {
    pub(crate) overlap: Overlap,
    pub(crate) reason: Option<String>,
}

pub(super) async fn rotate_key(
    State(gateway): Shared,
    Extension(caller): Extension<Caller>,
    Json(RotateRequest { overlap, reason }): Json<RotateRequest>,
) -> Result<Json<Rotated>, ApiError> {
    Ok(Json(gateway.service.rotate_aauth_key(cause(caller, reason)?, overlap).await?))
}
