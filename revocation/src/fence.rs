//! How long a node may go on trusting its own index.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// Linux's monotonic clock stands still while the machine is suspended, and a lease does not.
#[cfg(target_os = "linux")]
const CLOCK: ClockId = ClockId::Boottime;
#[cfg(not(target_os = "linux"))]
const CLOCK: ClockId = ClockId::Monotonic;
const NEVER: u64 = u64::MAX;

/// A deadline that a node of a fleet keeps moving forward. Once it has passed, the others may have
/// revoked something without this node, so nothing protected may be served.
///
/// It is a time and not a flag, because a process that was paused runs its requests before its
/// timers. A single node's never closes, and costs one atomic load.
#[derive(Debug)]
pub struct Fence {
    /// Nanoseconds of [`uptime`].
    until: AtomicU64,
}

impl Fence {
    /// What to tell a client while the fence is closed.
    pub const CLOSED: &str = "this node is out of touch with its fleet; try again, or another node";

    /// Ask after reading the request or the data, and before reading the index.
    pub fn is_open(&self) -> bool {
        let until = self.until.load(Ordering::SeqCst);
        until == NEVER || uptime() < Duration::from_nanos(until)
    }

    pub(crate) fn for_ever() -> Self {
        Self { until: AtomicU64::new(NEVER) }
    }
}

#[cfg(feature = "fleet")]
impl Fence {
    pub(crate) fn closed() -> Self {
        Self { until: AtomicU64::new(0) }
    }

    pub(crate) fn until(&self) -> Duration {
        Duration::from_nanos(self.until.load(Ordering::SeqCst))
    }

    pub(crate) fn extend(&self, until: Duration) {
        self.until.fetch_max(until.as_nanos().try_into().unwrap_or(0), Ordering::SeqCst);
    }

    pub(crate) fn close(&self) {
        self.until.fetch_min(uptime().as_nanos().try_into().unwrap_or(0), Ordering::SeqCst);
    }
}

/// A clock that cannot be read counts as past every deadline.
pub(crate) fn uptime() -> Duration {
    clock_gettime(CLOCK).try_into().unwrap_or(Duration::from_nanos(NEVER - 1))
}
