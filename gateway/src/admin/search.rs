//! Finding things as people know them: agents by the row, a serial by its start, events by agent.

use std::sync::Arc;

use axum::extract::{Query, State};
use axum::routing::get;
use axum::{Json, Router};
use drawbridge_certs::{AgentName, IssuerId, RoleName, Scope, Serial, Sponsor, Timestamp};
use drawbridge_revocation::internal::Action;
use drawbridge_revocation::{
    AgentOverview, AuditEvent, CommitError, Filter, LookupError, Phase, Record, Registry,
};
use serde::{Deserialize, Serialize};

use super::api::{Credential, PAGE};
use super::{ApiError, Shared};
use crate::serve::{Calls, Gateway};

/// Enough to show that a prefix is ambiguous, and to choose from.
const MAX_MATCHES: usize = 10;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct AgentsQuery {
    pub(crate) agent: Option<AgentName>,
    pub(crate) sponsor: Option<Sponsor>,
    pub(crate) state: Option<Phase>,
    /// The last agent of the page before.
    pub(crate) after: Option<AgentName>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct AgentRow {
    pub(crate) agent: AgentName,
    pub(crate) state: Phase,
    pub(crate) sponsor: Sponsor,
    pub(crate) roles: Vec<RoleName>,
    pub(crate) scopes: Vec<Scope>,
    pub(crate) serial: Serial,
    pub(crate) not_after: Timestamp,
    /// The end of its offline window, if it has one.
    pub(crate) renewable_until: Option<Timestamp>,
    /// Its last call through this node.
    pub(crate) last_seen: Option<Timestamp>,
    pub(crate) connections: usize,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct PrefixQuery {
    /// Hex digits.
    pub(crate) prefix: String,
    pub(crate) issuer: Option<IssuerId>,
}

pub(super) fn routes() -> Router<Arc<Gateway>> {
    Router::new().route("/v1/agents", get(agents)).route("/v1/serials", get(serials))
}

async fn agents(
    State(gateway): Shared,
    Query(AgentsQuery { agent, sponsor, state, after }): Query<AgentsQuery>,
) -> Result<Json<Vec<AgentRow>>, ApiError> {
    let filter = Filter { agent, sponsor, state };
    let agents = gateway.registry().agents(&filter, after.as_ref(), PAGE).await?;
    Ok(Json(agents.iter().filter_map(|agent| row(gateway.calls.as_ref(), agent)).collect()))
}

fn row(calls: Option<&Calls>, agent: &AgentOverview) -> Option<AgentRow> {
    let terms = agent.record.terms.as_deref()?;
    let has_window = terms.offline_window().is_some() && agent.phase != Phase::Revoked;
    Some(AgentRow {
        agent: terms.agent.clone(),
        state: agent.phase,
        sponsor: terms.sponsor.clone(),
        roles: terms.roles(),
        scopes: terms.scopes.clone(),
        serial: agent.record.id.serial,
        not_after: terms.not_after,
        renewable_until: has_window.then(|| terms.renewable_until()),
        last_seen: calls.and_then(|it| it.store.last_seen(&terms.agent, &terms.sponsor)),
        connections: agent.connections,
    })
}

/// An outside CA's serial can be short, so one that is whole goes before all that start with it.
async fn serials(
    State(gateway): Shared,
    Query(PrefixQuery { prefix, issuer }): Query<PrefixQuery>,
) -> Result<Json<Vec<Credential>>, ApiError> {
    let (registry, prefix) = (gateway.registry(), prefix.to_ascii_lowercase());
    let whole: Serial = prefix.parse().map_err(ApiError::invalid)?;
    let found = match registry.inspect(move |draft| draft.find(whole, issuer)).await {
        Err(CommitError::Refused(LookupError::Unknown(_))) => {
            let starts = move |record: &Record| {
                issuer.is_none_or(|issuer| issuer == record.id.issuer)
                    && record.id.serial.to_string().starts_with(&prefix)
            };
            registry.list(starts, None, MAX_MATCHES).await?
        }
        exact => vec![exact?],
    };
    Ok(Json(found.iter().map(|record| Credential::new(record, registry.index())).collect()))
}

/// A page of the events that an agent caused, or that name it or one of its credentials.
pub(super) async fn events_of(
    registry: &Registry,
    agent: &AgentName,
    mut after: u64,
) -> Result<Vec<AuditEvent>, ApiError> {
    let is_it = |name: &AgentName| name.is_same_as(agent);
    let concerns = |event: &AuditEvent| {
        let caller = event.caller.as_str().strip_prefix("agent:").and_then(|it| it.parse().ok());
        event.credentials.iter().filter_map(|mention| mention.agent.as_ref()).any(is_it)
            || caller.as_ref().is_some_and(is_it)
            || Action::of(event).is_some_and(|action| action.agent().is_some_and(is_it))
    };
    let mut found = Vec::new();
    while found.len() < PAGE {
        let events = registry.events(after, PAGE).await?;
        let Some(last) = events.last() else { break };
        after = last.number;
        found.extend(events.into_iter().filter(concerns));
    }
    found.truncate(PAGE);
    Ok(found)
}
