//! The vault, for operators. Nothing that passes here is a secret in the clear.

use std::sync::Arc;

use axum::extract::{Query, State};
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use drawbridge_authority::vault::{AgentReport, Change, Report, Setup, Snapshot};
use drawbridge_certs::AgentName;
use drawbridge_certs::vault::Label;
use drawbridge_revocation::Caller;
use serde::{Deserialize, Serialize};

use super::{ApiError, Shared, to_completion};
use crate::serve::Gateway;

type Answer<T> = Result<Json<T>, ApiError>;

#[derive(Serialize, Deserialize)]
pub(crate) struct ByName<T> {
    pub(crate) name: T,
}

pub(super) fn routes() -> Router<Arc<Gateway>> {
    Router::new()
        .route("/v1/vaults", get(reports))
        .route("/v1/vault", get(snapshot))
        .route("/v1/vault/setup", get(setup))
        .route("/v1/vault/agents", get(agents))
        .route("/v1/vault/agent", get(agent))
        .route("/v1/vault/change", post(change))
        .route("/v1/vault/erase", post(erase))
}

async fn reports(State(gateway): Shared) -> Answer<Vec<Report>> {
    Ok(Json(gateway.service.vault_reports().await?))
}

async fn snapshot(State(gateway): Shared, Query(vault): Query<ByName<Label>>) -> Answer<Snapshot> {
    Ok(Json(gateway.service.vault(vault.name).await?))
}

async fn setup(State(gateway): Shared) -> Answer<Setup> {
    Ok(Json(gateway.service.vault_setup().await?))
}

async fn agents(State(gateway): Shared) -> Answer<Vec<AgentName>> {
    Ok(Json(gateway.service.vault_agents().await?))
}

async fn agent(
    State(gateway): Shared,
    Query(agent): Query<ByName<AgentName>>,
) -> Answer<AgentReport> {
    Ok(Json(gateway.service.vault_agent(agent.name).await?))
}

async fn change(
    State(gateway): Shared,
    Extension(caller): Extension<Caller>,
    Json(change): Json<Change>,
) -> Answer<()> {
    Ok(Json(gateway.service.change_vault(caller, change).await?))
}

async fn erase(State(gateway): Shared, Extension(caller): Extension<Caller>) -> Answer<()> {
    to_completion(async move { Ok(Json(gateway.service.erase_vaults(caller).await?)) }).await
}
