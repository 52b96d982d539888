//! Commands that also reach an agent between two credentials.
//!
//! Each takes access away in memory first. Only then does it scan the disk for the lines whose
//! last credential has expired, and it takes those in a second step.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;
use std::sync::Arc;

use drawbridge_certs::{AgentName, Scope, Timestamp};

use super::{CommitError, Registry, Withdrawn};
use crate::audit::{Cause, Mention};
use crate::ban::Subject;
use crate::decide::{Agent, AgentError, LookupError, Rescope, ScopeError};
use crate::record::{CredentialId, Record, Terms};
use crate::store::StoreError;

/// The last credential of each of some renewal lines.
struct Newest {
    ids: Arc<[CredentialId]>,
    lines: BTreeSet<CredentialId>,
    has_expired: bool,
}

type Outcome<T> = Result<T, CommitError<AgentError>>;

impl Registry {
    /// The name is matched without regard to case, here and below.
    pub async fn agent(&self, name: &AgentName) -> Outcome<Agent> {
        let (Newest { ids, .. }, name) = (self.newest_of(name).await?, name.clone());
        self.inspect(move |draft| draft.agent(&name, &ids)).await
    }

    /// Suspends all of an agent's lines, and refuses it new credentials. Returns what changed.
    pub async fn suspend_agent(
        &self,
        cause: Cause,
        name: &AgentName,
    ) -> Outcome<Withdrawn<Vec<Mention>>> {
        let step = |ids: Arc<[CredentialId]>| {
            let name = name.clone();
            self.withdraw(cause.clone(), move |draft| draft.suspend_agent(&name, &ids))
        };
        let first = step(Arc::default()).await;
        let newest = match self.newest_of(name).await {
            Ok(newest) if newest.has_expired => newest,
            scan => return first.and_then(|done| scan.map(|_| done)),
        };
        let mut done = step(newest.ids).await?;
        if let Ok(first) = first {
            done.outcome.splice(..0, first.outcome);
            done.connections_closed += first.connections_closed;
        }
        Ok(done)
    }

    /// Lifts an agent's suspension, and those of its lines. Returns what changed.
    pub async fn resume_agent(&self, cause: Cause, name: &AgentName) -> Outcome<Vec<Mention>> {
        let (Newest { ids, .. }, name) = (self.newest_of(name).await?, name.clone());
        self.grant(cause, move |draft| draft.resume_agent(&name, &ids)).await
    }

    /// Like [`Self::set_scopes`] for all of an agent's lines. Its later credentials get no more
    /// than `scopes` either, unless an operator issues them directly.
    pub async fn set_agent_scopes(
        &self,
        cause: Cause,
        name: &AgentName,
        scopes: Vec<Scope>,
    ) -> Outcome<()> {
        let narrow = |ids: Vec<CredentialId>| {
            let (name, scopes) = (name.clone(), scopes.clone());
            self.withdraw(cause.clone(), move |draft| draft.narrow_agent(&name, &scopes, &ids))
        };
        let first = narrow(Vec::new()).await.map(drop);
        let scan = async {
            let own = self.newest_of(name).await?;
            let lines = own.lines.clone();
            let is_below =
                move |_, terms: &Terms| terms.ancestors.iter().any(|it| lines.contains(it));
            Ok((self.newest_where(is_below).await.map_err(unreadable)?, own))
        };
        let (below, own) = match scan.await {
            Ok(found) => found,
            Err(error) => return first.and(Err(error)),
        };
        if own.has_expired || below.has_expired {
            narrow([&own.ids[..], &below.ids[..]].concat()).await?;
        } else {
            first?;
        }
        let name = name.clone();
        self.grant(cause, move |draft| draft.widen_agent(&name, &scopes, &own.ids)).await
    }

    /// What goes is gone at once, whatever the disk does. What is added counts after its commit.
    pub async fn set_scopes(
        &self,
        cause: Cause,
        wanted: Rescope,
    ) -> Result<Record, CommitError<ScopeError>> {
        let narrow = |ids: Arc<[CredentialId]>| {
            let wanted = wanted.clone();
            self.withdraw(cause.clone(), move |draft| draft.narrow_line(&wanted, &ids))
        };
        let line = narrow(Arc::default()).await?.outcome;
        let is_member =
            move |id, terms: &Terms| id == line || terms.families().any(|it| it == line);
        let newest = self.newest_where(is_member).await;
        let newest =
            newest.map_err(|error| CommitError::Refused(LookupError::Store(error).into()))?;
        if newest.has_expired {
            narrow(Arc::clone(&newest.ids)).await?;
        }
        self.grant(cause, move |draft| {
            draft.widen_line(&wanted, &newest.ids)?;
            Ok(draft.find(wanted.serial, wanted.issuer)?)
        })
        .await
    }

    async fn newest_of(&self, name: &AgentName) -> Outcome<Newest> {
        let subject = Subject::Agent(name.clone());
        self.newest_where(move |_, terms| subject.holds(terms)).await.map_err(unreadable)
    }

    async fn newest_where(
        &self,
        wanted: impl Fn(CredentialId, &Terms) -> bool + Send + 'static,
    ) -> Result<Newest, StoreError> {
        self.scan(move |reader| {
            let mut newest = BTreeMap::new();
            reader.each_record(None, |record| {
                if record.terms.as_ref().is_some_and(|terms| wanted(record.id, terms)) {
                    record.keep_if_newest(&mut newest);
                }
                ControlFlow::Continue(())
            })?;
            let now = Timestamp::now();
            Ok(Newest {
                ids: newest.values().map(|record| record.id).collect(),
                has_expired: newest
                    .values()
                    .any(|it| !it.state.phase().is_live() || it.deadline() <= now),
                lines: newest.into_keys().collect(),
            })
        })
        .await
    }
}

fn unreadable(error: StoreError) -> CommitError<AgentError> {
    CommitError::Refused(error.into())
}
