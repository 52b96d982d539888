//! Reads server-sent events (HTML, 9.2.6), and keeps each one's bytes for passing on.

use std::time::Duration;

use bytes::{Bytes, BytesMut};

use crate::error::Error;
use crate::jsonrpc::MAX_MESSAGE;
use crate::reply::Reply;

pub(crate) struct Events {
    reply: Reply,
    splitter: Splitter,
}

/// All up to a blank line. It may be only a comment.
#[derive(Debug, Default)]
pub(crate) struct Event {
    pub(crate) raw: Bytes,
    pub(crate) name: String,
    pub(crate) data: String,
    pub(crate) id: Option<String>,
    pub(crate) retry: Option<Duration>,
}

#[derive(Default)]
struct Splitter {
    buffer: BytesMut,
    scanned: usize,
    is_mid_line: bool,
    is_after_return: bool,
}

impl Events {
    pub(crate) fn new(reply: Reply) -> Self {
        Self { reply, splitter: Splitter::default() }
    }

    /// Safe to cancel. An event that the stream ends in the middle of is dropped.
    pub(crate) async fn next(&mut self) -> Result<Option<Event>, Error> {
        loop {
            if let Some(raw) = self.splitter.next() {
                return Ok(Some(Event::parse(raw)));
            }
            if self.splitter.buffer.len() > MAX_MESSAGE {
                let limit = MAX_MESSAGE >> 20;
                return Err(Error::BadReply(format!("an event is larger than {limit} MiB")));
            }
            let Some(chunk) = self.reply.chunk().await? else { return Ok(None) };
            self.splitter.buffer.extend_from_slice(&chunk);
        }
    }
}

impl Event {
    /// The JSON-RPC message, if this is one.
    pub(crate) fn message(&self) -> Option<&str> {
        let is_message = matches!(self.name.as_str(), "" | "message");
        Some(self.data.as_str()).filter(|data| is_message && !data.trim().is_empty())
    }

    fn parse(raw: Bytes) -> Self {
        let mut event = Self::default();
        let text = String::from_utf8_lossy(&raw);
        for line in text.trim_start_matches('\u{feff}').split(['\r', '\n']) {
            let (field, value) = line.split_once(':').unwrap_or((line, ""));
            let value = value.strip_prefix(' ').unwrap_or(value);
            match field {
                "event" => value.clone_into(&mut event.name),
                "data" => event.data.extend([value, "\n"]),
                "id" => event.id = Some(value.to_owned()),
                "retry" => event.retry = value.parse().ok().map(Duration::from_millis),
                _ => {}
            }
        }
        event.data.pop();
        Self { raw, ..event }
    }
}

impl Splitter {
    /// A line ends with CR, LF or both.
    fn next(&mut self) -> Option<Bytes> {
        while let Some(&byte) = self.buffer.get(self.scanned) {
            self.scanned += 1;
            let was_after_return = std::mem::replace(&mut self.is_after_return, byte == b'\r');
            match byte {
                b'\n' if was_after_return => {}
                b'\r' | b'\n' if self.is_mid_line => self.is_mid_line = false,
                b'\r' | b'\n' => {
                    if self.is_after_return && self.buffer.get(self.scanned) == Some(&b'\n') {
                        self.scanned += 1;
                        self.is_after_return = false;
                    }
                    return Some(self.buffer.split_to(std::mem::take(&mut self.scanned)).freeze());
                }
                _ => self.is_mid_line = true,
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn line_ends_and_chunking_do_not_change_the_events(
            end in prop::sample::select(vec!["\n", "\r", "\r\n"]),
            size in 1..80_usize,
        ) {
            let stream = "\u{feff}id: 7\nretry: 9\ndata:\n\n: hi\n\nevent: x\ndata: é\ndata:b\n\ndata: cut"
                .replace('\n', end);
            let (mut splitter, mut events) = (Splitter::default(), Vec::new());
            for chunk in stream.as_bytes().chunks(size) {
                splitter.buffer.extend_from_slice(chunk);
                events.extend(std::iter::from_fn(|| splitter.next()).map(Event::parse));
            }
            let seen: Vec<_> =
                events.iter().map(|it| (it.name.as_str(), it.data.as_str(), it.id.as_deref())).collect();
            prop_assert_eq!(seen, [("", "", Some("7")), ("", "", None), ("x", "é\nb", None)]);
            prop_assert_eq!(events[0].retry, Some(Duration::from_millis(9)));
            let passed: Vec<u8> = events.iter().flat_map(|it| it.raw.clone()).collect();
            prop_assert_eq!([&passed[..], &splitter.buffer[..]].concat(), stream.as_bytes());
        }
    }
}
