//! Who is in the fleet, and what each has applied.
//!
//! A report vanishes when its etcd lease expires, or someone deletes it. That is only a hint: its
//! seat stays on the roster until some node has seen the report gone for a whole lease.

use std::collections::BTreeMap;
use std::time::Duration;

use drawbridge_certs::Timestamp;
use serde::{Deserialize, Serialize};

use super::Problem;
use super::log::Mark;
use super::space::{REPORTS, numbered};

/// Every renewal reads the roster, and every command all the reports.
const MAX_SEATS: usize = 512;
/// How long a lost node is still named by `status` and `revoke`.
const REMEMBERED: Duration = Duration::from_hours(1);

/// By seat. A node takes a new seat whenever it has lost its report, so a report that has
/// vanished never comes back.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Roster(pub(super) BTreeMap<u64, Seat>);

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Seat {
    pub(super) name: String,
    pub(super) process: u64,
    pub(super) lease: Duration,
    pub(super) serve_stale: Duration,
    /// When it was found to have lost its lease.
    pub(super) counted_out: Option<Timestamp>,
}

/// The default stands in for one that cannot be read: a node that serves, and has nothing.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Report {
    /// On disk, with its connections closed.
    pub(super) applied: Mark,
    /// The fence is closed, and will not open before this is taken back.
    pub(super) is_out: bool,
    /// Its last look at the head found nothing wrong.
    pub(super) is_following: bool,
    /// The latest commits that ended connections, and how many.
    pub(super) closed: Vec<(u64, usize)>,
}

impl Roster {
    /// A process may give up its own seats at once, since the new one is waited for instead.
    pub(super) fn seat(&mut self, id: u64, seat: Seat, now: Timestamp) -> Result<(), Problem> {
        self.unseat(seat.process);
        self.0.insert(id, seat);
        self.tidy(now);
        if self.0.len() > MAX_SEATS {
            self.0.retain(|_, seat| !seat.has_ended(now));
        }
        if self.0.len() > MAX_SEATS {
            return Err(Problem::Local(format!("a fleet has at most {MAX_SEATS} nodes")));
        }
        Ok(())
    }

    pub(super) fn unseat(&mut self, process: u64) {
        self.0.retain(|_, seat| seat.process != process);
    }

    /// Forgets lost nodes that are back, or have been gone for long.
    pub(super) fn tidy(&mut self, now: Timestamp) {
        let present = self.0.values().filter(|seat| seat.counted_out.is_none());
        let present: Vec<_> = present.map(|seat| seat.name.clone()).collect();
        self.0.retain(|_, seat| {
            let is_old = seat.counted_out.is_some_and(|at| at + REMEMBERED < now);
            !(seat.has_ended(now) && (is_old || present.contains(&seat.name)))
        });
    }
}

impl Seat {
    fn has_ended(&self, now: Timestamp) -> bool {
        self.counted_out.is_some_and(|at| self.serve_stale.is_zero() || at + self.serve_stale < now)
    }
}

pub(super) fn report_name(seat: u64) -> String {
    numbered(REPORTS, seat)
}
