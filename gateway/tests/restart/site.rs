//! Where the flows run: one gateway, whose next node is itself after a crash.

use std::ops::Deref;

use rustix::process::Signal;

use crate::kit::Gateway;

/// It dereferences to the gateway that gets the next connection.
pub(crate) struct Site(Gateway);

impl Site {
    pub(crate) fn start(config: &str) -> Self {
        Self(Gateway::start(config))
    }

    /// From here on, requests reach a process that did not see the ones just before.
    pub(crate) fn hop(&mut self) {
        assert_eq!(self.0.stop(Signal::KILL).status, None);
        self.0.start_again();
    }
}

impl Deref for Site {
    type Target = Gateway;

    fn deref(&self) -> &Gateway {
        &self.0
    }
}
