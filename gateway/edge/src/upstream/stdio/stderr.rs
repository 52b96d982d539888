//! Copies a server's standard error to the gateway's log: bounded, printable and without secrets.

use std::time::Duration;

use drawbridge_certs::text::printable;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, BufReader};
use tokio::time::Instant;

use super::lines::read_line;

/// A line is read this far, so that a secret which begins in the part that is shown is seen whole.
const READ_BYTES: usize = 64 << 10;
const SHOWN_CHARACTERS: usize = 1000;
const LINES_PER_WINDOW: u32 = 100;
const WINDOW: Duration = Duration::from_secs(10);
/// A server that floods its standard error is read at this pace, so that it costs little time.
const FLOOD_PAUSE: Duration = Duration::from_millis(1);
const LINES_PER_PAUSE: u32 = 256;

pub(super) struct Log<'a> {
    /// Names the route and the agent.
    label: &'a str,
    secrets: &'a [String],
    last_line: Mutex<Option<String>>,
}

impl<'a> Log<'a> {
    pub(super) fn new(label: &'a str, secrets: &'a [String]) -> Self {
        Self { label, secrets, last_line: Mutex::default() }
    }

    /// Returns at the end of the stream.
    pub(super) async fn copy(&self, from: impl AsyncRead + Unpin) {
        let mut from = BufReader::with_capacity(2048, from);
        let (mut window, mut count, mut is_rest_of_line) = (Instant::now(), 0_u32, false);
        while let Some(line) = read_line(&mut from, READ_BYTES).await {
            let is_skipped = std::mem::replace(&mut is_rest_of_line, !line.ends_with(b"\n"));
            if window.elapsed() >= WINDOW {
                (window, count) = (Instant::now(), 0);
            }
            count = count.saturating_add(1);
            if count == LINES_PER_WINDOW + 1 {
                tracing::warn!("{}: its standard error is left out for a few seconds", self.label);
            }
            if is_skipped || count.is_multiple_of(LINES_PER_PAUSE) {
                tokio::time::sleep(FLOOD_PAUSE).await;
            }
            if !is_skipped && count <= LINES_PER_WINDOW && !line.trim_ascii().is_empty() {
                let text = self.safe(&line);
                tracing::info!("{}: {text}", self.label);
                *self.last_line.lock() = Some(text);
            }
        }
    }

    pub(super) fn last_line(&self) -> Option<String> {
        self.last_line.lock().clone()
    }

    /// What may be shown to the operator of a line that the server printed.
    pub(super) fn safe(&self, line: &[u8]) -> String {
        let mut text = String::from_utf8_lossy(&line[..line.len().min(READ_BYTES)]).into_owned();
        let parts = self.secrets.iter().flat_map(|secret| secret.lines()).map(str::trim);
        for part in parts.filter(|part| !part.is_empty()) {
            text = text.replace(part, "[secret]");
        }
        let shown: String = text.trim_end().chars().take(SHOWN_CHARACTERS).collect();
        printable(&shown).into_owned()
    }
}
