//! This node's right to serve: when its fence moves forward, and when it closes.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::etcd::Pace;
use super::log::Mark;
use super::roster::{Roster, report_name};
use super::space::{ALARM, HEAD, ROSTER};
use super::{Node, Problem};
use crate::fence::{Fence, uptime};

/// A lease is renewed this many times within its length, and the fence closes one such part
/// before its end. That margin covers clocks that run at different rates, and cutting the streams.
const PARTS_OF_LEASE: u32 = 10;
/// Also bounds how late a node is whose watch has failed, or that has lost its seat.
const LONGEST_INTERVAL: Duration = Duration::from_millis(500);

/// All times are of [`uptime`].
#[derive(Default)]
pub(super) struct Lease {
    /// This node's place on the roster.
    pub(super) seat: Option<u64>,
    /// Set to the seat that etcd was found not to have.
    pub(super) lost_seat: Option<u64>,
    /// Since when etcd has held a report that says that this node may be serving.
    pub(super) pledged: Option<Duration>,
    /// Renewals that wait for their head to be applied, oldest first.
    renewals: VecDeque<Renewal>,
    /// Until when the node counts as caught up, whether it serves or not.
    current_until: Duration,
    pub(super) roll_call: RollCall,
    has_renewed: bool,
    /// The last renewal's failure, and the actor's.
    problems: [Option<Problem>; 2],
}

#[derive(Clone, Copy)]
pub(super) enum Source {
    Renewal,
    Actor,
}

/// A node that has been closed cannot know whether etcd was restored from a backup meanwhile. So
/// before it opens it makes an empty commit, and waits for the others as any command does. One
/// that knows more raises the alarm instead of confirming.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum RollCall {
    #[default]
    None,
    Wanted,
    Running,
    Passed(Duration),
}

struct Renewal {
    asked: Duration,
    head: Mark,
    /// Whether every later commit will wait for this node.
    is_seated: bool,
}

impl Node {
    pub(super) async fn keep_renewing(self: Arc<Self>) {
        let mut was_open = false;
        loop {
            let next = Instant::now() + self.margin().min(LONGEST_INTERVAL);
            let renewed = self.renew().await;
            self.note(Source::Renewal, renewed.err());
            self.extend_fence();
            match (std::mem::replace(&mut was_open, self.fence.is_open()), was_open) {
                (false, true) => {
                    tracing::info!("serving, at commit {}", self.position().mark.number);
                }
                (true, false) => tracing::warn!("fenced: protected paths answer 503"),
                _ => {}
            }
            tokio::select! {
                () = sleep_until(next) => {}
                () = self.renew_now.notified() => {}
            }
        }
    }

    /// Honours the renewals whose head has been applied, and its connections closed.
    pub(super) fn extend_fence(&self) {
        let (settled, length) = (self.settled.borrow().mark, self.settings.lease);
        let mut lease = self.lease.lock();
        if lease.problem().is_some_and(|problem| problem.closes_fence()) {
            return;
        }
        while let Some(renewal) = lease.renewals.pop_front_if(|renewal| renewal.head <= settled) {
            let Renewal { asked, is_seated, .. } = renewal;
            if std::mem::replace(&mut lease.current_until, asked + length) <= uptime() {
                self.report_now.notify_one();
            }
            if !is_seated || lease.pledged.is_none_or(|since| asked < since) {
                continue;
            }
            match lease.roll_call {
                _ if self.fence.is_open() => {}
                RollCall::Passed(at) if asked < at => continue,
                RollCall::Passed(at) if asked < at + length => lease.roll_call = RollCall::None,
                RollCall::Wanted | RollCall::Running => continue,
                RollCall::None | RollCall::Passed(_) => {
                    lease.roll_call = RollCall::Wanted;
                    self.nudge();
                    continue;
                }
            }
            self.fence
                .extend(asked + length.saturating_sub(self.margin()) + self.settings.serve_stale);
        }
    }

    /// Whether the next report must say that the node may be serving. If not, the fence stays
    /// closed until a later one does.
    pub(super) fn may_serve(&self) -> bool {
        let mut lease = self.lease.lock();
        let until = (self.fence.until() + self.margin()).max(lease.current_until);
        let may_serve = uptime() < until;
        lease.pledged = lease.pledged.filter(|_| may_serve);
        may_serve
    }

    /// Records how a renewal or a step of the actor has ended.
    pub(super) fn note(&self, source: Source, problem: Option<Problem>) {
        let mut lease = self.lease.lock();
        let before = lease.problem();
        lease.problems[source as usize] = problem;
        let now = lease.problem();
        if now.as_ref().is_some_and(Problem::closes_fence) {
            lease.shut(&self.fence);
        }
        drop(lease);
        // The text changes with the member that failed last, which is no news.
        if before.as_ref().map(std::mem::discriminant) != now.as_ref().map(std::mem::discriminant) {
            if let Some(problem) = now {
                tracing::error!("{problem}");
            } else {
                tracing::info!("following the fleet again");
            }
        }
    }

    /// Closes the fence, so that only a later renewal and a roll call open it.
    pub(super) fn shut(&self) {
        self.lease.lock().shut(&self.fence);
    }

    pub(super) fn is_following(&self) -> bool {
        let lease = self.lease.lock();
        lease.has_renewed && lease.problem().is_none()
    }

    pub(super) fn problem(&self) -> Option<Problem> {
        self.lease.lock().problem()
    }

    /// Why a command need not wait for etcd, if renewals show that it would wait in vain.
    pub(super) fn cut_off(&self) -> Option<Problem> {
        self.lease.lock().problems[Source::Renewal as usize].clone()
    }

    fn margin(&self) -> Duration {
        self.settings.lease / PARTS_OF_LEASE
    }

    /// Only reads, so that an idle fleet writes nothing to etcd.
    async fn renew(&self) -> Result<(), Problem> {
        let (space, own, seat) = (&self.space, self.position(), self.lease.lock().seat);
        let reads = [HEAD, ALARM, ROSTER, &report_name(seat.unwrap_or(0))].map(|it| space.get(it));
        let asked = uptime();
        let [head, alarm, roster, report] = space.read(Pace::RENEWAL, reads).await?;
        if roster.is_empty() {
            self.shut();
            let _ = self.raise_alarm_on_loss().await;
        }
        let roster = space.require::<Roster>(ROSTER, &roster);
        let is_listed = |seat| roster.as_ref().is_ok_and(|roster| roster.0.contains_key(&seat));
        let is_seated = seat.is_some_and(is_listed) && !report.is_empty();
        if seat.is_some() && !is_seated {
            self.lease.lock().lost_seat = seat;
            self.report_now.notify_one();
        }
        let head = self.check_head(head, &alarm, own).await?.position.mark;
        roster?;
        self.hear(head);
        let mut lease = self.lease.lock();
        lease.renewals.retain(|renewal| asked < renewal.asked + self.settings.lease);
        lease.has_renewed = true;
        lease.renewals.push_back(Renewal { asked, head, is_seated });
        Ok(())
    }
}

impl Lease {
    fn shut(&mut self, fence: &Fence) {
        fence.close();
        self.renewals.clear();
        (self.current_until, self.roll_call) = (Duration::ZERO, RollCall::None);
    }

    /// The graver of the two.
    fn problem(&self) -> Option<Problem> {
        self.problems.iter().flatten().max_by_key(|problem| problem.closes_fence()).cloned()
    }
}
