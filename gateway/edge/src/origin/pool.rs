//! One worker's idle origin connections. No other thread sees them, so there is no lock.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::sync::Arc;

use tokio::time::Instant;

use super::link::Link;
use crate::config::Config;

/// Per origin and worker.
const MAX_IDLE_LINKS: usize = 1024;

pub(crate) struct Pool(RefCell<Idle>);

struct Idle {
    /// A reload may change an origin's address or keys, so links serve one configuration only.
    config: Arc<Config>,
    /// By origin, oldest first.
    links: Vec<VecDeque<(Link, Instant)>>,
}

impl Pool {
    pub(crate) fn new(config: &Arc<Config>) -> Self {
        Self(RefCell::new(Idle::new(config)))
    }

    pub(crate) fn reset(&self, config: &Arc<Config>) {
        self.0.replace(Idle::new(config));
    }

    /// Closes the links that have been idle too long.
    pub(crate) fn sweep(&self, now: Instant) {
        let Idle { config, links } = &mut *self.0.borrow_mut();
        let limit = config.limits.origin_idle_timeout.duration();
        for links in links {
            while links.pop_front_if(|(_, since)| now - *since >= limit).is_some() {}
        }
    }

    /// The link that was used last, which is the least likely to have been closed.
    pub(super) fn take(&self, config: &Arc<Config>, slot: usize) -> Option<Link> {
        let mut idle = self.0.borrow_mut();
        let links = idle.of(config, slot)?;
        std::iter::from_fn(|| links.pop_back())
            .find_map(|(mut link, _)| link.is_idle().then_some(link))
    }

    pub(super) fn put(&self, config: &Arc<Config>, slot: usize, link: Link) {
        if let Some(links) =
            self.0.borrow_mut().of(config, slot).filter(|links| links.len() < MAX_IDLE_LINKS)
        {
            links.push_back((link, Instant::now()));
        }
    }
}

impl Idle {
    fn new(config: &Arc<Config>) -> Self {
        let links =
            std::iter::repeat_with(VecDeque::new).take(config.routes.origin_count).collect();
        Self { config: Arc::clone(config), links }
    }

    fn of(&mut self, config: &Arc<Config>, slot: usize) -> Option<&mut VecDeque<(Link, Instant)>> {
        self.links.get_mut(slot).filter(|_| Arc::ptr_eq(&self.config, config))
    }
}
