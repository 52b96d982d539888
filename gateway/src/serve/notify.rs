//! Tells systemd how far the gateway is. Without `NOTIFY_SOCKET`, nothing is sent.

use sd_notify::NotifyState;

/// A reload under way. It ends in readiness even if it fails, since the old configuration stays.
pub(super) struct Reloading(());

pub(super) fn ready() {
    send(&[NotifyState::Ready]);
}

pub(super) fn reloading() -> Reloading {
    // By the time, `Type=notify-reload` tells the reload that it asked for from an earlier one.
    let time = NotifyState::monotonic_usec_now().ok();
    send(&[NotifyState::Reloading].into_iter().chain(time).collect::<Vec<_>>());
    Reloading(())
}

pub(super) fn stopping() {
    send(&[NotifyState::Stopping]);
}

impl Drop for Reloading {
    fn drop(&mut self) {
        ready();
    }
}

fn send(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::warn!("the service manager was not notified at NOTIFY_SOCKET: {error}");
    }
}
