//! Lines to and from a process, with a bound on the memory that they take.

use std::sync::Arc;

use bytes::Bytes;
use tokio::io::{
    AsyncBufRead, AsyncBufReadExt as _, AsyncReadExt as _, AsyncWriteExt as _, BufReader,
};
use tokio::net::unix::pipe;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::json;
use super::peer::Peer;

/// What a queued line costs besides its text.
const OVERHEAD: usize = 512;
const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

/// Bytes that may be in memory at once. A line is charged until its last slice is dropped.
pub(super) struct Budget {
    left: Arc<Semaphore>,
    /// A longer line is charged only this much, which is half of the budget.
    largest: u32,
}

struct Charged {
    line: Vec<u8>,
    _permit: Option<OwnedSemaphorePermit>,
}

/// Why no more can be read from a server.
pub(super) enum Fault {
    Closed,
    TooLong,
    NotJson(Bytes),
}

impl Budget {
    pub(super) fn new(message_size: usize) -> Self {
        let largest = message_size.clamp(1 << 20, 1 << 27);
        Self {
            left: Arc::new(Semaphore::new(2 * largest)),
            largest: largest.try_into().unwrap_or(0),
        }
    }

    pub(super) fn try_charge(&self, line: Vec<u8>) -> Option<Bytes> {
        let permit = Arc::clone(&self.left).try_acquire_many_owned(self.cost(&line)).ok()?;
        Some(Bytes::from_owner(Charged { line, _permit: Some(permit) }))
    }

    async fn charge(&self, line: Vec<u8>) -> Bytes {
        let permit = Arc::clone(&self.left).acquire_many_owned(self.cost(&line)).await;
        Bytes::from_owner(Charged { line, _permit: permit.ok() })
    }

    fn cost(&self, line: &[u8]) -> u32 {
        (line.len() + OVERHEAD).try_into().unwrap_or(u32::MAX).min(self.largest)
    }
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.line
    }
}

/// Hands each message to `peer`. It pauses while slow clients have yet to take the earlier ones.
pub(super) async fn read_messages(output: pipe::Receiver, peer: &Peer, limit: usize) -> Fault {
    let (mut output, unsent) = (BufReader::new(output), Budget::new(limit));
    loop {
        let Some(line) = read_line(&mut output, limit.saturating_add(1)).await else {
            return Fault::Closed;
        };
        if line.len() > limit && !line.ends_with(b"\n") {
            return Fault::TooLong;
        }
        let line = unsent.charge(line).await;
        let line = line.slice_ref(line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&line).trim_ascii());
        match json::messages(&line) {
            Some(messages) => messages.into_iter().for_each(|message| peer.receive(message)),
            None if line.is_empty() => {}
            None => return Fault::NotJson(line),
        }
    }
}

/// A line with its end, or its first `limit` bytes. `None` at the end of the stream.
pub(super) async fn read_line(from: impl AsyncBufRead + Unpin, limit: usize) -> Option<Vec<u8>> {
    let mut line = Vec::new();
    let length = from.take(limit as u64).read_until(b'\n', &mut line).await.ok()?;
    (length > 0).then_some(line)
}

/// Returns when the server has closed its input.
pub(super) async fn write_lines(
    mut input: pipe::Sender,
    mut lines: mpsc::UnboundedReceiver<Bytes>,
) {
    const GATHERED: usize = 16 << 10;
    while let Some(mut text) = lines.recv().await {
        // One write for all that waits wakes the server once.
        if !lines.is_empty() && text.len() < GATHERED {
            let mut gathered = text.to_vec();
            while gathered.len() < GATHERED
                && let Ok(line) = lines.try_recv()
            {
                gathered.extend_from_slice(&line);
            }
            text = gathered.into();
        }
        if input.write_all(&text).await.is_err() {
            return;
        }
    }
}
