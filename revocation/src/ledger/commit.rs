//! Writing to the store, on a thread of its own, so that a disk that hangs cannot hold the actor.
//!
//! The actor waits for each write, and attends to withdrawals meanwhile. Once the disk has been
//! silent for seconds it gives the write up, and treats it as one that failed.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Ledger;
use crate::audit::AuditHead;
use crate::changes::Changes;
use crate::store::{Reader, Store, StoreError, Writer};

/// How often the actor looks for withdrawals while it waits for the disk.
const ATTENTION: Duration = Duration::from_millis(25);
/// How long a decision waits for one read while a write is under way.
const READ_PATIENCE: Duration = Duration::from_millis(500);
/// The least time between two tests of a disk that was full.
const PROBE_PAUSE: Duration = Duration::from_millis(500);

/// What the actor does while it waits. It is given the grants that are being written.
pub(crate) type Attend<'a> = &'a mut dyn FnMut(&mut Ledger, &Changes);

pub(crate) struct Shortage {
    pub(crate) cause: StoreError,
    probed: Instant,
}

/// The threads that wait for the disk in the actor's place.
pub(super) struct Io {
    writer: Worker,
    reader: Worker,
    /// Whether a write is under way, even one that has been given up.
    is_writing: Arc<AtomicBool>,
    /// Whether a read has hung during that write.
    reads_hang: AtomicBool,
}

struct Worker(mpsc::Sender<Box<dyn FnOnce() + Send>>);

/// One transaction.
struct Job {
    store: Arc<Store>,
    head: AuditHead,
    unsaved: Arc<Changes>,
    grants: Arc<Changes>,
    is_recovery: bool,
    has_probe: bool,
    /// Receives the rows as they were before the grants. The actor takes it to give the write up,
    /// and a job that finds it gone does not commit.
    undo: Arc<Mutex<Option<Changes>>>,
}

/// The new head, and what the probe found if there was one.
type Written = (AuditHead, Option<Result<(), StoreError>>);

impl Ledger {
    /// Whether a commit without grants is due, to catch up or to test the disk.
    pub(crate) fn needs_repair(&self) -> bool {
        self.fault.is_some() || self.is_probe_due()
    }

    /// Writes all that is unsaved, and `grants`, in one transaction. Only then are the grants
    /// applied; if the write fails they are dropped. `attend` must not add to what is unsaved.
    pub(crate) fn commit(&mut self, grants: Changes, attend: Attend<'_>) -> Result<(), StoreError> {
        if self.unsaved.is_empty() && grants.is_empty() && !self.needs_repair() {
            return Ok(());
        }
        if self.io.is_writing.swap(true, Ordering::SeqCst) {
            return Err(StoreError::silence());
        }
        self.io.reads_hang.store(false, Ordering::Relaxed);
        let (grants, undo) = (Arc::new(grants), Arc::new(Mutex::new(Some(Changes::default()))));
        let job = Job {
            store: Arc::clone(&self.store),
            head: self.head,
            unsaved: Arc::clone(&self.unsaved),
            grants: Arc::clone(&grants),
            is_recovery: self.fault.is_some(),
            has_probe: self.is_probe_due(),
            undo: Arc::clone(&undo),
        };
        let is_writing = Arc::clone(&self.io.is_writing);
        let done = self.io.writer.run(move || {
            let written = job.run();
            is_writing.store(false, Ordering::SeqCst);
            written
        });
        let written = loop {
            match done.recv_timeout(ATTENTION) {
                Ok(written) => break written,
                Err(mpsc::RecvTimeoutError::Timeout) => attend(self, &grants),
                Err(error) => break Err(StoreError::new(error)),
            }
            if let Some(stall) = self.store.stall() {
                break Err(stall);
            }
        };
        match written {
            Ok((head, probe)) => {
                (self.head, self.fault, self.unsaved) = (head, None, Arc::default());
                if let Some(probe) = probe {
                    self.shortage =
                        probe.err().map(|cause| Shortage { cause, probed: Instant::now() });
                }
                self.apply_all(&grants);
                Ok(())
            }
            Err(error) => {
                // A failed sync may still have reached the disk. The next commit takes it back.
                let undo = undo.lock().take().unwrap_or_default();
                Arc::make_mut(&mut self.unsaved).extend(undo);
                self.shortage
                    .get_or_insert(Shortage { cause: error.clone(), probed: Instant::now() });
                self.fault = Some(error.clone());
                Err(error)
            }
        }
    }

    /// A read for a decision. While a write is under way the disk may hang, and the read then
    /// fails, which no withdrawal depends on.
    pub(crate) fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Reader) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        if !self.io.is_writing.load(Ordering::SeqCst) {
            return self.store.read(read);
        }
        if !self.io.reads_hang.load(Ordering::Relaxed) {
            let store = Arc::clone(&self.store);
            match self.io.reader.run(move || store.read(read)).recv_timeout(READ_PATIENCE) {
                Ok(found) => return found,
                Err(_) => self.io.reads_hang.store(true, Ordering::Relaxed),
            }
        }
        Err(StoreError::silence())
    }

    #[cfg(test)]
    pub(crate) fn is_writing(&self) -> bool {
        self.io.is_writing.load(Ordering::SeqCst)
    }

    fn is_probe_due(&self) -> bool {
        self.shortage.as_ref().is_some_and(|it| it.probed.elapsed() >= PROBE_PAUSE)
    }
}

impl Job {
    fn run(self) -> Result<Written, StoreError> {
        let mut head = self.head;
        if self.is_recovery {
            self.store.reopen()?;
        }
        self.store.write(|writer| {
            if self.is_recovery {
                writer.drop_links_after(head.number)?;
            }
            let mut undo = Changes::default();
            write(writer, &self.unsaved, &mut head, None)?;
            write(writer, &self.grants, &mut head, Some(&mut undo))?;
            *self.undo.lock().as_mut().ok_or_else(StoreError::silence)? = undo;
            Ok(())
        })?;
        Ok((head, self.has_probe.then(|| self.store.probe())))
    }
}

impl Io {
    pub(super) fn start() -> io::Result<Self> {
        Ok(Self {
            writer: Worker::start("store-writer")?,
            reader: Worker::start("store-reader")?,
            is_writing: Arc::default(),
            reads_hang: AtomicBool::new(false),
        })
    }
}

impl Worker {
    /// The thread ends when this is dropped. Nothing joins it, since it may hang for ever.
    fn start(name: &str) -> io::Result<Self> {
        let (sender, jobs) = mpsc::channel::<Box<dyn FnOnce() + Send>>();
        std::thread::Builder::new().name(name.to_owned()).spawn(|| {
            for job in jobs {
                job();
            }
        })?;
        Ok(Self(sender))
    }

    fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> mpsc::Receiver<T> {
        let (answer, answered) = mpsc::sync_channel(1);
        let _ = self.0.send(Box::new(move || _ = answer.send(job())));
        answered
    }
}

/// `undo` receives the rows as they were before.
fn write(
    writer: &mut Writer<'_>,
    changes: &Changes,
    head: &mut AuditHead,
    mut undo: Option<&mut Changes>,
) -> Result<(), StoreError> {
    for (id, record) in &changes.records {
        let before = writer.set_record(*id, record.as_ref())?;
        if let Some(undo) = &mut undo {
            undo.records.insert(*id, before);
        }
    }
    for (key, json) in &changes.documents {
        let before = writer.set_document(key, json.as_deref())?;
        if let Some(undo) = &mut undo {
            undo.documents.insert(key.clone(), before);
        }
    }
    for event in &changes.events {
        let link = head.link(event)?;
        writer.append(&link)?;
        *head = link.head;
    }
    Ok(())
}
