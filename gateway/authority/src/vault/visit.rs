//! Who is calling, and what they stand to get.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use drawbridge_certs::AgentName;
use drawbridge_certs::vault::{Listing, Policy, Recipient, VaultId};
use drawbridge_revocation::{Cause, Draft, Kind, Live, Phase};
use http::request::Parts;
use tokio::sync::Semaphore;

use super::refusal::{Refusal, not_found};
use super::stored::{ActiveKey, Holder, Wrap};
use crate::error::ApiError;
use crate::service::Service;
use crate::visitor::Visitor;

/// Requests that are with the registry at once. A revocation waits behind no more than these.
const TURNS: usize = 8;
/// The edge's refusals that tell an agent about its own credential.
const ENDED: [&str; 3] = ["certificate_revoked", "certificate_suspended", "certificate_expired"];

#[derive(Clone)]
pub(super) struct Turns(Arc<Semaphore>);

/// A request that the edge admitted as an agent's.
pub(super) struct Visit {
    pub(super) service: Arc<Service>,
    pub(super) live: Arc<Live>,
    cause: Cause,
    turns: Turns,
}

/// The caller, as of the commit that answers it.
pub(super) struct Standing<'a> {
    pub(super) live: &'a Live,
    /// Its active key, if it has one, is the caller's own and has not been revoked.
    pub(super) holder: Holder,
    pub(super) policy: Policy,
}

impl Default for Turns {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(TURNS)))
    }
}

impl FromRequestParts<Arc<Service>> for Visit {
    type Rejection = Refusal;

    async fn from_request_parts(head: &mut Parts, service: &Arc<Service>) -> Result<Self, Refusal> {
        let no_agent = || {
            let message = "This endpoint requires an AGENT-scoped API key.";
            ApiError::forbidden("agent_scope_required", message)
        };
        let known = head.extensions.get::<Visitor>().zip(head.extensions.get::<Turns>());
        let (visitor, turns) = known.ok_or_else(no_agent)?;
        let live = visitor
            .admitted()
            .map_err(|refusal| if ENDED.contains(&refusal.code) { refusal } else { no_agent() })?;
        if !matches!(live.terms.kind, Kind::Bridge | Kind::Workload | Kind::AgentKey) {
            return Err(no_agent().into());
        }
        service.rates.vault_requests.check(&live.line())?;
        // As on a route. Only a request that changes something is worth a commit for its proof.
        match (live.terms.proof_key, head.method.is_safe()) {
            (None, _) => {}
            (Some(_), true) => service.check_pinned_proof(head, &visitor.host, live)?,
            (Some(_), false) => service.spend_pinned_proof(head, &visitor.host, live).await?,
        }
        let (service, live) = (Arc::clone(service), Arc::clone(live));
        Ok(Self { service, live, cause: visitor.cause(), turns: turns.clone() })
    }
}

impl Visit {
    /// Reads too go through the registry's writer. So each sees one state, and none that is
    /// decided after a revocation or a withdrawal can miss it.
    pub(super) async fn decide<T: Send + 'static>(
        self,
        decide: impl Fn(&mut Draft<'_>, Standing<'_>) -> Result<T, ApiError> + Send + 'static,
    ) -> Result<T, ApiError> {
        let Self { service, live, cause, turns } = self;
        // It travels with the command, so a caller that hangs up still counts.
        let turn = turns.0.acquire_owned().await;
        let decided = service.registry().grant(cause, move |draft| {
            let _ = &turn;
            let standing = Standing::of(draft, &live)?;
            decide(draft, standing)
        });
        Ok(decided.await?)
    }
}

impl<'a> Standing<'a> {
    fn of(draft: &Draft<'_>, live: &'a Live) -> Result<Self, ApiError> {
        let phase = draft.phase(live.id).unwrap_or(Phase::Expired);
        if !phase.is_admitted() {
            return Err(ApiError::of_phase(phase));
        }
        let agent = &live.terms.agent;
        let holder = Holder::of(draft, agent)?;
        if let Some(watch) = &holder.watch {
            if !watch.covers(&live.terms) {
                let message = "Agent not found or you do not have access to it.";
                return Err(not_found("agent_not_found", message));
            }
            if let Some(at) = draft.revoked_under(watch)? {
                let message = format_args!(
                    "The vault key of {agent} ended with a revocation at {at}. It can register another after `drawbridge vault reset {agent}`."
                );
                return Err(ApiError::forbidden("key_revoked", message));
            }
        }
        Ok(Self { live, holder, policy: super::stored::policy(draft)? })
    }

    pub(super) fn agent(&self) -> &'a AgentName {
        &self.live.terms.agent
    }

    pub(super) fn key(&self) -> Result<&ActiveKey, ApiError> {
        let none = || not_found("key_not_registered", "This agent has no active vault key.");
        self.holder.active.as_ref().ok_or_else(none)
    }

    pub(super) fn granted(&self) -> impl Iterator<Item = (&VaultId, &Listing)> {
        self.policy.vaults.iter().filter(|(_, vault)| self.policy.allows(vault, self.agent()))
    }

    /// Of a vault that is granted. `None` while the grant is pending.
    pub(super) fn wrap(
        &self,
        draft: &Draft<'_>,
        vault: &VaultId,
    ) -> Result<Option<Wrap>, ApiError> {
        let Some(key) = &self.holder.active else { return Ok(None) };
        Ok(Wrap::find(draft, vault, &Recipient::Agent(self.agent().clone()), key.id())?)
    }

    /// What every read of a vault starts from. One that is not granted reads as unknown.
    pub(super) fn access(&self, draft: &Draft<'_>, vault: &str) -> Result<Wrap, ApiError> {
        let unknown =
            || not_found("vault_not_found", "Vault not found or you do not have access to it.");
        let (id, _) = self.granted().find(|(id, _)| id.as_str() == vault).ok_or_else(unknown)?;
        let message =
            "The vault is granted, but no operator has wrapped its key for this agent yet.";
        self.wrap(draft, id)?.ok_or_else(|| not_found("access_pending", message))
    }
}
