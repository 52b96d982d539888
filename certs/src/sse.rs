//! Server-sent events (HTML, 9.2.6), from a stream that arrives in arbitrary pieces.

use std::time::Duration;

/// The caller bounds what it holds; see [`Splitter::held`].
#[derive(Default)]
pub struct Splitter {
    /// The lines of the event so far, each ended by `\n`, and then part of a line.
    text: Vec<u8>,
    line_start: usize,
    /// A `\n` that comes next belongs to the `\r` before it.
    after_return: bool,
}

/// All up to a blank line, or one comment between events.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Event {
    /// For passing on: as it came, but with every line ended by `\n`.
    pub raw: Vec<u8>,
    pub name: String,
    pub data: String,
    pub id: Option<String>,
    pub retry: Option<Duration>,
}

impl Splitter {
    /// Takes from `bytes` until an event is whole, or they run out.
    pub fn next(&mut self, bytes: &mut impl Iterator<Item = u8>) -> Option<Event> {
        for byte in bytes {
            match (byte, std::mem::replace(&mut self.after_return, byte == b'\r')) {
                (b'\n', true) => {}
                (b'\n' | b'\r', _) => {
                    let is_blank = self.line_start == self.text.len();
                    self.text.push(b'\n');
                    // A comment between events is often a keep-alive with no blank line behind it.
                    if is_blank || self.text.starts_with(b":") {
                        self.line_start = 0;
                        return Some(Event::parse(std::mem::take(&mut self.text)));
                    }
                    self.line_start = self.text.len();
                }
                _ => self.text.push(byte),
            }
        }
        None
    }

    /// The size of the event that is not whole yet.
    pub fn held(&self) -> usize {
        self.text.len()
    }
}

impl Event {
    /// The JSON-RPC message, if this is one.
    pub fn message(&self) -> Option<&str> {
        let is_message = matches!(self.name.as_str(), "" | "message");
        Some(self.data.as_str()).filter(|data| is_message && !data.trim().is_empty())
    }

    /// The event's bytes with other data, and all its other lines.
    pub fn with_data(&self, data: &str) -> Vec<u8> {
        let text = String::from_utf8_lossy(&self.raw);
        let others = lines(&text).filter(|line| field(line).0 != "data").map(|line| ["", line]);
        let data = data.split(['\r', '\n']).map(|line| ["data: ", line]);
        let lines = others.chain(data).flat_map(|[label, line]| [label, line, "\n"]);
        lines.chain(["\n"]).collect::<String>().into_bytes()
    }

    fn parse(raw: Vec<u8>) -> Self {
        let mut event = Self::default();
        for (name, value) in lines(&String::from_utf8_lossy(&raw)).map(field) {
            match name {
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

fn lines(text: &str) -> impl Iterator<Item = &str> {
    text.trim_start_matches('\u{feff}').split('\n').filter(|line| !line.is_empty())
}

fn field(line: &str) -> (&str, &str) {
    let (name, value) = line.split_once(':').unwrap_or((line, ""));
    (name, value.strip_prefix(' ').unwrap_or(value))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split(stream: &str, size: usize) -> Vec<Event> {
        let (mut splitter, mut events) = (Splitter::default(), Vec::new());
        for piece in stream.as_bytes().chunks(size) {
            let mut bytes = piece.iter().copied();
            events.extend(std::iter::from_fn(|| splitter.next(&mut bytes)));
        }
        events
    }

    #[test]
    fn events_are_the_same_wherever_the_stream_is_cut_and_however_lines_end() {
        let whole = "\u{feff}id: 7\nretry: 9\ndata:\n\n: hi\nevent: x\ndata: é\ndata:b\n\n";
        for ending in ["\n", "\r\n", "\r"] {
            let stream = format!("{whole}data: cut").replace('\n', ending);
            for size in 1..=stream.len() {
                let events = split(&stream, size);
                let seen: Vec<_> =
                    events.iter().map(|it| (&*it.name, &*it.data, it.id.as_deref())).collect();
                assert_eq!(seen, [("", "", Some("7")), ("", "", None), ("x", "é\nb", None)]);
                assert_eq!(events[0].retry, Some(Duration::from_millis(9)));
                let passed: Vec<_> = events.into_iter().flat_map(|event| event.raw).collect();
                assert_eq!(passed, whole.as_bytes(), "{ending:?} in pieces of {size}");
            }
        }
    }

    #[test]
    fn new_data_replaces_all_of_the_old_and_cannot_add_a_field() {
        let event = &split("id: 1\ndata: a\ndata\nretry: 5\ndata: b\n\n", 1)[0];
        assert_eq!(event.with_data("c\rid: 2"), b"id: 1\nretry: 5\ndata: c\ndata: id: 2\n\n");
    }
}
