//! Revocations that take more than one commit.

use drawbridge_certs::Timestamp;

use super::{CommitError, Effect, Queue, Registry, Withdrawn};
use crate::audit::Cause;
use crate::ban::Subject;
use crate::decide::{Report, Revoke, RevokeError, Selection, UnknownSerials};
use crate::draft::Draft;
use crate::record::CredentialId;
use crate::state::{Phase, State};
use crate::store::StoreError;

/// A long list of serials is committed in steps of this size, to bound memory and delay.
const SERIALS_PER_COMMIT: usize = 10_000;

impl Registry {
    /// Revokes a selection of any size. A step that cannot be written does not stop the next.
    pub async fn revoke(
        &self,
        cause: Cause,
        request: Revoke,
        effect: Effect,
    ) -> Result<Withdrawn<Report>, CommitError<RevokeError>> {
        let mut total = Withdrawn::<Report>::default();
        let mut failure = None;
        let step = async |selection| {
            let request =
                Revoke { selection, detail: request.detail.clone(), since: request.since };
            self.revoke_once(cause.clone(), request, effect).await
        };
        let mut add = |result: Result<Withdrawn<Report>, _>| match result {
            Ok(done) => {
                total.outcome.absorb(done.outcome);
                total.connections_closed += done.connections_closed;
                // A node that has confirmed the last step has confirmed those before it.
                total.fleet = done.fleet;
            }
            Err(error) => failure = Some(error),
        };
        match request.selection.clone() {
            Selection::Serials { serials, issuer, unknown: unknown @ UnknownSerials::Bar }
                if serials.len() > SERIALS_PER_COMMIT =>
            {
                for chunk in serials.chunks(SERIALS_PER_COMMIT) {
                    add(step(Selection::Serials { serials: chunk.to_vec(), issuer, unknown }).await);
                }
            }
            // Live credentials go first, from memory. Finding the dead ones takes a scan of the
            // disk, and matters because a successor may no longer share the subject.
            Selection::Holder { subject, ban, .. } => {
                let holder = |expired| Selection::Holder { subject: subject.clone(), ban, expired };
                let before = Timestamp::now();
                let first = step(holder(Vec::new())).await;
                match self.dead_of(subject.clone(), before).await {
                    Ok(dead) if dead.is_empty() => add(first),
                    Ok(dead) => {
                        // A dry run has changed nothing, so its second step repeats the first.
                        let no_match = matches!(first, Err(CommitError::Refused(_)));
                        if !no_match && effect == Effect::Apply {
                            add(first);
                        }
                        add(step(holder(dead)).await);
                    }
                    Err(error) => add(first.and(Err(unreadable(error)))),
                }
            }
            selection => add(step(selection).await),
        }
        failure.map_or(Ok(total), Err)
    }

    async fn revoke_once(
        &self,
        cause: Cause,
        request: Revoke,
        effect: Effect,
    ) -> Result<Withdrawn<Report>, CommitError<RevokeError>> {
        let mut done = match effect {
            Effect::Apply => self.withdraw(cause, move |draft| draft.revoke(&request)).await?,
            // With its own cause, since the reason decides whether it is a compromise.
            Effect::DryRun => {
                let decide = move |draft: &mut Draft<'_>| preview(draft, &request);
                self.run(Queue::Withdrawals, effect, cause, decide).await?.0
            }
        };
        done.outcome.unreadable.take().map_or(Ok(done), |error| Err(unreadable(error)))
    }

    /// The subject's expired credentials, and those that were revoked before `before`.
    async fn dead_of(
        &self,
        subject: Subject,
        before: Timestamp,
    ) -> Result<Vec<CredentialId>, StoreError> {
        self.ids_where(move |record| {
            let dead = match &record.state {
                State::Revoked(revocation) => revocation.at < before,
                state => state.phase() == Phase::Expired,
            };
            dead && record.terms.as_ref().is_some_and(|terms| subject.holds(terms))
        })
        .await
    }
}

/// What a revocation would do, with the connections that it would close.
fn preview(draft: &mut Draft<'_>, request: &Revoke) -> Result<Withdrawn<Report>, RevokeError> {
    let outcome = draft.revoke(request)?;
    let live = draft.changes.records.keys().filter_map(|id| draft.ledger.index.live(*id));
    let connections_closed = live.map(|live| live.attachments()).sum();
    Ok(Withdrawn { outcome, connections_closed, fleet: None })
}

fn unreadable(error: StoreError) -> CommitError<RevokeError> {
    CommitError::Refused(RevokeError::Incomplete(error))
}
