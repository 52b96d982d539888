//! Repairing a fleet, and what a node lacks of its audit chain.

use axum::Json;
use axum::extract::State;
use drawbridge_revocation::AuditGap;
use serde::{Deserialize, Serialize};

use super::{ApiError, Shared};

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct RepairRequest {
    #[serde(default)]
    pub(crate) force: bool,
}

#[cfg(feature = "fleet")]
pub(super) async fn repair(
    State(gateway): Shared,
    Json(RepairRequest { force }): Json<RepairRequest>,
) -> Result<Json<drawbridge_revocation::fleet::Repaired>, ApiError> {
    use drawbridge_revocation::fleet::{RepairError, Rivals};

    let data_dir = &gateway.data_dir;
    let keys =
        crate::fleet::join::keys(&data_dir.authority(), data_dir).map_err(ApiError::refused)?;
    let rivals = if force { Rivals::Overrule } else { Rivals::Yield };
    match gateway.registry().repair_fleet(keys, rivals).await {
        Ok(repaired) => Ok(Json(repaired)),
        Err(RepairError::Problem(problem)) => Err(ApiError::unavailable(problem)),
        Err(refusal) => Err(ApiError::refused(refusal)),
    }
}

#[cfg(not(feature = "fleet"))]
pub(super) async fn repair(_: Json<RepairRequest>) -> ApiError {
    ApiError::refused("this gateway is not in a fleet")
}

pub(super) async fn audit_gaps(State(gateway): Shared) -> Result<Json<Vec<AuditGap>>, ApiError> {
    Ok(Json(gateway.registry().documents("").await?.into_values().collect()))
}
