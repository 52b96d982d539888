//! Signs of life on standard error, for a command that turns out to take long.

use std::io::IsTerminal as _;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::output;

/// A command that is done by then says nothing.
const QUIET: Duration = Duration::from_secs(1);
const ON_TERMINAL: Duration = Duration::from_secs(2);
const IN_A_LOG: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(500);

/// Reports until it is dropped. It has a thread of its own, since the work may block.
pub(super) struct Progress {
    note: Arc<Mutex<String>>,
    _running: mpsc::Sender<()>,
}

impl Progress {
    pub(super) fn start(task: impl Into<String>) -> Self {
        let (running, ended) = mpsc::channel();
        let (task, note, began) = (task.into(), Arc::<Mutex<String>>::default(), Instant::now());
        let latest = Arc::clone(&note);
        let interval = if std::io::stderr().is_terminal() { ON_TERMINAL } else { IN_A_LOG };
        // The work does not depend on it, so it goes on if no thread can be had.
        let _ = std::thread::Builder::new().spawn(move || {
            let mut pause = QUIET;
            while ended.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                output::tell(&format!("{task}{} ({} s)", latest.lock(), began.elapsed().as_secs()));
                pause = interval;
            }
        });
        Self { note, _running: running }
    }

    /// How far the work has come.
    pub(super) fn note(&self, note: impl std::fmt::Display) {
        *self.note.lock() = format!(": {note}");
    }

    /// For work that another process or thread does, which is asked how far it has come.
    pub(super) async fn follow<T>(
        self,
        work: impl Future<Output = T>,
        ask: impl AsyncFn() -> Option<String>,
    ) -> T {
        let asking = async {
            loop {
                tokio::time::sleep(POLL).await;
                if let Some(note) = ask().await {
                    self.note(note);
                }
            }
        };
        tokio::select! {
            done = work => done,
            never = asking => never,
        }
    }
}
