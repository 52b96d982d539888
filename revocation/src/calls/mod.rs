//! The call store: what each agent did, kept on this node for a bounded time.
//!
//! It holds the lines of the access log in append-only segments, where the parts that
//! lines repeat are stored once. A query scans the segments whose times it overlaps, and there is
//! no other index. The store is in this crate because the edge writes it and the console reads it.
//! It is public for those crates alone, and may change in any release.

mod csv;
mod filter;
mod last_seen;
mod line;
mod query;
mod segment;
mod totals;
mod writer;

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use drawbridge_certs::{AgentName, Sponsor, Timestamp};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

pub use self::csv::{CSV_HEADING, csv_row};
pub use self::filter::Filter;
use self::last_seen::LastSeen;
pub use self::line::{Batch, Call, Measures, Outcome, Series};
pub use self::query::{Cursor, Line, MAX_PAGE, Order, Page, Position};
use self::segment::Segment;
pub use self::totals::{Tally, Totals};
pub use self::writer::CallWriter;
use crate::FleetStatus;

/// The reading end. Its queries block, so they belong on a thread of their own.
#[derive(Clone)]
pub struct CallStore(Arc<Shared>);

#[derive(Clone, Copy, Debug)]
pub struct Retention {
    pub age: Duration,
    pub bytes: u64,
}

/// What an answer covers, and what it may lack.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Coverage {
    /// In a fleet, the one node whose calls these are.
    pub node: Option<String>,
    /// The other nodes of the fleet. Each keeps its own calls.
    pub missing_nodes: Vec<String>,
    /// When the oldest call of an admitted agent that is still kept ended.
    pub oldest: Option<Timestamp>,
    /// Calls since start-up that a slow or full disk did not take.
    pub dropped: u64,
    pub damaged_files: usize,
}

struct Shared {
    directory: PathBuf,
    retention: Retention,
    /// By number. A segment's length here covers only what has been written whole.
    segments: Mutex<BTreeMap<u64, Segment>>,
    last_seen: Mutex<LastSeen>,
    dropped: AtomicU64,
}

impl CallStore {
    /// The directory is created with the first call. Every start recovers as if from a crash.
    pub fn open(directory: PathBuf, retention: Retention) -> io::Result<(Self, CallWriter)> {
        let segments = segment::find_all(&directory)?;
        let last_seen = LastSeen::recover(&directory, segments.values());
        let store = Self(Arc::new(Shared {
            directory,
            retention,
            segments: Mutex::new(segments),
            last_seen: Mutex::new(last_seen),
            dropped: AtomicU64::new(0),
        }));
        Ok((store.clone(), CallWriter::new(store)))
    }

    /// When the agent's last request with an admitted credential ended. This outlasts retention,
    /// and does not block. The sponsor counts, since a name can pass to someone else.
    pub fn last_seen(&self, agent: &AgentName, sponsor: &Sponsor) -> Option<Timestamp> {
        self.0.last_seen.lock().of(agent.as_str(), sponsor.as_str())
    }

    pub fn count_dropped(&self, calls: u64) {
        self.0.dropped.fetch_add(calls, Ordering::Relaxed);
    }

    /// Ask after the query, which is what finds damaged files.
    pub fn coverage(&self, fleet: Option<FleetStatus>) -> Coverage {
        let segments = self.0.segments.lock();
        let of_agents = segments.values().filter(|segment| segment.series == Series::Admitted);
        let oldest = of_agents.map(|segment| Timestamp::from_millis(segment.oldest)).min();
        let mut coverage = Coverage {
            oldest: oldest.map(|oldest| oldest.max(self.horizon())),
            dropped: self.0.dropped.load(Ordering::Relaxed),
            damaged_files: segments.values().filter(|segment| segment.is_damaged).count(),
            ..Coverage::default()
        };
        if let Some(FleetStatus { node, nodes, .. }) = fleet {
            let names = nodes.into_iter().map(|other| other.name);
            coverage.missing_nodes = names.filter(|name| *name != node).collect();
            coverage.node = Some(node);
        }
        coverage
    }

    /// Older calls are never shown, though their segment may still be on disk.
    fn horizon(&self) -> Timestamp {
        Timestamp::now() - self.0.retention.age
    }
}

impl Coverage {
    /// What a person must know before they take an answer for complete.
    pub fn caveats(&self) -> Vec<String> {
        let mut caveats = Vec::new();
        if let Some(node) = &self.node {
            let others = self.missing_nodes.join(", ");
            caveats.push(if others.is_empty() {
                format!("This covers the node {node} only")
            } else {
                format!("This covers the node {node} only, and not {others}")
            });
        }
        if self.dropped > 0 {
            let dropped = self.dropped;
            caveats.push(format!("A slow or full disk has lost {dropped} calls since start-up"));
        }
        if self.damaged_files > 0 {
            let files = self.damaged_files;
            caveats
                .push(format!("Calls are missing, since {files} of the store's files are damaged"));
        }
        caveats
    }
}
