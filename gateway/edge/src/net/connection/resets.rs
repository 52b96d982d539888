//! Notices an HTTP/2 client that keeps opening streams and resetting them (CVE-2023-44487).
//!
//! h2 counts only the resets that overtake their request. One that comes a moment later frees
//! its place under the limit on streams, although the origin has been set to work.

use std::cell::Cell;
use std::time::Duration;

use tokio::time::Instant;

/// Beyond giving up all of its open streams at once, which a client may well do.
const MAX_RESETS: u32 = 500;
const PERIOD: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Resets(Cell<Option<(Instant, u32)>>);

impl Resets {
    /// Counts a request that was given up before its response, and says if that is one too many.
    pub(super) fn is_flood(&self, streams: u32, now: Instant) -> bool {
        let current = self.0.get().filter(|(since, _)| now - *since < PERIOD);
        let (since, count) = current.unwrap_or((now, 0));
        self.0.set(Some((since, count.saturating_add(1))));
        count >= MAX_RESETS.saturating_add(streams)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_period_has_its_own_allowance() {
        let (resets, start) = (Resets::default(), Instant::now());
        for now in [start, start + PERIOD] {
            assert!(!(0..MAX_RESETS + 7).any(|_| resets.is_flood(7, now)));
            assert!(resets.is_flood(7, now));
        }
    }
}
