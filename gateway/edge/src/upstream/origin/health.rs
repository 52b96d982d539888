//! Whether an origin answers, and what went wrong last.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use drawbridge_certs::Timestamp;
use drawbridge_certs::text::printable;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// An origin is passed over after this many broken exchanges in a row, or one failed connection.
pub(super) const FAILURES_TO_REST: u32 = 3;
const REST: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OriginStatus {
    pub route: String,
    pub origin: String,
    pub health: Health,
    pub last_error: Option<String>,
    pub last_error_at: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Health {
    Up,
    /// It takes connections, but the last request to it failed.
    Failing,
    Down,
}

#[derive(Default)]
pub(super) struct Failures {
    in_a_row: AtomicU32,
    last: Mutex<Option<(Instant, Timestamp, String)>>,
}

impl Failures {
    pub(super) fn is_resting(&self) -> bool {
        self.in_a_row.load(Ordering::Relaxed) >= FAILURES_TO_REST
            && self.last.lock().as_ref().is_some_and(|(at, ..)| at.elapsed() < REST)
    }

    pub(super) fn clear(&self, url: &str) {
        // Read first, so that the cores share the cache line while all is well.
        if self.in_a_row.load(Ordering::Relaxed) != 0
            && self.in_a_row.swap(0, Ordering::Relaxed) >= FAILURES_TO_REST
        {
            tracing::info!("origin {url} answers again");
        }
    }

    pub(super) fn add(&self, url: &str, weight: u32, cause: &dyn std::fmt::Display) {
        let cause = printable(&cause.to_string()).into_owned();
        let add = |count: u32| Some(count.saturating_add(weight));
        let before = self.in_a_row.fetch_update(Ordering::Relaxed, Ordering::Relaxed, add);
        if before.unwrap_or_default() < FAILURES_TO_REST {
            tracing::warn!("origin {url} failed: {cause}");
        }
        *self.last.lock() = Some((Instant::now(), Timestamp::now(), cause));
    }

    /// `probe` is how an attempt to connect has just ended.
    pub(super) fn status(
        &self,
        route: String,
        origin: String,
        probe: std::io::Result<()>,
    ) -> OriginStatus {
        let (health, last) = match (probe, self.last.lock().clone()) {
            (Err(error), _) => (Health::Down, Some((Timestamp::now(), error.to_string()))),
            (Ok(()), last) => {
                let is_failing = self.in_a_row.load(Ordering::Relaxed) > 0;
                let health = if is_failing { Health::Failing } else { Health::Up };
                (health, last.map(|(_, at, cause)| (at, cause)))
            }
        };
        let (last_error_at, last_error) = last.unzip();
        OriginStatus { route, origin, health, last_error, last_error_at }
    }
}
