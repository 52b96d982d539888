//! What a node had taken away and a repaired fleet lacks. The node takes it away again, so a
//! repair from any node loses at most what was granted.
//!
//! A restore carries withdrawals over with both stores at hand (`decide/recovery/carry.rs`). Here
//! the old store is gone before etcd takes the commit, so the difference itself is stored.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;
use std::sync::Arc;

use drawbridge_certs::Scope;
use drawbridge_certs::signing::Compromise;
use serde::{Deserialize, Serialize};

use super::replica::stored;
use crate::actor::{Again, Reply, Verdict};
use crate::audit::action::Action;
use crate::audit::detail::Voiding;
use crate::audit::{Caller, Cause};
use crate::ban::{Ban, Subject};
use crate::decide::{
    BanPolicy, Enrollment, Quota, Rescope, Restrictions, Revoke, Selection, Stamp,
};
use crate::draft::{Document, Draft, key, read_documents};
use crate::record::{CredentialId, Kind, Record};
use crate::state::{Phase, State};
use crate::store::{FLEET, Reader, StoreError, Writer};

pub(super) const NAME: &str = "carried";

/// It is kept in the store until it is committed.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Carried {
    revoked: BTreeSet<CredentialId>,
    /// Renewal lines.
    suspended: Vec<CredentialId>,
    narrowed: Vec<(CredentialId, Vec<Scope>)>,
    banned: Vec<Subject>,
    compromises: BTreeMap<String, Compromise>,
    /// Of tokens' agents that the fleet has never heard of, and that must not enroll again.
    enrollments: BTreeMap<String, Enrollment>,
    /// What tells the vault that a reader was revoked, even one whose records are gone.
    stamps: BTreeMap<String, Stamp>,
    spent: Vec<(CredentialId, Quota)>,
    #[serde(default)]
    restrictions: Restrictions,
}

/// What an earlier install has left to carry, and if the store `is_forked`, what this one adds.
pub(super) fn gather(
    old: &Reader,
    new: &Writer<'_>,
    is_forked: bool,
) -> Result<Option<Carried>, StoreError> {
    let earlier = stored::<Carried>(old, NAME)?;
    if !is_forked {
        return Ok(earlier);
    }
    let (mut carried, mut compared) = (earlier.unwrap_or_default(), Ok(()));
    old.each_record(None, |record| {
        compared = carried.compare(&record, old, new);
        if compared.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    compared?;
    carried.restrictions.extend(Restrictions::read(old)?);
    for (name, ban) in read_documents::<Ban>(old, "")? {
        let theirs = new.document(&key::<Ban>(&name))?;
        let theirs = theirs.map(|json| serde_json::from_slice::<Ban>(&json)).transpose()?;
        if theirs.is_none_or(|theirs| ban.subject == Subject::Unseen && theirs.at < ban.at) {
            carried.banned.push(ban.subject);
        }
    }
    for (name, compromise) in read_documents::<Compromise>(old, "")? {
        if new.document(&key::<Compromise>(&name))?.is_none() {
            carried.compromises.insert(name, compromise);
        }
    }
    for (name, ours) in read_documents::<Stamp>(old, "")? {
        let theirs = new.document(&key::<Stamp>(&name))?;
        let theirs = theirs.map(|json| serde_json::from_slice::<Stamp>(&json)).transpose()?;
        carried.stamps.extend(theirs.filter(|theirs| *theirs < ours).map(|_| (name, ours)));
    }
    Ok(Some(carried))
}

impl Carried {
    pub(super) fn withdrawal(self) -> (Cause, Again) {
        let carried = Arc::new(self);
        let again: Again = Box::new(move || {
            let carried = Arc::clone(&carried);
            Box::new(move |draft: &mut Draft<'_>| {
                carried.withdraw(draft);
                (Verdict::Keep, Box::new(drop) as Reply)
            })
        });
        let reason = Some("it was withdrawn before the fleet was repaired".into());
        (Cause { caller: Caller::new("gateway", "repair"), reason }, again)
    }

    fn compare(&mut self, ours: &Record, old: &Reader, new: &Writer<'_>) -> Result<(), StoreError> {
        let (id, theirs) = (ours.id, new.record(ours.id)?);
        if let Some((terms, allowance)) =
            ours.terms.as_ref().and_then(|it| Some((it, it.allowance.as_ref()?)))
            && theirs.is_none()
        {
            let name = allowance.token.attached(format_args!("agent/{}", terms.agent));
            let enrollment = stored::<Enrollment>(old, &name)?.filter(|it| !it.phase.is_admitted());
            if new.document(&key::<Enrollment>(&name))?.is_none() {
                self.enrollments.extend(enrollment.map(|enrollment| (name, enrollment)));
            }
        }
        match &ours.state {
            State::Revoked(_) => {
                let is_known = theirs.is_some_and(|it| it.state.phase() == Phase::Revoked);
                // The fleet may know only an earlier certificate of the line, which had expired here.
                self.revoked.extend([id, ours.line()].into_iter().filter(|_| !is_known));
                return Ok(());
            }
            State::Suspended { holds, .. } => {
                let is_known =
                    theirs.as_ref().is_some_and(|it| it.state.phase() == Phase::Suspended);
                self.suspended.extend(holds.iter().filter(|_| !is_known));
            }
            State::Active | State::Superseded(_) | State::Expired(_) => {}
        }
        let Some(terms) = &ours.terms else { return Ok(()) };
        let Some(their_terms) = theirs.and_then(|theirs| theirs.terms) else {
            if terms.renews.is_some() && ours.state.phase().is_live() {
                self.narrowed.push((ours.line(), terms.scopes.clone()));
            }
            return Ok(());
        };
        if their_terms.scopes.iter().any(|scope| !terms.scopes.contains(scope)) {
            self.narrowed.push((id, terms.scopes.clone()));
        }
        if terms.kind == Kind::EnrollmentToken {
            self.spent.extend(stored::<Quota>(old, &Quota::name(id))?.map(|quota| (id, quota)));
        }
        Ok(())
    }

    /// A refusal means that the fleet no longer has the credential, or has ended it.
    fn withdraw(&self, draft: &mut Draft<'_>) {
        let named = self.revoked.iter().map(|id| (*id, None)).collect();
        let banned = self.banned.iter().map(|subject| Selection::Holder {
            subject: subject.clone(),
            ban: BanPolicy::BanEvenIfUnknown,
            expired: Vec::new(),
        });
        for selection in std::iter::once(Selection::Certificates(named)).chain(banned) {
            let _ = draft.revoke(&Revoke { selection, detail: None, since: None });
        }
        for line in &self.suspended {
            let _ = draft.suspend(line.serial, Some(line.issuer));
        }
        for (CredentialId { issuer, serial }, scopes) in self.narrowed.iter().cloned() {
            let _ = draft.narrow_scopes(&Rescope { serial, issuer: Some(issuer), scopes });
        }
        draft.impose(&self.restrictions);
        for (name, compromise) in &self.compromises {
            draft.put_document(name, compromise);
            let mark = name.split('\n').next().unwrap_or_default().to_owned();
            draft.log(&Action::Compromise(Voiding { mark, window: compromise.window }), &[]);
        }
        for (name, enrollment) in &self.enrollments {
            draft.put_document(name, enrollment);
        }
        for (name, ours) in &self.stamps {
            if draft.document::<Stamp>(name).ok().flatten() < Some(*ours) {
                draft.put_document(name, ours);
            }
        }
        for (token, ours) in &self.spent {
            let Ok(theirs) = draft.quota(*token) else { continue };
            let (used, agents) = (ours.used.max(theirs.used), ours.agents.max(theirs.agents));
            if (used, agents) != (theirs.used, theirs.agents) {
                draft.set_quota(*token, &Quota { used, agents, ..theirs });
            }
        }
    }
}

impl Document for Carried {
    const COLLECTION: &'static str = FLEET;
}
