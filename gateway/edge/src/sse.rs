//! Comments that keep a quiet stream of server-sent events open.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, Sleep};

pub(crate) struct KeepAlive {
    interval: Duration,
    timer: Pin<Box<Sleep>>,
    /// The last bytes that were sent, which show whether an event is half way through.
    tail: Option<[u8; 3]>,
}

impl KeepAlive {
    pub(crate) fn new(interval: Duration) -> Self {
        Self { interval, timer: Box::pin(tokio::time::sleep(interval)), tail: None }
    }

    pub(crate) fn passed(&mut self, data: &[u8]) {
        for byte in &data[data.len().saturating_sub(3)..] {
            let [_, older, newer] = self.tail.unwrap_or_default();
            self.tail = Some([older, newer, *byte]);
        }
        self.timer.as_mut().reset(Instant::now() + self.interval);
    }

    /// Yields a comment when the stream has been quiet, and only between two events.
    pub(crate) fn poll_comment(&mut self, cx: &mut Context<'_>) -> Poll<Bytes> {
        if !matches!(self.tail, None | Some([_, b'\n', b'\n'] | [b'\n', b'\r', b'\n'])) {
            return Poll::Pending;
        }
        ready!(self.timer.as_mut().poll(cx));
        let comment = Bytes::from_static(b": keep-alive\n\n");
        self.passed(&comment);
        Poll::Ready(comment)
    }
}
