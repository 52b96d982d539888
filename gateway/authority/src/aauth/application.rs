//! A key's request to be enrolled, and the rules that hold however it is admitted.

use std::collections::BTreeMap;
use std::fmt;

use drawbridge_certs::aauth::{Principal, ServerId};
use drawbridge_certs::jose::{Jwk, base64url};
use drawbridge_certs::{AgentName, Sha256, Span, Timestamp};
use drawbridge_revocation::{CredentialId, Document, Draft, Grant, Kind, Terms};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::records::{self, ASKED_AS, Found, JWK, PERSON_SERVER};
use crate::error::ApiError;
use crate::service::Service;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Application {
    pub jwk: Jwk,
    pub person_server: Option<ServerId>,
    /// The older dialect does not prove that the holder of the key sent this.
    pub is_signed: bool,
    pub(crate) agent: Option<AgentName>,
    // For an approver. A pending request has fields of its own for them.
    #[serde(skip)]
    pub(crate) requester_name: Option<String>,
    #[serde(skip)]
    pub(crate) requester_email: Option<String>,
    #[serde(skip)]
    pub(crate) reason: Option<String>,
}

/// Where an enrollment goes in the registry.
pub(crate) struct Place {
    pub(crate) id: CredentialId,
    /// Whether this key had this name until its enrollment expired, and nobody has had it since.
    pub(crate) is_returning: bool,
}

/// The thumbprint of the key that has a name. Like the claim on the name, it is never purged.
#[derive(Serialize, Deserialize)]
pub(super) struct Owner(pub(super) Sha256);

impl Application {
    /// An enrollment lasts as long as its sponsor's authorisation, like a line of certificates.
    pub(crate) fn terms(
        &self,
        service: &Service,
        grant: Grant,
        authorised_at: Option<Timestamp>,
        ttl: Option<Span>,
    ) -> Result<Terms, ApiError> {
        grant.agent.ensure_issuable().map_err(ApiError::invalid)?;
        let now = Timestamp::now();
        let limit = service.settings.renewal.authorisation_end(authorised_at.unwrap_or(now));
        let not_after = ttl.map_or(limit, |ttl| limit.min(now + ttl.duration()));
        if not_after <= now {
            let message = "the sponsor's authorisation has ended";
            return Err(ApiError::forbidden("authorisation_expired", message));
        }
        let asked_as = self.agent.as_ref().filter(|asked| **asked != grant.agent);
        let attributes = [
            (JWK, Some(json!(self.jwk).to_string())),
            (PERSON_SERVER, self.person_server.as_ref().map(ToString::to_string)),
            (ASKED_AS, asked_as.map(ToString::to_string)),
        ];
        let attributes: BTreeMap<_, _> =
            attributes.into_iter().filter_map(|(name, text)| Some((name.into(), text?))).collect();
        let terms = Terms {
            authorised_at,
            attributes: Some(attributes),
            ..Terms::new(Kind::Aauth, grant, self.jwk.thumbprint(), not_after, now)
        };
        // The same as in a certificate, so that a ban on the key holds for both.
        Ok(terms.with_key(&self.jwk.public_key().map_err(ApiError::invalid)?.fingerprints()))
    }

    /// Binds the name to this key. Only one who `owns_name` on other grounds can move it from
    /// another key, and only once that key's enrollment is over.
    pub(crate) fn claim(
        &self,
        draft: &mut Draft<'_>,
        agent: &AgentName,
        owns_name: bool,
    ) -> Result<Place, ApiError> {
        let thumbprint = self.jwk.thumbprint();
        let earlier = Found::in_draft(draft, Principal::Enrolled(thumbprint));
        match earlier.filter(|found| !found.has_lapsed()) {
            Some(found) if found.phase.is_admitted() => return Err(already_enrolled()),
            Some(found) => return Err(ApiError::of_phase(found.phase)),
            None => {}
        }
        let owner = draft.document(&Owner::name(agent.as_str()))?.map(|Owner(owner)| owner);
        if let Some(other) = owner.filter(|owner| *owner != thumbprint) {
            let held = Found::in_draft(draft, Principal::Enrolled(other));
            if !owns_name || held.is_some_and(|held| held.phase.is_live()) {
                let message = format_args!("the agent {agent} is bound to another key");
                return Err(ApiError::conflict("agent_key_mismatch", message));
            }
        }
        let mut is_returning = false;
        if owner == Some(thumbprint) && !owns_name && draft.is_name_still_of(agent, thumbprint)? {
            for id in Principal::Enrolled(thumbprint).serials().map(records::id_of) {
                let terms = draft.record(id)?.and_then(|record| record.terms);
                // In its very spelling, since a token knows its agents by that.
                let Some(terms) = terms.filter(|terms| terms.agent == *agent) else { continue };
                if draft.is_suspended(id, &terms)? {
                    return Err(ApiError::agent_suspended(agent));
                }
                is_returning = true;
            }
        }
        draft.put_document(&Owner::name(agent.as_str()), &Owner(thumbprint));
        Ok(Place { id: records::free_id(draft, Principal::Enrolled(thumbprint))?, is_returning })
    }
}

/// For an approver.
impl fmt::Display for Application {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "AAuth enrollment of the key {}", base64url(&self.jwk.thumbprint().0))?;
        if let Some(server) = &self.person_server {
            write!(f, ", with the person server {server}")?;
        }
        if self.is_signed { Ok(()) } else { f.write_str(" (unsigned: anyone may have sent it)") }
    }
}

impl Owner {
    pub(super) fn name(agent: &str) -> String {
        agent.to_lowercase()
    }
}

impl Document for Owner {
    const COLLECTION: &'static str = "aauth_names";
}

pub(super) const ALREADY_ENROLLED: &str = "key_already_enrolled";

pub(super) fn already_enrolled() -> ApiError {
    ApiError::conflict(ALREADY_ENROLLED, "this key is already enrolled, under a name of its own")
}
