//! A thread that writes batches of log lines, and the bounded queue in front of it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, SyncSender};
use std::time::{Duration, Instant};

use drawbridge_revocation::calls::Batch;

/// Lines beyond this are dropped. Those of low priority may take only half.
const QUEUED_BYTES: usize = 16 << 20;
/// What a batch takes in memory besides its text.
const BATCH_OVERHEAD: usize = 2 << 10;
const HOUSEKEEPING: Duration = Duration::from_secs(1);

pub(crate) trait Sink: Send {
    fn write(&mut self, batch: &Batch) -> io::Result<()>;

    /// Called about once a second.
    fn keep_house(&mut self) {}
}

#[derive(Clone)]
pub(crate) struct Queue {
    messages: Sender<Message>,
    backlog: Arc<Backlog>,
}

#[derive(Clone, Copy)]
pub(super) enum Priority {
    High,
    Low,
}

struct Backlog {
    bytes: AtomicUsize,
    count_dropped: Box<dyn Fn(u64) + Send + Sync>,
}

enum Message {
    Lines(Arc<Batch>),
    Flush(SyncSender<()>),
}

impl Queue {
    /// The thread ends when the last clone of the queue is dropped.
    pub(crate) fn start(
        name: &'static str,
        sink: Box<dyn Sink>,
        count_dropped: impl Fn(u64) + Send + Sync + 'static,
    ) -> io::Result<Self> {
        let (messages, received) = mpsc::channel();
        let backlog = Arc::new(Backlog {
            bytes: AtomicUsize::new(0),
            count_dropped: Box::new(count_dropped),
        });
        let shared = Arc::clone(&backlog);
        std::thread::Builder::new()
            .name(name.replace(' ', "-"))
            .spawn(move || write_all(name, &received, sink, &shared))?;
        Ok(Self { messages, backlog })
    }

    pub(super) fn is_behind(&self) -> bool {
        self.backlog.bytes.load(Ordering::Relaxed) >= QUEUED_BYTES / 2
    }

    pub(super) fn offer(&self, batch: &Arc<Batch>, priority: Priority) {
        let has_room = match priority {
            Priority::High => self.backlog.bytes.load(Ordering::Relaxed) < QUEUED_BYTES,
            Priority::Low => !self.is_behind(),
        };
        if has_room {
            self.backlog.bytes.fetch_add(size(batch), Ordering::Relaxed);
        }
        if !has_room || self.messages.send(Message::Lines(Arc::clone(batch))).is_err() {
            (self.backlog.count_dropped)(batch.lines());
        }
    }

    pub(super) fn flush(&self, deadline: Instant) {
        let (done, written) = mpsc::sync_channel(1);
        if self.messages.send(Message::Flush(done)).is_ok() {
            let _ = written.recv_timeout(deadline.saturating_duration_since(Instant::now()));
        }
    }
}

fn write_all(name: &str, messages: &Receiver<Message>, mut sink: Box<dyn Sink>, backlog: &Backlog) {
    let (mut is_failing, mut kept_house) = (false, Instant::now());
    loop {
        match messages.recv_timeout(HOUSEKEEPING) {
            Ok(Message::Lines(batch)) => {
                let written = sink.write(&batch);
                backlog.bytes.fetch_sub(size(&batch), Ordering::Relaxed);
                if let Err(error) = &written {
                    (backlog.count_dropped)(batch.lines());
                    if !is_failing {
                        tracing::error!("the {name} cannot be written: {error}");
                    }
                }
                is_failing = written.is_err();
            }
            Ok(Message::Flush(done)) => _ = done.send(()),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
        if kept_house.elapsed() >= HOUSEKEEPING {
            sink.keep_house();
            kept_house = Instant::now();
        }
    }
}

fn size(batch: &Batch) -> usize {
    batch.text().len() + BATCH_OVERHEAD
}
