//! How many sockets the edge may hold.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

/// One descriptor in this many, up to a maximum, is kept for admitted requests to reach origins.
const ORIGIN_SHARE: usize = 8;
const MAX_ORIGIN_RESERVE: usize = 1024;

/// The budget of sockets, toward clients and origins together.
#[derive(Clone)]
pub(crate) struct Descriptors {
    left: Arc<AtomicUsize>,
    reserve: usize,
}

pub(crate) struct Descriptor(Arc<AtomicUsize>);

impl Descriptors {
    pub(super) fn new(count: usize) -> Self {
        let reserve = (count / ORIGIN_SHARE).min(MAX_ORIGIN_RESERVE);
        Self { left: Arc::new(AtomicUsize::new(count)), reserve }
    }

    /// Leaves the reserve alone.
    pub(crate) fn take(&self) -> Option<Descriptor> {
        self.take_above(self.reserve)
    }

    pub(crate) fn take_reserved(&self) -> Option<Descriptor> {
        self.take_above(0)
    }

    pub(crate) fn are_short(&self) -> bool {
        self.left.load(Ordering::Relaxed) <= self.reserve
    }

    fn take_above(&self, floor: usize) -> Option<Descriptor> {
        let fewer = |left: usize| (left > floor).then(|| left - 1);
        let taken = self.left.fetch_update(Ordering::Relaxed, Ordering::Relaxed, fewer);
        taken.ok().map(|_| Descriptor(Arc::clone(&self.left)))
    }
}

impl Descriptor {
    /// For the few requests of the gateway's own, which a flood must not keep from being sent.
    pub(crate) fn unbudgeted() -> Self {
        Self(Arc::default())
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        self.0.fetch_add(1, Ordering::Relaxed);
    }
}
