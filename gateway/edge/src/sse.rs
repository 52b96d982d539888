//! Server-sent events: rewriting their data, and comments that keep a quiet stream open.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, Sleep};

/// Finds whole events in a stream that arrives in arbitrary pieces.
#[derive(Default)]
pub(crate) struct Events {
    /// The lines of the event so far, each ended by `\n`, and then part of a line.
    text: Vec<u8>,
    line_start: usize,
    /// A `\n` that comes next belongs to the `\r` before it.
    after_return: bool,
}

pub(crate) struct KeepAlive {
    interval: Duration,
    timer: Pin<Box<Sleep>>,
    /// The last bytes that were sent, which show whether an event is half way through.
    tail: Option<[u8; 3]>,
}

impl Events {
    /// Takes the next piece, and returns what can be sent on. `change` sees each event's data.
    pub(crate) fn rewrite(
        &mut self,
        piece: &[u8],
        change: impl Fn(&str) -> Option<String>,
    ) -> Vec<u8> {
        let mut ready = Vec::new();
        for &byte in piece {
            match (byte, std::mem::replace(&mut self.after_return, byte == b'\r')) {
                (b'\n', true) => {}
                (b'\n' | b'\r', _) => {
                    let is_blank = self.line_start == self.text.len();
                    self.text.push(b'\n');
                    // A comment between events is often a keep-alive with no blank line behind it.
                    if is_blank || self.text.starts_with(b":") {
                        ready.extend(with_data(std::mem::take(&mut self.text), &change));
                    }
                    self.line_start = self.text.len();
                }
                _ => self.text.push(byte),
            }
        }
        ready
    }

    pub(crate) fn held(&self) -> usize {
        self.text.len()
    }
}

fn with_data(event: Vec<u8>, change: impl Fn(&str) -> Option<String>) -> Vec<u8> {
    let text = String::from_utf8_lossy(&event);
    let lines = || text.trim_start_matches('\u{feff}').split('\n').filter(|line| !line.is_empty());
    let data: Vec<_> = lines().filter_map(|line| line.strip_prefix("data:")).collect();
    let Some(changed) = change(&data.join("\n")) else { return event };
    let others = lines().filter(|line| !line.starts_with("data:")).map(|line| format!("{line}\n"));
    let event: String =
        others.chain(changed.lines().map(|line| format!("data: {line}\n"))).collect();
    (event + "\n").into_bytes()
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

#[cfg(test)]
mod tests {
    use super::Events;

    #[test]
    fn events_are_the_same_wherever_the_stream_is_cut_and_however_lines_end() {
        let stream = ": ping\nid: 1\nretry: 5\ndata: a\ndata: b\n\nid: 2\ndata:\n\n";
        let expected = ": ping\nid: 1\nretry: 5\ndata: changed\n\nid: 2\ndata:\n\n";
        for ending in ["\n", "\r\n", "\r"] {
            let stream = stream.replace('\n', ending);
            for size in 1..=stream.len() {
                let mut events = Events::default();
                let change = |data: &str| (data == " a\n b").then(|| "changed".to_owned());
                let sent: Vec<_> = stream
                    .as_bytes()
                    .chunks(size)
                    .flat_map(|piece| events.rewrite(piece, change))
                    .collect();
                assert_eq!(
                    String::from_utf8(sent).unwrap(),
                    expected,
                    "{ending:?} in pieces of {size}"
                );
            }
        }
    }
}
