//! Decides what must stop, from how each credential stands now.
//!
//! | The credential is | Its calls | Its session |
//! |---|---|---|
//! | revoked | are cancelled | is ended |
//! | suspended, or was the agent's last and has expired | are cancelled | stays |
//! | short of a scope, or the rules have changed | are cancelled if they need it | stays |
//! | renewed | go on under the successor | stays |

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use drawbridge_certs::Sha256;
use drawbridge_revocation::{Index, Kind, Live, Phase, Standing, State};

use super::Routing;
use super::table::{IDLE, Job, Name, Table, Transport};
use crate::admit::Holder;

/// Renewals are followed as they happen, so a longer chain is never seen.
const MAX_SUCCESSORS: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    Admitted,
    Suspended,
    Expired,
    Revoked,
}

/// `has_new_rules` checks every call again, and not only those whose credential has changed.
pub(super) fn review(
    table: &Table,
    index: &Index,
    routing: &Routing,
    has_new_rules: bool,
) -> Vec<Job> {
    let heirs = heirs(table, index);
    let mut jobs = Vec::new();
    table.retain(|owner, session| {
        let address = Arc::clone(&session.address);
        let is_allowed = |subjects: &[_], live: &Live| {
            let route = routing.policies.routes.find(&address.host, &address.path).ok().flatten();
            route.is_some_and(|route| routing.policies.allows(route, subjects, Some(&live.terms)))
        };
        let is_revoked = follow(&mut session.credential, index) == Fate::Revoked;
        let mut cancels = Vec::new();
        session.calls.retain_mut(|call| {
            let has_changed = has_new_rules || call.credential.is_stale();
            let mut fate = follow(&mut call.credential, index);
            if let (Fate::Expired, Some(heir)) = (fate, heirs.get(&owner)) {
                (call.credential, fate) = (Arc::clone(heir), Fate::Admitted);
            }
            let may_run = !is_revoked
                && fate == Fate::Admitted
                && (!has_changed || is_allowed(&call.subjects, &call.credential));
            if !may_run {
                cancels.extend(call.cancel());
            }
            may_run || matches!(call.name, Name::Task { .. })
        });
        let ends_session = is_revoked && address.transport == Transport::Session;
        if ends_session || !cancels.is_empty() {
            jobs.push(session.job(cancels, ends_session));
        }
        // A revoked agent's tasks stay bound to it, so that nobody else can read their results.
        let is_idle = session.used.elapsed() >= IDLE
            && session
                .calls
                .iter()
                .all(|call| matches!(call.name, Name::Task { is_running: false, .. }));
        !ends_session && !is_idle
    });
    jobs
}

/// Moves `credential` on to the newest version of its renewal line that is still in the index.
fn follow(credential: &mut Arc<Live>, index: &Index) -> Fate {
    if !credential.is_stale() && credential.state == State::Active {
        return Fate::Admitted;
    }
    let mut id = credential.id;
    for _ in 0..MAX_SUCCESSORS {
        let phase = match index.standing(id) {
            Standing::Live(live) => {
                *credential = live;
                Some(credential.state.phase())
            }
            Standing::Dead(Phase::Revoked) => return Fate::Revoked,
            Standing::Dead(Phase::Suspended) => return Fate::Suspended,
            Standing::Dead(_) | Standing::Unknown => None,
        };
        match (&credential.state, phase) {
            (
                State::Superseded(renewal) | State::Suspended { superseded: Some(renewal), .. },
                _,
            ) if renewal.successor != id => {
                id = renewal.successor;
            }
            (_, Some(phase)) if phase.is_admitted() => return Fate::Admitted,
            (_, Some(_)) => return Fate::Suspended,
            (_, None) => break,
        }
    }
    Fate::Expired
}

/// By owner: another admitted credential, for the agents whose calls have outlived their own. It
/// takes a search of the whole index, so there is one for all of them, outside the table's locks.
fn heirs(table: &Table, index: &Index) -> HashMap<Sha256, Arc<Live>> {
    let mut names = HashSet::new();
    table.retain(|_, session| {
        for call in &session.calls {
            let is_running = !matches!(call.name, Name::Task { is_running: false, .. });
            if is_running
                && call.credential.is_stale()
                && follow(&mut Arc::clone(&call.credential), index) == Fate::Expired
            {
                names.insert(call.credential.terms.agent.clone());
            }
        }
        true
    });
    if names.is_empty() {
        return HashMap::new();
    }
    let gives_access = |live: &Live| !matches!(live.terms.kind, Kind::Work | Kind::EnrollmentToken);
    let found = index.live_where(|live| {
        live.state.phase().is_admitted() && gives_access(live) && names.contains(&live.terms.agent)
    });
    found.into_iter().map(|live| (Holder::owner_of(&live), live)).collect()
}
