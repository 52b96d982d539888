//! Credentials that come with each request, and so speak for that request alone.

use std::rc::Rc;
use std::sync::Arc;

use drawbridge_certs::{SecretDigest, SecretKind};
use drawbridge_revocation::{CredentialId, Standing, Terms};

use super::Holder;
use crate::net::{Exchange, RequestCredential};
use crate::observe::Attribution;
use crate::request::{Refusal, bearer};

pub(super) fn by_key(key: &SecretDigest, exchange: &Exchange) -> Result<Rc<Holder>, Refusal> {
    let id = CredentialId::of_secret(SecretKind::AgentKey, key.id);
    admit(id, |terms| key.matches(&terms.digest), exchange)?.ok_or_else(bearer::unknown_key)
}

/// Ties the exchange to the credential. `None` if the registry has no such credential.
pub(super) fn admit(
    id: CredentialId,
    is_presented: impl Fn(&Terms) -> bool,
    exchange: &Exchange,
) -> Result<Option<Rc<Holder>>, Refusal> {
    let name = |attribution| exchange.record.borrow_mut().attribution = Some(attribution);
    // Goes round again only if the actor changed the credential in between.
    let (live, attachment) = loop {
        let live = match exchange.registry().index().standing(id) {
            Standing::Live(live) if is_presented(&live.terms) => live,
            // The hash of a dead key is not in memory. Its state is told to whoever has its id.
            Standing::Dead(phase) => {
                name(Rc::new(Attribution::new(id, None)));
                return Err(Refusal::of_phase(phase));
            }
            Standing::Live(_) | Standing::Unknown => return Ok(None),
        };
        let attachment = live.attach();
        if !live.is_stale() {
            break (live, attachment);
        }
    };
    let holder = Rc::new(Holder::new(Arc::clone(&live), None));
    name(Rc::clone(&holder.attribution));
    let phase = live.state.phase();
    if !phase.is_admitted() || exchange.began >= holder.deadline {
        return Err(Refusal::of_phase(phase));
    }
    exchange.attach(RequestCredential::new(live, attachment));
    Ok(Some(holder))
}
