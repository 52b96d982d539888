//! What a connection may do while its node is out of touch with the fleet.
//!
//! A paused process may run a request, or forward a stream, before any timer. So the fence is
//! compared with the clock at each request, and at each write to a guarded socket.

use super::Connection;

impl Connection {
    /// Comes before the index is read, which the fence vouches for only as of now.
    pub(crate) fn is_in_touch(&self) -> bool {
        self.worker.shared.registry.fence().is_open()
    }

    /// Whether the fence has closed on something that is under way. If nothing is, the guard is
    /// lifted, so that the connection can still be told why, and use public paths.
    pub(super) fn review_guard(&self) -> bool {
        if !self.wire.is_guarded() || self.is_in_touch() {
            return false;
        }
        let exchanges = self.exchanges.borrow();
        let mut open = exchanges.iter().filter_map(|(_, open)| open.upgrade());
        let is_caught = !self.flushed.get() || open.any(|open| open.is_guarded());
        self.wire.set_guarded(is_caught);
        is_caught
    }
}
