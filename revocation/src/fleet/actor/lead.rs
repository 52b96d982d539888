//! Adding a commit: take a turn, catch up, decide, append, and leave the waiting to the census.

use std::sync::Arc;
use std::time::{Duration, Instant};

use drawbridge_certs::Timestamp;

use super::{Actor, stopping};
use crate::actor::{GRANTS_PER_COMMIT, Reply, Settled, Verdict, expiries};
use crate::changes::Changes;
use crate::draft::key;
use crate::fence::uptime;
use crate::fleet::carry::{self, Carried};
use crate::fleet::census::{Audience, Waiter};
use crate::fleet::lease::RollCall;
use crate::fleet::log::{self, Appended, Head};
use crate::fleet::space::{ALARM, HEAD, TURNS};
use crate::fleet::turn::Turn;
use crate::fleet::{Problem, random_id};
use crate::nodes::FleetError;
use crate::pending::{decide, settled};

/// A turn that ends with a commit is heard of at once. This is for those that end without one.
const SHORTEST_POLL: Duration = Duration::from_millis(2);
const LONGEST_POLL: Duration = Duration::from_millis(40);
/// No further command joins a group that has this many, so large ones do not add up.
const RECORDS_PER_GROUP: usize = 4096;

/// Commands that have been decided together.
#[derive(Default)]
struct Group {
    changes: Changes,
    /// Of the first so many pending withdrawals, and then of the grants.
    withdrawals: Vec<Decided>,
    grants: Vec<Decided>,
}

struct Decided {
    verdict: Verdict,
    reply: Reply,
    changes_records: bool,
}

impl Actor<'_> {
    pub(super) fn lead(&mut self) -> Result<(), Problem> {
        let node = Arc::clone(&self.node);
        let (head, turn) = self.take_turn()?;
        self.collect(Duration::ZERO);
        let is_roll_call = node.lease.lock().roll_call == RollCall::Wanted;
        let Group { changes, withdrawals, grants } = self.decide_group();
        if is_roll_call || !changes.is_empty() {
            let rows = log::encode(&changes, head.position.audit)?;
            let appended = self.attend(log::append(&node.space, (&head, &turn), self.writer, rows));
            let (problem, error): (_, fn(_) -> _) = match appended {
                Some(Appended::Yes(position)) => {
                    turn.ended();
                    let barred = self.pending.take_severed();
                    self.replica.apply(changes, position, barred);
                    return self.conclude(withdrawals, grants, is_roll_call);
                }
                Some(Appended::No(problem)) => (problem, FleetError::NotCommitted),
                Some(Appended::Unknown(problem)) => (problem, FleetError::Unknown),
                None => (stopping(), FleetError::Unknown),
            };
            // If it lands after all, it is followed like another node's. The withdrawals are
            // still pending, and will then find nothing left to do.
            self.writer = random_id();
            for grant in grants {
                (grant.reply)(settled(Some(Err(error(problem.to_string())))));
            }
            return Err(problem);
        }
        drop(turn);
        self.conclude(withdrawals, grants, false)
    }

    fn take_turn(&mut self) -> Result<(Head, Turn), Problem> {
        let (node, began) = (Arc::clone(&self.node), Instant::now());
        let (space, mut turn, mut news) = (&node.space, Turn::new(&node), node.heard.subscribe());
        loop {
            let page = log::page_after(space, self.replica.position);
            let reads = [space.get(HEAD), space.get(ALARM), page, space.list(TURNS)];
            let (conditions, changes) = turn.joining();
            let (_, [head, alarm, page, tickets]) =
                self.ask(space.write(self.pace(), conditions, changes, reads))?;
            let has_come = turn.has_come(&tickets)?;
            match self.follow([head, alarm, page])? {
                Some(head) if has_come => return Ok((head, turn)),
                Some(Head { position, .. }) => {
                    let pause = (began.elapsed() / 4).clamp(SHORTEST_POLL, LONGEST_POLL);
                    let moved = async { news.wait_for(|head| *head > position.mark).await.is_ok() };
                    let waiting = async { tokio::time::timeout(pause, moved).await };
                    self.attend(waiting).ok_or_else(stopping).map(drop)?;
                    self.collect(Duration::ZERO);
                }
                None => return Err(Problem::Overtaken),
            }
        }
    }

    /// Expiries come first, since they are decided on the index alone. Then as on a single node.
    fn decide_group(&mut self) -> Group {
        let (ledger, now) = (&self.replica.ledger, Timestamp::now());
        let mut group = Group { changes: expiries(ledger, now), ..Group::default() };
        let mut granted = Changes::default();
        let one = |staged: (&Changes, &Changes), cause: &_, decision| {
            let (changes, verdict, reply) = decide(ledger, staged, cause, decision, now);
            (Decided { verdict, reply, changes_records: !changes.records.is_empty() }, changes)
        };
        for waiting in &self.pending.withdrawals {
            let (decided, changes) =
                one((&group.changes, &granted), &waiting.cause, (waiting.again)());
            group.withdrawals.push(decided);
            group.changes.extend(changes);
            if group.changes.records.len() > RECORDS_PER_GROUP {
                return group;
            }
        }
        for grant in self.grants.drain(..self.grants.len().min(GRANTS_PER_COMMIT)) {
            let (decided, changes) = one((&group.changes, &granted), &grant.cause, grant.decide);
            group.grants.push(decided);
            granted.extend(changes);
        }
        group.changes.extend(granted);
        group
    }

    /// The log holds all that the group decided. Even a command that changed nothing waits for the
    /// others: a second revocation must not return before the first one's streams are closed.
    fn conclude(
        &mut self,
        withdrawals: Vec<Decided>,
        grants: Vec<Decided>,
        is_roll_call: bool,
    ) -> Result<(), Problem> {
        let (commit, since) = (self.replica.position.mark, Instant::now());
        let was_carrying = self.pending.is_carrying();
        self.pending.rebase(&mut self.replica.ledger, withdrawals.len());
        if was_carrying && !self.pending.is_carrying() {
            Arc::make_mut(&mut self.replica.ledger.unsaved)
                .documents
                .insert(key::<Carried>(carry::NAME), None);
        }
        let saved = self.save();

        let decided = withdrawals.into_iter().chain(grants);
        let (kept, refused): (Vec<_>, _) =
            decided.partition(|it| matches!(it.verdict, Verdict::Keep));
        for refusal in refused {
            (refusal.reply)(settled(None));
        }
        let wait =
            |audience, done| drop(self.node.waiters.send(Waiter { commit, since, audience, done }));
        if !kept.is_empty() {
            wait(
                Audience::Serving,
                Box::new(move |verdict| {
                    let severed = verdict.as_ref().map_or(0, |(_, connections)| *connections);
                    let fleet = verdict.map(|(confirmation, _)| Arc::new(confirmation));
                    let fleet =
                        fleet.map_err(|problem| FleetError::Unconfirmed(problem.to_string()));
                    for Decided { reply, changes_records, .. } in kept {
                        let severed = if changes_records { severed } else { 0 };
                        reply(Settled { severed, ..settled(Some(fleet.clone())) });
                    }
                }),
            );
        }
        // With more left to carry, the node must not open yet.
        if is_roll_call && !self.pending.is_carrying() {
            let node = Arc::clone(&self.node);
            node.lease.lock().roll_call = RollCall::Running;
            wait(
                Audience::All,
                Box::new(move |verdict| {
                    let passed = verdict.map(|_| RollCall::Passed(uptime()));
                    node.lease.lock().roll_call = passed.unwrap_or_default();
                    node.renew_now.notify_one();
                }),
            );
        }
        saved
    }
}
