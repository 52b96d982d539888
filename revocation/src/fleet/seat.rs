//! This node's seat on the roster, and its reports.

use std::sync::Arc;
use std::time::Duration;

use drawbridge_certs::Timestamp;
use etcd_client::{Client, Compare, CompareOp, PutOptions, TxnOp};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::etcd::Pace;
use super::roster::{Report, Roster, Seat, report_name};
use super::space::ROSTER;
use super::{Node, Problem, random_id};
use crate::fence::uptime;

/// A node reports at most once in this time for each seat, so etcd takes at most a thousand
/// reports a second from a fleet of any size.
const PAUSE_PER_SEAT: Duration = Duration::from_millis(1);
/// How soon a closed fence is reported, and a failed report tried again.
const RECHECK: Duration = Duration::from_millis(200);
/// After this the others are left to count the node out.
const FAREWELL: Duration = Duration::from_secs(2);

struct Held {
    seat: u64,
    /// Each write names the version that it replaces, so that a late one cannot undo a later.
    version: i64,
    /// `None` while it is not known what etcd holds.
    published: Option<Report>,
    _kept_alive: AbortOnDropHandle<()>,
}

impl Node {
    pub(super) async fn keep_reporting(self: Arc<Self>) {
        let (mut held, mut complaint) = (None::<Held>, None);
        loop {
            let (began, settled) = (Instant::now(), self.settled.borrow().clone());
            let report = Report {
                applied: settled.mark,
                is_out: !self.may_serve(),
                is_following: self.is_following(),
                closed: settled.closed,
            };
            let lost = self.lease.lock().lost_seat.take();
            let outcome = match held.as_mut().filter(|held| Some(held.seat) != lost) {
                Some(held) if held.published.as_ref() == Some(&report) => Ok(()),
                Some(held) => self.publish(held, &report).await,
                None => {
                    (held, self.lease.lock().seat) = (None, None);
                    self.take_seat(&report).await.map(|taken| held = taken)
                }
            };
            let published = held.as_ref().and_then(|held| held.published.as_ref());
            if published.is_some_and(|report| !report.is_out) {
                self.lease.lock().pledged.get_or_insert_with(|| {
                    self.renew_now.notify_one();
                    uptime()
                });
            }
            // A renewal that fails as well has said so already.
            let news = outcome.as_ref().err().filter(|_| self.problem().is_none()).cloned();
            if let (None, Some(problem)) = (std::mem::replace(&mut complaint, news), &complaint) {
                tracing::warn!("this node cannot report to the fleet: {problem}");
            }
            let seats = self.census.borrow().as_ref().map_or(0, |census| census.seats.len());
            sleep_until(began + PAUSE_PER_SEAT * u32::try_from(seats).unwrap_or(0)).await;
            if outcome.is_err() {
                sleep(RECHECK).await;
            } else if published.is_some() {
                let _ = timeout(RECHECK, self.report_now.notified()).await;
            }
        }
    }

    /// For a node that has closed its connections, and has stopped renewing and reporting.
    pub(super) async fn leave(&self) {
        let space = &self.space;
        let seat = {
            let mut lease = self.lease.lock();
            self.fence.close();
            lease.pledged = None;
            lease.seat
        };
        let report = || seat.iter().map(|seat| space.delete(&report_name(*seat))).collect();
        let unseat = |roster: &mut Roster| {
            roster.unseat(self.process);
            Ok(())
        };
        let leaving = async { while self.amend_roster(unseat, report()).await == Ok(false) {} };
        let _ = timeout(FAREWELL, leaving).await;
    }

    /// `false` if another node has changed the roster in the meantime.
    pub(super) async fn amend_roster(
        &self,
        amend: impl FnOnce(&mut Roster) -> Result<(), Problem>,
        changes: Vec<TxnOp>,
    ) -> Result<bool, Problem> {
        let space = &self.space;
        let [found] = space.read(Pace::SMALL, [space.get(ROSTER)]).await?;
        let mut roster = space.require(ROSTER, &found)?;
        amend(&mut roster)?;
        let (same, roster) = (space.unchanged(ROSTER, &found), space.sealed(ROSTER, &roster));
        space.swap(Pace::SMALL, vec![same], (ROSTER, &roster), changes).await
    }

    async fn take_seat(self: &Arc<Self>, report: &Report) -> Result<Option<Held>, Problem> {
        let (space, settings, id) = (&self.space, &self.settings, random_id());
        // Spares etcd a lease at each try of a node that is waiting for a repair.
        let [roster] = space.read(Pace::SMALL, [space.get(ROSTER)]).await?;
        space.require::<Roster>(ROSTER, &roster)?;
        let seconds = settings.lease.as_secs().cast_signed();
        let grant = |mut client: Client| async move { client.lease_grant(seconds, None).await };
        let lease = space.etcd.call(Pace::SMALL, grant).await?.id();
        let seat = Seat {
            name: settings.name.clone(),
            process: self.process,
            lease: settings.lease,
            serve_stale: settings.serve_stale,
            counted_out: None,
        };
        let (name, leased) = (report_name(id), PutOptions::new().with_lease(lease));
        let first = TxnOp::put(space.key(&name), space.sealed(&name, report), Some(leased));
        let amend = |roster: &mut Roster| roster.seat(id, seat, Timestamp::now());
        if !self.amend_roster(amend, vec![first]).await? {
            return Ok(None);
        }
        self.lease.lock().seat = Some(id);
        self.renew_now.notify_one();
        let kept_alive = AbortOnDropHandle::new(tokio::spawn(Arc::clone(self).keep_alive(lease)));
        Ok(Some(Held {
            seat: id,
            version: 1,
            published: Some(report.clone()),
            _kept_alive: kept_alive,
        }))
    }

    async fn publish(&self, held: &mut Held, report: &Report) -> Result<(), Problem> {
        let (space, name) = (&self.space, report_name(held.seat));
        let (key, sealed) = (space.key(&name), space.sealed(&name, report));
        let same = Compare::version(&*key, CompareOp::Equal, held.version);
        let put = TxnOp::put(key, &*sealed, Some(PutOptions::new().with_ignore_lease()));
        held.published = None;
        let (_, [now]) =
            space.write(Pace::SMALL, vec![same], vec![put], [space.get(&name)]).await?;
        match now.first() {
            Some(now) => {
                held.version = now.version();
                held.published = (now.value() == sealed).then(|| report.clone());
            }
            None => self.lease.lock().lost_seat = Some(held.seat),
        }
        Ok(())
    }

    /// etcd's lease only lets an idle fleet notice a node that has died.
    async fn keep_alive(self: Arc<Self>, lease: i64) {
        let renew = |mut client: Client| async move { client.lease_keep_alive(lease).await };
        loop {
            sleep(self.settings.lease / 5).await;
            let _ = self.space.etcd.call(Pace::SMALL, renew).await;
        }
    }
}
