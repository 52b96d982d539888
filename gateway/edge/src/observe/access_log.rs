//! The access log: JSON lines, gathered per worker and written by a thread of their own. A slow
//! disk costs lines, which are counted, and never delays a request.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt as _, OpenOptionsExt as _};
use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver, SyncSender, TrySendError};
use std::time::Duration;

use drawbridge_certs::Timestamp;
use drawbridge_certs::text::printable;
use prometheus::IntCounter;

use super::trace::Trace;
use super::{Attribution, Label, Metrics};

const BATCH_BYTES: usize = 64 << 10;
/// At most 16 MiB of lines wait for the disk.
const QUEUED_BATCHES: usize = 256;
/// A client chooses its method and path, and must not choose the size of the log.
const LOGGED_TEXT_BYTES: usize = 512;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Destination {
    Off,
    StandardOutput,
    /// Rotated at `max_size` to `<path>.1`, of which `keep` are kept.
    File {
        path: PathBuf,
        max_size: u64,
        keep: u16,
    },
}

#[derive(Clone)]
pub struct AccessLog {
    queue: Option<SyncSender<Message>>,
    dropped: IntCounter,
}

pub(crate) struct Entry<'a> {
    pub(crate) time: Timestamp,
    pub(crate) attribution: Option<&'a Attribution>,
    pub(crate) address: &'a [u8],
    pub(crate) trace: &'a Trace,
    pub(crate) method: &'a str,
    /// Never the query, which holds the session in the older SSE transport.
    pub(crate) path: &'a str,
    pub(crate) route: Option<&'a str>,
    pub(crate) status: u16,
    pub(crate) duration: Duration,
    pub(crate) bytes: u64,
    pub(crate) label: Option<&'a Label>,
    pub(crate) reason: Option<&'a str>,
}

/// One worker's lines that have not been handed over yet.
pub(crate) struct Buffer {
    log: AccessLog,
    text: Vec<u8>,
    lines: u64,
    /// The last second that was formatted, and its text without the zone.
    second: (u64, String),
}

type Sink = Box<dyn FnMut(&[u8]) -> io::Result<()> + Send>;

enum Message {
    Lines(Vec<u8>, u64),
    Flush(SyncSender<()>),
}

struct RotatingFile {
    path: PathBuf,
    max_size: u64,
    keep: u16,
    file: File,
}

impl AccessLog {
    pub fn start(destination: Destination, metrics: &Metrics) -> io::Result<Self> {
        let dropped = metrics.log_lines_dropped.clone();
        let sink: Sink = match destination {
            Destination::Off => return Ok(Self { queue: None, dropped }),
            Destination::StandardOutput => Box::new(|text| io::stdout().write_all(text)),
            Destination::File { path, max_size, keep } => {
                let mut file =
                    RotatingFile { file: RotatingFile::open(&path)?, path, max_size, keep };
                Box::new(move |text| file.append(text))
            }
        };
        let (queue, messages) = mpsc::sync_channel(QUEUED_BATCHES);
        let counter = dropped.clone();
        std::thread::Builder::new()
            .name("access-log".to_owned())
            .spawn(move || write_all(&messages, sink, &counter))?;
        Ok(Self { queue: Some(queue), dropped })
    }

    /// Waits, for a bounded time, until what was handed over has been written.
    pub(crate) fn flush(&self, patience: Duration) {
        let (done, written) = mpsc::sync_channel(1);
        if self.queue.as_ref().is_some_and(|queue| queue.try_send(Message::Flush(done)).is_ok()) {
            let _ = written.recv_timeout(patience);
        }
    }
}

impl Buffer {
    pub(crate) fn new(log: AccessLog) -> Self {
        Self { log, text: Vec::new(), lines: 0, second: (u64::MAX, String::new()) }
    }

    pub(crate) fn push(&mut self, entry: &Entry<'_>) {
        if self.log.queue.is_none() {
            return;
        }
        if self.second.0 != entry.time.seconds() {
            let whole = Timestamp::from_seconds(entry.time.seconds());
            self.second = (whole.seconds(), whole.to_string().replace('Z', ""));
        }
        let line = &mut self.text;
        let micros = u64::try_from(entry.duration.as_micros()).unwrap_or(u64::MAX);
        line.extend_from_slice(br#"{"time":""#);
        line.extend_from_slice(self.second.1.as_bytes());
        thousandths(line, entry.time.millis());
        line.extend_from_slice(br#"Z","#);
        line.extend_from_slice(
            entry.attribution.map_or(Attribution::ANONYMOUS, |named| &named.fields).as_bytes(),
        );
        line.extend_from_slice(br#""address":""#);
        line.extend_from_slice(entry.address);
        line.extend_from_slice(br#"","request_id":""#);
        line.extend_from_slice(entry.trace.request_id.as_bytes());
        if let Some((trace, span)) = entry.trace.ids() {
            for part in [&br#"","trace_id":""#[..], trace, br#"","parent_id":""#, span] {
                line.extend_from_slice(part);
            }
        }
        text(line, r#"","method":"#, Some(entry.method));
        text(line, r#","path":"#, Some(entry.path));
        text(line, r#","route":"#, entry.route);
        if let Some(label) = entry.label {
            text(line, r#","mcp_method":"#, label.method());
            text(line, r#","tool":"#, label.name());
        }
        number(line, r#","status":"#, entry.status.into());
        number(line, r#","bytes":"#, entry.bytes);
        number(line, r#","duration_ms":"#, micros / 1000);
        thousandths(line, micros);
        text(line, r#","reason":"#, entry.reason);
        line.extend_from_slice(b"}\n");
        self.lines += 1;
        if self.text.len() >= BATCH_BYTES {
            self.hand_over();
        }
    }

    pub(crate) fn hand_over(&mut self) {
        let (Some(queue), 1..) = (&self.log.queue, self.lines) else { return };
        let (capacity, lines) =
            (self.text.len() + LOGGED_TEXT_BYTES, std::mem::take(&mut self.lines));
        let batch = std::mem::replace(&mut self.text, Vec::with_capacity(capacity));
        match queue.try_send(Message::Lines(batch, lines)) {
            Ok(()) => {}
            // The queue counts batches, so a small one waits here to fill up.
            Err(TrySendError::Full(Message::Lines(batch, _))) if batch.len() < BATCH_BYTES => {
                (self.text, self.lines) = (batch, lines);
            }
            Err(_) => self.log.dropped.inc_by(lines),
        }
    }
}

impl RotatingFile {
    /// Also opened for reading, so that opening a named pipe does not wait for its reader.
    fn open(path: &std::path::Path) -> io::Result<File> {
        File::options().create(true).read(true).append(true).mode(0o600).open(path)
    }

    fn append(&mut self, text: &[u8]) -> io::Result<()> {
        let open = self.file.metadata()?;
        let is_full =
            open.is_file() && open.len() > 0 && open.len() + text.len() as u64 > self.max_size;
        // An outside tool may have moved or removed the file.
        let was_moved = !fs::metadata(&self.path).is_ok_and(|named| named.ino() == open.ino());
        if is_full && !was_moved {
            self.rotate()?;
        }
        if is_full || was_moved {
            self.file = Self::open(&self.path)?;
        }
        self.file.write_all(text)
    }

    fn rotate(&self) -> io::Result<()> {
        let numbered = |number: u16| match number {
            0 => self.path.clone(),
            _ => self.path.with_added_extension(number.to_string()),
        };
        for number in (0..self.keep).rev().filter(|number| numbered(*number).exists()) {
            fs::rename(numbered(number), numbered(number + 1))?;
        }
        if self.keep == 0 { fs::remove_file(&self.path) } else { Ok(()) }
    }
}

fn write_all(messages: &Receiver<Message>, mut sink: Sink, dropped: &IntCounter) {
    let mut failing = false;
    for message in messages {
        match message {
            Message::Flush(done) => _ = done.send(()),
            Message::Lines(text, lines) => {
                let written = sink(&text);
                if let Err(error) = &written {
                    dropped.inc_by(lines);
                    if !failing {
                        tracing::error!("the access log cannot be written: {error}");
                    }
                }
                failing = written.is_err();
            }
        }
    }
}

fn text(line: &mut Vec<u8>, label: &str, value: Option<&str>) {
    line.extend_from_slice(label.as_bytes());
    match value.map(|value| &value[..value.floor_char_boundary(LOGGED_TEXT_BYTES)]) {
        Some(plain) if plain.bytes().all(|c| c.is_ascii_graphic() && c != b'"' && c != b'\\') => {
            line.push(b'"');
            line.extend_from_slice(plain.as_bytes());
            line.push(b'"');
        }
        // Writing to a vector cannot fail.
        other => _ = serde_json::to_writer(line, &other.map(printable)),
    }
}

fn number(line: &mut Vec<u8>, label: &str, value: u64) {
    line.extend_from_slice(label.as_bytes());
    line.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
}

/// Appends a point and the last three digits.
fn thousandths(line: &mut Vec<u8>, value: u64) {
    let digit = |place: u64| b'0' + (value / place % 10) as u8;
    line.extend_from_slice(&[b'.', digit(100), digit(10), digit(1)]);
}
