//! Counting calls by outcome: in all, by name and over time.

use std::collections::BTreeMap;
use std::io;
use std::ops::AddAssign;

use serde::{Deserialize, Serialize};

use super::CallStore;
use super::filter::{Filter, Scan};
use super::line::{Call, Outcome};

/// In each of the tables by name. Clients choose the names of tools.
const MAX_NAMES: usize = 10_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    pub allowed: u64,
    pub denied: u64,
    pub failed: u64,
}

/// A call that has no such name, such as an anonymous one, counts under the empty name.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Totals {
    pub all: Tally,
    pub agents: BTreeMap<String, Tally>,
    pub sponsors: BTreeMap<String, Tally>,
    pub tools: BTreeMap<String, Tally>,
    pub routes: BTreeMap<String, Tally>,
    /// Whether a table was full, so that further names count only in `all`.
    pub truncated: bool,
    /// Equal periods from the filter's `since` to its `until`.
    #[serde(skip)]
    pub timeline: Vec<Tally>,
    #[serde(skip)]
    pub period_ms: u64,
}

impl CallStore {
    /// The timeline has `periods` entries if the filter has both of its times, and else none.
    pub fn totals(&self, filter: &Filter, periods: usize) -> io::Result<Totals> {
        let mut totals = Totals::default();
        let (mut start, mut period) = (0, 1);
        if let (Some(since), Some(until), 1..) = (filter.since, filter.until, periods) {
            totals.timeline = vec![Tally::default(); periods];
            start = since.millis();
            period = (until.millis().saturating_sub(start) + 1).div_ceil(periods as u64);
        }
        totals.period_ms = period;
        let mut scan = Scan::new(self, filter);
        for segment in scan.segments() {
            let (mut callers, mut actions) = (Vec::new(), Vec::new());
            scan.each_match(&segment, |call| {
                let (action, of_action) = counted(&mut actions, call.row.action, call.action);
                let one = Tally::of(action.outcome);
                *of_action += one;
                counted(&mut callers, call.row.caller, call.caller).1 += one;
                let at = usize::try_from(call.row.ended.saturating_sub(start) / period);
                if let Some(tally) = at.ok().and_then(|at| totals.timeline.get_mut(at)) {
                    *tally += one;
                }
            })?;
            for (caller, tally) in callers.into_iter().flatten().map(|entry| *entry) {
                totals.count_caller(&caller, tally);
            }
            for (action, tally) in actions.into_iter().flatten().map(|entry| *entry) {
                totals.count_action(&action, tally);
            }
        }
        Ok(totals)
    }
}

impl Totals {
    pub fn count_caller(&mut self, caller: &Call, tally: Tally) {
        self.all += tally;
        self.truncated |= !add(&mut self.agents, caller.agent.as_deref(), tally);
        self.truncated |= !add(&mut self.sponsors, caller.sponsor.as_deref(), tally);
    }

    pub fn count_action(&mut self, action: &Call, tally: Tally) {
        self.truncated |= !add(&mut self.tools, action.tool.as_deref(), tally);
        self.truncated |= !add(&mut self.routes, action.route.as_deref(), tally);
    }
}

impl Tally {
    pub fn total(self) -> u64 {
        self.allowed + self.denied + self.failed
    }

    fn of(outcome: Outcome) -> Self {
        Self {
            allowed: u64::from(outcome == Outcome::Allowed),
            denied: u64::from(outcome == Outcome::Denied),
            failed: u64::from(outcome == Outcome::Failed),
        }
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, more: Self) {
        self.allowed += more.allowed;
        self.denied += more.denied;
        self.failed += more.failed;
    }
}

/// A segment's caller or action with its count so far. It is parsed at its first use.
fn counted<'a>(
    entries: &'a mut Vec<Option<Box<(Call, Tally)>>>,
    number: u16,
    fields: &[u8],
) -> &'a mut (Call, Tally) {
    let number = usize::from(number);
    if entries.len() <= number {
        entries.resize_with(number + 1, || None);
    }
    let parsed = || Box::new((Call::of_fields(fields).unwrap_or_default(), Tally::default()));
    entries[number].get_or_insert_with(parsed)
}

/// Returns whether the table had room.
fn add(table: &mut BTreeMap<String, Tally>, name: Option<&str>, tally: Tally) -> bool {
    let name = name.unwrap_or_default();
    if let Some(sum) = table.get_mut(name) {
        *sum += tally;
    } else if table.len() < MAX_NAMES {
        table.insert(name.to_owned(), tally);
    } else {
        return false;
    }
    true
}
