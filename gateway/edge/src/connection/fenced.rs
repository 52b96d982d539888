//! What a connection may do while its node is out of touch with the fleet.
//!
//! A paused process may run a request, or forward a stream, before any timer. So the fence is
//! compared with the clock at each request, and at each write to a guarded socket.

use drawbridge_certs::Timestamp;
use drawbridge_revocation::Fence;

use super::Connection;
use crate::refusal::{Code, Refusal};

impl Connection {
    /// Comes before the index is read, which the fence vouches for only as of now.
    pub(crate) fn ensure_in_touch(&self) -> Result<(), Refusal> {
        if self.worker.shared.registry.fence().is_open() {
            Ok(())
        } else {
            Err(Refusal::new(Code::NotReady, Fence::CLOSED))
        }
    }

    /// Whether the node is fenced, or was when it could not place this connection's certificate.
    pub(crate) fn is_out_of_touch(&self, now: Timestamp) -> bool {
        self.ensure_in_touch()
            .and_then(|()| self.admit(now))
            .is_err_and(|it| it.code == Code::NotReady)
    }

    /// For an exchange that rests on the registry. Nothing more is sent once the fence has closed.
    pub(crate) fn guard(&self) {
        self.wire.set_guarded(true);
    }

    /// Whether the fence has closed on something that is under way. If nothing is, the guard is
    /// lifted, so that the connection can still be told why, and use public paths.
    pub(super) fn review_guard(&self) -> bool {
        if !self.wire.is_guarded() || self.ensure_in_touch().is_ok() {
            return false;
        }
        let exchanges = self.exchanges.borrow();
        let mut open = exchanges.iter().filter_map(|(_, open)| open.upgrade());
        let is_caught = !self.flushed.get()
            || open.any(|open| open.holder.get().is_some() || open.own_path.get().is_some());
        self.wire.set_guarded(is_caught);
        is_caught
    }
}
