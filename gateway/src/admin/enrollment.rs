//! Enrollment tokens, and enrollments that wait for approval.

use axum::extract::{Query, State};
use axum::{Extension, Json};
use drawbridge_authority::Delivery;
use drawbridge_authority::approval::Pending;
use drawbridge_authority::tokens::{Minted, Token};
use drawbridge_certs::Sponsor;
use drawbridge_revocation::Caller;

use super::api::{ApproveRequest, MintForSponsor, PAGE, RejectRequest, TokensQuery};
use super::{ApiError, Shared};

pub(super) async fn mint(
    State(gateway): Shared,
    Extension(caller): Extension<Caller>,
    Json(MintForSponsor { sponsor, token }): Json<MintForSponsor>,
) -> Result<Json<Minted>, ApiError> {
    Ok(Json(gateway.service.mint(caller.into(), sponsor.into(), token, None).await?))
}

pub(super) async fn tokens(
    State(gateway): Shared,
    Query(query): Query<TokensQuery>,
) -> Result<Json<Vec<Token>>, ApiError> {
    Ok(Json(gateway.service.tokens(query.after, PAGE).await?))
}

pub(super) async fn pending(State(gateway): Shared) -> Result<Json<Vec<Pending>>, ApiError> {
    Ok(Json(gateway.service.pending().await?))
}

pub(super) async fn approve(
    State(gateway): Shared,
    Extension(caller): Extension<Caller>,
    Json(ApproveRequest { id, approval }): Json<ApproveRequest>,
) -> Result<Json<Delivery>, ApiError> {
    let approver: Sponsor = caller.name().parse().map_err(ApiError::invalid)?;
    Ok(Json(gateway.service.approve(caller.into(), approver.into(), &id, approval).await?))
}

pub(super) async fn reject(
    State(gateway): Shared,
    Extension(caller): Extension<Caller>,
    Json(RejectRequest { id, reason }): Json<RejectRequest>,
) -> Result<Json<serde_json::Value>, ApiError> {
    gateway.service.reject(caller, &id, &reason).await?;
    Ok(Json(serde_json::json!({ "id": id, "status": "rejected" })))
}
