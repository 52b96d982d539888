//! The signals that a running gateway obeys.

use std::io;

use tokio::signal::unix::{Signal, SignalKind, signal};

use super::{Gateway, notify};

pub(super) struct Signals {
    terminate: Signal,
    interrupt: Signal,
    hang_up: Signal,
    /// Caught, so that a file-size limit fails the write like a full disk.
    _file_size: Signal,
}

/// What follows once the gateway has stopped serving.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Next {
    Exit,
    Restart,
}

impl Signals {
    pub(super) fn register() -> io::Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            hang_up: signal(SignalKind::hangup())?,
            _file_size: signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?,
        })
    }

    /// Returns once the gateway is told to end.
    pub(super) async fn ended(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }

    /// Reloads on request, and returns once the gateway has drained or is told a second time.
    pub(super) async fn serve_until_told(&mut self, gateway: &Gateway) -> anyhow::Result<Next> {
        let next = loop {
            tokio::select! {
                _ = self.terminate.recv() => break Next::Exit,
                _ = self.interrupt.recv() => break Next::Exit,
                _ = self.hang_up.recv() => drop(gateway.reload("SIGHUP").await),
                () = gateway.restart.notified() => break Next::Restart,
                // Nothing could be revoked any more, so nothing may be served.
                () = gateway.registry().stopped() => {
                    notify::stopping();
                    anyhow::bail!("the registry has stopped");
                }
            }
        };
        if next == Next::Exit {
            notify::stopping();
        }
        tracing::info!("draining");
        // The admin socket still answers, so a stream can be revoked while it drains.
        Ok(tokio::select! {
            () = gateway.edge.drain() => next,
            () = self.ended() => Next::Exit,
        })
    }
}
