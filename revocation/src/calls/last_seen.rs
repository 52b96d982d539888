//! When each agent last made a request. It is saved now and then, and start-up adds what the
//! segments hold beyond that.

use std::collections::HashMap;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use drawbridge_certs::Timestamp;
use drawbridge_certs::files::{self, Readers};
use parking_lot::Mutex;

use super::line::{Call, Series};
use super::segment::{Record, Records, Segment};

const FILE: &str = "last-seen.json";
/// Beyond this, the tenth of them that has been quiet for longest is forgotten.
const MAX_AGENTS: usize = 100_000;
/// Calls arrive a little out of order. One that is older than this shows a clock that was set back.
const MAX_DISORDER_MS: u64 = 60_000;

#[derive(Default)]
pub(super) struct LastSeen {
    /// By agent and sponsor, in lower case.
    agents: HashMap<(String, String), Sighting>,
    /// The newest time in the file.
    saved: u64,
}

/// One agent's time in milliseconds. The writer keeps a handle, and so needs no look-up for a call.
#[derive(Clone, Default)]
pub(super) struct Sighting(Arc<AtomicU64>);

type Saved = Vec<((String, String), u64)>;

impl LastSeen {
    /// A file that is missing or damaged is made anew from the calls that are still kept.
    pub(super) fn recover<'a>(
        directory: &Path,
        segments: impl Iterator<Item = &'a Segment>,
    ) -> Self {
        let json = files::read(&directory.join(FILE), files::LARGE_FILE).unwrap_or_default();
        let mut known = Self::default();
        for (key, time) in serde_json::from_slice::<Saved>(&json).unwrap_or_default() {
            known.agents.entry(key).or_default().advance(time);
        }
        known.saved = known.newest();
        let mut contents = Vec::new();
        for segment in segments {
            if known.is_only_in(segment) && segment.read_into(directory, &mut contents).is_ok() {
                known.learn_from(&contents);
            }
        }
        known
    }

    pub(super) fn of(&self, agent: &str, sponsor: &str) -> Option<Timestamp> {
        match self.agents.get(&key(agent, sponsor))?.millis() {
            0 => None,
            millis => Some(Timestamp::from_millis(millis)),
        }
    }

    /// Whether the segment holds calls that are newer than the file.
    pub(super) fn is_only_in(&self, segment: &Segment) -> bool {
        segment.series == Series::Admitted && segment.newest > self.saved
    }

    pub(super) fn sighting_of(&mut self, caller: &[u8]) -> Option<Sighting> {
        let Call { agent, sponsor, .. } = Call::of_fields(caller)?;
        let key = key(&agent?, &sponsor?);
        if self.agents.len() >= MAX_AGENTS {
            let mut times: Vec<_> = self.agents.values().map(Sighting::millis).collect();
            let (_, cutoff, _) = times.select_nth_unstable(MAX_AGENTS / 10);
            self.agents.retain(|_, sighting| sighting.millis() > *cutoff);
        }
        Some(self.agents.entry(key).or_default().clone())
    }

    /// A time that a wrong clock has left in the future must not hide later changes.
    fn newest(&self) -> u64 {
        let now = Timestamp::now().millis();
        self.agents.values().map(Sighting::millis).filter(|time| *time <= now).max().unwrap_or(0)
    }

    fn learn_from(&mut self, contents: &[u8]) {
        let mut callers = Vec::new();
        for (record, _) in Records::of(contents) {
            match record {
                Record::Caller(fields) => callers.push(self.sighting_of(fields)),
                Record::Action(_) => {}
                Record::Call(row) => {
                    if let Some(Some(sighting)) = callers.get(usize::from(row.caller)) {
                        sighting.advance(row.ended);
                    }
                }
            }
        }
    }
}

/// Writes the file if it is out of date. The lock is not held while the disk works.
pub(super) fn save(last_seen: &Mutex<LastSeen>, directory: &Path) -> io::Result<()> {
    let known = last_seen.lock();
    let newest = known.newest();
    if newest == known.saved {
        return Ok(());
    }
    let times = known.agents.iter().map(|(key, sighting)| (key, sighting.millis()));
    let json = serde_json::to_vec(&times.collect::<Vec<_>>())?;
    drop(known);
    files::write(&directory.join(FILE), &json, Readers::Owner).map_err(io::Error::other)?;
    last_seen.lock().saved = newest;
    Ok(())
}

impl Sighting {
    /// Only one thread writes, so a load and a store will do.
    pub(super) fn advance(&self, millis: u64) {
        if !(millis..millis.saturating_add(MAX_DISORDER_MS)).contains(&self.millis()) {
            self.0.store(millis, Ordering::Relaxed);
        }
    }

    fn millis(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

fn key(agent: &str, sponsor: &str) -> (String, String) {
    (agent.to_lowercase(), sponsor.to_lowercase())
}
