//! The effects that a second replay of the same log must not have again.

use drawbridge_certs::Sha256;
use drawbridge_certs::signing::Compromise;
use serde::{Deserialize, Serialize};

use crate::audit::AuditEvent;
use crate::audit::action::Action;
use crate::audit::detail::Voiding;
use crate::decide::Quota;
use crate::draft::{Document, Draft};
use crate::record::CredentialId;
use crate::store::StoreError;

/// An event has had its effect.
#[derive(Serialize, Deserialize)]
struct Counted;

impl Document for Counted {
    const COLLECTION: &'static str = "replayed_events";
}

pub(super) fn count(
    draft: &mut Draft<'_>,
    event: &AuditEvent,
    token: CredentialId,
    uses: u64,
    agents: u64,
) -> Result<usize, StoreError> {
    let Some(mut quota) = draft.document::<Quota>(&Quota::name(token))? else { return Ok(0) };
    if !is_first_time(draft, event)? {
        return Ok(0);
    }
    quota.used = quota.used.saturating_add(uses);
    quota.agents = quota.agents.saturating_add(agents);
    draft.set_quota(token, &quota);
    Ok(1)
}

pub(super) fn is_first_time(draft: &mut Draft<'_>, event: &AuditEvent) -> Result<bool, StoreError> {
    let name = format!("{} {}", event.number, event.time);
    let is_first = draft.document::<Counted>(&name)?.is_none();
    draft.put_document(&name, &Counted);
    Ok(is_first)
}

pub(super) fn compromise(draft: &mut Draft<'_>, voiding: Voiding) -> Result<usize, StoreError> {
    if draft.document::<Compromise>(&voiding.name())?.is_some() {
        return Ok(0);
    }
    let compromise =
        Compromise { mark: Sha256::of(voiding.mark.as_bytes()), window: voiding.window };
    draft.put_document(&voiding.name(), &compromise);
    draft.log(&Action::Compromise(voiding), &[]);
    Ok(1)
}
