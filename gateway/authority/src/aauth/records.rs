//! Finding an AAuth agent's record, in memory.

use std::sync::Arc;

use drawbridge_certs::Serial;
use drawbridge_certs::aauth::{Key, Principal};
use drawbridge_revocation::{CredentialId, Draft, Index, Live, Phase, Standing, Terms};

use crate::error::ApiError;

/// The attributes of an enrollment.
pub(super) const JWK: &str = "jwk";
pub(super) const PERSON_SERVER: &str = "person_server";
/// Set if an approver chose another name.
pub(super) const ASKED_AS: &str = "asked_as";

/// The record that speaks for a principal: a live one, else a revoked one, else an expired one.
#[derive(Clone, Copy)]
pub(super) struct Found {
    pub(super) id: CredentialId,
    pub(super) phase: Phase,
}

impl Found {
    pub(super) fn in_index(index: &Index, principal: Principal<'_>) -> Option<Self> {
        Self::by(principal, |id| match index.standing(id) {
            Standing::Live(live) => Some(live.state.phase()),
            Standing::Dead(phase) => Some(phase),
            Standing::Unknown => None,
        })
    }

    pub(super) fn in_draft(draft: &Draft<'_>, principal: Principal<'_>) -> Option<Self> {
        Self::by(principal, |id| draft.phase(id))
    }

    /// Whether the principal may be registered anew.
    pub(super) fn has_lapsed(self) -> bool {
        self.phase == Phase::Expired
    }

    pub(super) fn admitted(self, index: &Index) -> Result<Arc<Live>, ApiError> {
        let live = index.live(self.id).filter(|live| live.state.phase().is_admitted());
        live.ok_or_else(|| ApiError::of_phase(self.phase))
    }

    fn by(
        principal: Principal<'_>,
        phase_of: impl Fn(CredentialId) -> Option<Phase>,
    ) -> Option<Self> {
        let mut dead: Option<Self> = None;
        for id in principal.serials().map(id_of) {
            match phase_of(id) {
                Some(phase) if phase.is_live() => return Some(Self { id, phase }),
                Some(phase) if dead.is_none_or(Self::has_lapsed) => dead = Some(Self { id, phase }),
                Some(_) | None => {}
            }
        }
        dead
    }
}

pub(super) fn id_of(serial: Serial) -> CredentialId {
    CredentialId { issuer: Principal::ISSUER, serial }
}

pub(super) fn free_id(
    draft: &Draft<'_>,
    principal: Principal<'_>,
) -> Result<CredentialId, ApiError> {
    principal.serials().map(id_of).find(|id| draft.phase(*id).is_none()).ok_or_else(|| {
        ApiError::conflict("key_worn_out", "this key has been registered too often; use a new one")
    })
}

pub(super) fn attribute<'a>(terms: &'a Terms, name: &str) -> Option<&'a str> {
    terms.attributes.as_ref()?.get(name).map(String::as_str)
}

pub(super) fn durable_key(terms: &Terms) -> Option<Key> {
    Key::of(serde_json::from_str(attribute(terms, JWK)?).ok()?).ok()
}
