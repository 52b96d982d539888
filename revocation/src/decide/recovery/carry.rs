//! Carrying one store's withdrawals into another, so that nothing is admitted that either refuses.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;
use std::sync::Arc;

use drawbridge_certs::signing::Compromise;
use drawbridge_certs::{Scope, Timestamp};

use super::HOLD;
use crate::audit::Mention;
use crate::ban::Ban;
use crate::decide::{Quota, Revoke, Selection};
use crate::draft::{self, Draft};
use crate::record::{CredentialId, Kind, Record};
use crate::state::{Event, Phase, Revocation, State};
use crate::store::{Store, StoreError};

const DETAIL: Option<&str> = Some("carried over by a restore");

/// What another store of this gateway has to say against credentials.
#[derive(Default)]
pub struct Witness {
    /// Every renewal line that it knows.
    lines: BTreeMap<CredentialId, Line>,
    revoked: Vec<(Record, Revocation)>,
    /// When its expired and superseded credentials end.
    ends: BTreeMap<CredentialId, Timestamp>,
    quotas: Vec<(CredentialId, Quota)>,
    bans: BTreeMap<String, Ban>,
    compromises: BTreeMap<String, Compromise>,
}

/// What the live credentials of a line have, all together.
#[derive(Default)]
struct Line {
    /// `None` if none is live.
    scopes: Option<BTreeSet<Scope>>,
    holds: BTreeSet<CredentialId>,
}

impl Witness {
    pub fn of(store: &Store) -> Result<Self, StoreError> {
        store.read(|reader| {
            let mut witness = Self {
                bans: draft::read_documents(reader, "")?,
                compromises: draft::read_documents(reader, "")?,
                ..Self::default()
            };
            let mut tokens = Vec::new();
            reader.each_record(None, |record| {
                tokens.extend(is_token(&record).then_some(record.id));
                witness.note(record);
                ControlFlow::Continue(())
            })?;
            for token in tokens {
                if let Some(json) = reader.document(&draft::key::<Quota>(&Quota::name(token)))? {
                    witness.quotas.push((token, serde_json::from_slice(&json)?));
                }
            }
            Ok(witness)
        })
    }

    /// Whether it has never heard of a credential's line. It would register an outside CA's.
    pub(super) fn would_refuse(&self, record: &Record) -> bool {
        let kind = record.terms.as_ref().map(|terms| &terms.kind);
        !self.lines.contains_key(&record.line()) && !matches!(kind, Some(Kind::Outside { .. }))
    }

    fn note(&mut self, record: Record) {
        let line = self.lines.entry(record.line()).or_default();
        match &record.state {
            State::Revoked(revocation) => {
                let revocation = revocation.clone();
                return self.revoked.push((record, revocation));
            }
            State::Expired(at) => return self.ends.extend([(record.id, *at)]),
            State::Suspended { holds, .. } => {
                line.holds.extend(holds.iter().filter(|hold| **hold != HOLD));
            }
            State::Active | State::Superseded(_) => {}
        }
        self.ends.extend(record.state.supersession().map(|grace| (record.id, grace.grace_ends)));
        let scopes = record.terms.iter().flat_map(|terms| terms.scopes.iter().cloned());
        line.scopes.get_or_insert_default().extend(scopes);
    }
}

impl Draft<'_> {
    pub(super) fn carry(&mut self, witness: &Witness) -> Result<(), StoreError> {
        // One that has been purged here is over by date, and need not come back.
        let is_news = |(theirs, _): &&(Record, _)| match self.phase(theirs.id) {
            Some(phase) => phase != Phase::Revoked,
            None => theirs.not_after() > self.now(),
        };
        let news: Vec<_> = witness.revoked.iter().filter(is_news).cloned().collect();
        self.revoke_again(&news, DETAIL)?;
        for record in self.live_records()? {
            self.restrict(record, witness);
        }
        for (token, theirs) in &witness.quotas {
            if let Some(ours) = self.document::<Quota>(&Quota::name(*token))? {
                let (used, agents) = (ours.used.max(theirs.used), ours.agents.max(theirs.agents));
                self.set_quota(*token, &Quota { used, agents, ..ours });
            }
        }
        for (name, ban) in &witness.bans {
            if self.document::<Ban>(name)?.is_none_or(|ours| ours.at < ban.at) {
                self.put_document(name, ban);
                self.audit("ban", Some(&ban.subject.to_string()), &[]);
            }
        }
        for (name, compromise) in &witness.compromises {
            self.put_document(name, compromise);
        }
        Ok(())
    }

    /// Repeats revocations that were made elsewhere, with their own times and reasons. A token may
    /// have been revoked alone, so its agents fall only if they are named too.
    pub(super) fn revoke_again(
        &mut self,
        revoked: &[(Record, Revocation)],
        detail: Option<&str>,
    ) -> Result<usize, StoreError> {
        let (tokens, others): (Vec<_>, Vec<_>) = (revoked.iter().map(|(record, _)| record))
            .partition(|record| is_token(record) && self.phase(record.id).is_some());
        let others = others.into_iter().map(|record| (record.id, record.terms.clone())).collect();
        let tokens = tokens.into_iter().map(|token| Selection::TokenAlone(token.id.serial));
        let mut changed = 0;
        for selection in [Selection::Certificates(others)].into_iter().chain(tokens) {
            let request = Revoke { selection, detail: detail.map(str::to_owned), since: None };
            let report = self.revoke(&request).map_err(StoreError::new)?;
            changed += report.unreadable.map_or(Ok(report.changed), Err)?;
        }
        for (record, revocation) in revoked {
            if let Some(Some(ours)) = self.changes.records.get_mut(&record.id) {
                ours.state = State::Revoked(revocation.clone());
            }
        }
        Ok(changed)
    }

    /// Leaves a credential only the scopes that are wanted. Returns whether it lost any.
    pub(super) fn narrow_again(
        &mut self,
        record: &mut Record,
        wanted: impl Fn(&Scope) -> bool,
    ) -> bool {
        let Some(terms) = record.terms.as_mut().filter(|terms| !terms.scopes.iter().all(&wanted))
        else {
            return false;
        };
        let scopes = &mut Arc::make_mut(terms).scopes;
        scopes.retain(wanted);
        let detail = crate::decide::scopes::describe(scopes);
        self.audit("narrow", Some(&detail), &[Mention::from(&*record)]);
        self.put(record.clone());
        true
    }

    /// Ends a credential that has a successor, or has expired, somewhere else.
    pub(super) fn end_again(&mut self, record: Record, detail: Option<&str>) {
        self.outlive_hold(&record);
        self.audit("expire", detail, &[Mention::from(&record)]);
        self.put(Record { state: State::Expired(self.now()), ..record });
    }

    fn restrict(&mut self, mut record: Record, witness: &Witness) {
        if witness.ends.get(&record.id).is_some_and(|end| *end < record.deadline()) {
            return self.end_again(record, DETAIL);
        }
        let Some(Line { scopes, holds }) = witness.lines.get(&record.line()) else { return };
        if let Some(scopes) = scopes {
            self.narrow_again(&mut record, |scope| scopes.contains(scope));
        }
        for &hold in holds {
            let event = Event::Suspend { hold };
            self.transition("suspend", DETAIL, [record.clone()], &event);
            record = record.after(event, self.now());
        }
    }
}

pub(super) fn is_token(record: &Record) -> bool {
    record.terms.as_ref().is_some_and(|terms| terms.kind == Kind::EnrollmentToken)
}
