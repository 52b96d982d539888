//! Waiting for the other nodes, and counting out those that do not answer.
//!
//! It polls, and quickly only while a command waits. With a watch, every node would be sent every
//! other's report of every commit.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use drawbridge_certs::Timestamp;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use super::alarm::check_alarm;
use super::etcd::Pace;
use super::log::{Mark, Position};
use super::roster::{Report, Roster, Seat, report_name};
use super::space::{ALARM, HEAD, REPORTS, ROSTER};
use super::{Node, Problem};
use crate::nodes::{Confirmation, NodeState, NodeStatus, StaleNode};

const IDLE: Duration = Duration::from_secs(1);
/// While a command waits, the pause is a quarter of its wait so far, within these bounds. The
/// shorter grows with the number of seats.
const PAUSE_PER_SEAT: Duration = Duration::from_micros(300);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
/// A node that is this part of its lease late loses its report, so that counting it out begins.
/// If it lives it takes a new seat, and has lost nothing.
const OVERDUE: u32 = 4;

pub(super) struct Waiter {
    pub(super) commit: Mark,
    /// Not before the commit was in etcd.
    pub(super) since: Instant,
    pub(super) audience: Audience,
    pub(super) done: Box<dyn FnOnce(Verdict) + Send>,
}

/// With the number of connections that the commit closed.
type Verdict = Result<(Confirmation, usize), Problem>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Audience {
    Serving,
    /// A roll call: those that are fenced as well.
    All,
}

/// The roster and the reports at one revision.
pub(super) struct Census {
    pub(super) at: Timestamp,
    asked: Instant,
    head: Mark,
    alarm: Result<(), Problem>,
    pub(super) seats: Vec<Counted>,
}

pub(super) struct Counted {
    id: u64,
    pub(super) seat: Seat,
    pub(super) report: Option<Report>,
    first_seen: Instant,
    /// Its last renewal was asked for before this.
    absent_since: Option<Instant>,
}

impl Node {
    pub(super) async fn keep_counting(self: Arc<Self>, mut new: mpsc::UnboundedReceiver<Waiter>) {
        let (mut waiters, mut tidying) = (Vec::<Waiter>::new(), None::<JoinHandle<()>>);
        loop {
            waiters.extend(std::iter::from_fn(|| new.try_recv().ok()));
            let failure = self.count().await.err();
            let (census, now) = (self.census.borrow().clone(), Instant::now());
            for waiter in std::mem::take(&mut waiters) {
                // An older census may lack a node that joined before the commit.
                let census = census.as_ref().filter(|census| waiter.since <= census.asked);
                let verdict = census.and_then(|census| census.verdict(&waiter, now));
                match (verdict, &failure) {
                    (Some(verdict), _) => (waiter.done)(verdict),
                    (None, Some(problem)) if census.is_none() || problem.closes_fence() => {
                        (waiter.done)(Err(problem.clone()));
                    }
                    (None, _) => waiters.push(waiter),
                }
            }
            let seats = census.as_ref().map_or(0, |census| census.seats.len());
            if let Some(census) = census.filter(|_| failure.is_none())
                && tidying.as_ref().is_none_or(JoinHandle::is_finished)
            {
                tidying = self.count_out(&census, &waiters, now);
            }
            let shortest = PAUSE_PER_SEAT * u32::try_from(seats).unwrap_or(0);
            let pause = waiters.last().map_or(IDLE, |newest| {
                (newest.since.elapsed() / 4).min(LONGEST_PAUSE).max(shortest)
            });
            if let Ok(waiter) = tokio::time::timeout(pause, new.recv()).await {
                waiters.extend(waiter);
            }
        }
    }

    pub(super) async fn count(&self) -> Result<Arc<Census>, Problem> {
        let (space, asked) = (&self.space, Instant::now());
        let reads = [space.get(HEAD), space.get(ALARM), space.get(ROSTER), space.list(REPORTS)];
        let [head, alarm, roster, reports] = space.read(Pace::SMALL, reads).await?;
        let (answered, before) = (Instant::now(), self.census.borrow().clone());
        let Roster(roster) = space.require(ROSTER, &roster)?;
        let reports: HashMap<_, _> = reports.iter().map(|it| (space.name_of(it), it)).collect();
        let before: HashMap<_, _> =
            before.iter().flat_map(|census| &census.seats).map(|it| (it.id, it)).collect();
        let seats = roster.into_iter().map(|(id, seat)| {
            let report = reports.get(&report_name(id)).map(|it| space.open(it).unwrap_or_default());
            let absent_before = before.get(&id).and_then(|before| before.absent_since);
            Counted {
                id,
                seat,
                first_seen: before.get(&id).map_or(answered, |before| before.first_seen),
                absent_since: report.is_none().then(|| absent_before.unwrap_or(answered)),
                report,
            }
        });
        let census = Arc::new(Census {
            at: Timestamp::now(),
            asked,
            head: space.require::<Position>(HEAD, &head).map(|head| head.mark).unwrap_or_default(),
            alarm: check_alarm(space, &alarm),
            seats: seats.collect(),
        });
        self.census.send_replace(Some(Arc::clone(&census)));
        Ok(census)
    }

    /// How many serving nodes come before this one, for work that one of them should do.
    pub(super) fn rank(&self) -> Option<usize> {
        let census = self.census.borrow().clone()?;
        let mut serving = census.seats.iter().filter(|it| it.state() == NodeState::Serving);
        serving.position(|counted| counted.seat.process == self.process)
    }

    /// Removes the reports of nodes that are overdue, and notes those whose lease has run out.
    fn count_out(
        self: &Arc<Self>,
        census: &Census,
        waiters: &[Waiter],
        now: Instant,
    ) -> Option<JoinHandle<()>> {
        let is_overdue = |counted: &&Counted| {
            let is_late = |waiter: &Waiter| {
                waiter.since.max(counted.first_seen) + counted.seat.lease / OVERDUE <= now
                    && counted.report.as_ref().is_some_and(|it| it.applied < waiter.commit)
            };
            counted.state() == NodeState::Serving && waiters.iter().any(is_late)
        };
        let overdue = census.seats.iter().filter(is_overdue).map(|it| report_name(it.id));
        let overdue: Vec<_> = overdue.collect();
        let ended = census.seats.iter().filter(|it| it.has_lapsed(now)).map(|counted| counted.id);
        let ended: Vec<_> = ended.collect();
        let amend = move |roster: &mut Roster| {
            for (_, seat) in roster.0.iter_mut().filter(|(id, _)| ended.contains(id)) {
                seat.counted_out.get_or_insert_with(Timestamp::now);
            }
            roster.tidy(Timestamp::now());
            Ok(())
        };
        let roster = Roster(census.seats.iter().map(|it| (it.id, it.seat.clone())).collect());
        let mut amended = roster.clone();
        let is_amended = amend(&mut amended).is_ok() && amended != roster;
        let node = Arc::clone(self);
        (is_amended || !overdue.is_empty()).then(|| {
            tokio::spawn(async move {
                for name in overdue {
                    let removal = vec![node.space.delete(&name)];
                    let _ = node.space.write(Pace::SMALL, Vec::new(), removal, []).await;
                }
                if is_amended {
                    let _ = node.amend_roster(amend, Vec::new()).await;
                }
            })
        })
    }
}

impl Census {
    pub(super) fn nodes(&self) -> Vec<NodeStatus> {
        let status = |counted: &Counted| {
            let commit = counted.report.as_ref().map(|report| report.applied.number);
            let lag = commit.map(|commit| self.head.number.saturating_sub(commit));
            NodeStatus { name: counted.seat.name.clone(), state: counted.state(), commit, lag }
        };
        let mut nodes: Vec<_> = self.seats.iter().map(status).collect();
        nodes.sort_by(|one, other| one.name.cmp(&other.name));
        nodes
    }

    /// `None` while some node may still be serving without the commit.
    fn verdict(&self, waiter: &Waiter, now: Instant) -> Option<Verdict> {
        if let Err(problem) = &self.alarm {
            return Some(Err(problem.clone()));
        } else if self.head < waiter.commit || self.head.era != waiter.commit.era {
            return Some(Err(Problem::Missing("newest commits")));
        }
        let (mut confirmed, mut counted_out) = (BTreeSet::new(), BTreeSet::new());
        let (mut stale, mut connections) = (Vec::new(), 0);
        let is_roll_call = waiter.audience == Audience::All;
        for counted @ Counted { seat, .. } in &self.seats {
            match &counted.report {
                // One that is ahead of the head is on another chain, and is about to say so. One
                // that has not seen the head lately could be as well.
                Some(report)
                    if (waiter.commit..=self.head).contains(&report.applied)
                        && (report.is_following || !is_roll_call) =>
                {
                    let closed = report.closed.iter().find(|(at, _)| *at == waiter.commit.number);
                    connections += closed.map_or(0, |(_, count)| *count);
                    confirmed.insert(&seat.name);
                }
                Some(report) if report.is_out && !is_roll_call => {
                    counted_out.insert(&seat.name);
                }
                // However long it takes, it may yet withdraw what a repair has left out.
                Some(report)
                    if is_roll_call && (1..waiter.commit.era).contains(&report.applied.era) =>
                {
                    return None;
                }
                _ if seat.counted_out.is_some()
                    || counted.has_lapsed(now)
                    || waiter.since + seat.lease <= now =>
                {
                    counted_out.insert(&seat.name);
                    let until = seat.counted_out.unwrap_or_else(Timestamp::now) + seat.serve_stale;
                    if !seat.serve_stale.is_zero() && Timestamp::now() < until {
                        stale.push(StaleNode { node: seat.name.clone(), until });
                    }
                }
                _ => return None,
            }
        }
        // A node that was restarted has its old seat too, for a while.
        let counted_out = counted_out.difference(&confirmed).copied().cloned().collect();
        let confirmed = confirmed.into_iter().cloned().collect();
        let commit = waiter.commit.number;
        Some(Ok((Confirmation { commit, confirmed, counted_out, stale }, connections)))
    }
}

impl Counted {
    fn state(&self) -> NodeState {
        match &self.report {
            Some(report) if report.is_out => NodeState::Fenced,
            Some(_) => NodeState::Serving,
            None => NodeState::Lost,
        }
    }

    fn has_lapsed(&self, now: Instant) -> bool {
        self.absent_since.is_some_and(|since| since + self.seat.lease <= now)
    }
}
