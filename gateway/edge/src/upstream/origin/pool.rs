//! One worker's idle origin connections. No other thread sees them, so there is no lock.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use super::link::Link;

/// Per origin and worker.
const MAX_IDLE_LINKS: usize = 1024;

/// By origin, oldest first. A reload may change an origin's address or keys, so a pool serves one
/// configuration only.
pub(crate) struct Pool(RefCell<Vec<VecDeque<(Link, Instant)>>>);

impl Pool {
    pub(crate) fn new(origins: usize) -> Self {
        Self(RefCell::new(std::iter::repeat_with(VecDeque::new).take(origins).collect()))
    }

    /// Closes every link, now and whenever one comes back.
    pub(crate) fn retire(&self) {
        self.0.take();
    }

    /// Closes the links that have been idle for `limit`.
    pub(crate) fn sweep(&self, now: Instant, limit: Duration) {
        for links in self.0.borrow_mut().iter_mut() {
            while links.pop_front_if(|(_, since)| now - *since >= limit).is_some() {}
        }
    }

    /// The link that was used last, which is the least likely to have been closed.
    pub(super) fn take(&self, slot: usize) -> Option<Link> {
        let mut idle = self.0.borrow_mut();
        let links = idle.get_mut(slot)?;
        std::iter::from_fn(|| links.pop_back())
            .find_map(|(mut link, _)| link.is_idle().then_some(link))
    }

    pub(super) fn put(&self, slot: usize, link: Link) {
        if let Some(links) = self.0.borrow_mut().get_mut(slot)
            && links.len() < MAX_IDLE_LINKS
        {
            links.push_back((link, Instant::now()));
        }
    }
}
