//! Takes the audit log to one receiver, in order. The log is the queue, so nothing waits in memory.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use drawbridge_certs::files::{self, Readers};
use drawbridge_certs::text::quoted;
use drawbridge_certs::{Sha256, random_bytes};
use drawbridge_revocation::{AuditEvent, AuditHead, Recovery, RecoveryStage, Registry};
use tokio::time::Instant;

use super::Meters;
use super::receiver::{Attempt, Receiver};
use crate::data_dir::DataDir;

const EVENTS_PER_READ: usize = 16;
/// Saving costs two syncs, so a backlog is not saved after every event. A crash repeats these.
const SAVE_INTERVAL: Duration = Duration::from_secs(1);
/// A receiver cannot hold its queue up for longer than this per attempt.
const MAX_RETRY_AFTER: Duration = Duration::from_mins(10);
const STORE_RETRY: Duration = Duration::from_secs(1);

pub(super) struct Courier {
    pub(super) receiver: Receiver,
    /// The number of the last event that has been dealt with.
    pub(super) position: AtomicU64,
    registry: Registry,
    cursor: PathBuf,
    meters: Meters,
}

impl Courier {
    pub(super) fn new(
        receiver: Receiver,
        registry: Registry,
        data_dir: &DataDir,
        meters: Meters,
    ) -> Self {
        let file = format!("webhook-{:.16}.cursor", Sha256::of(receiver.name.as_bytes()));
        let position = registry.audit_head().number.into();
        Self { receiver, position, registry, cursor: data_dir.path().join(file), meters }
    }

    /// A receiver that has no cursor gets the events after `newest`.
    pub(super) async fn run(self: Arc<Self>, newest: AuditHead) {
        let mut at = self.starting_point(newest).await;
        let mut saved_at = self.save(at).await;
        while self.registry.event_after(at.number).await {
            // The registry logs a store that fails.
            let events = self.registry.events(at.number, EVENTS_PER_READ).await.unwrap_or_default();
            if events.is_empty() {
                tokio::time::sleep(STORE_RETRY).await;
            }
            for event in events {
                let is_wanted = self.receiver.wants(&event);
                if is_wanted && !self.deliver(&event, at).await {
                    self.save(at).await;
                    return;
                }
                at = AuditHead { number: event.number, hash: event.hash.unwrap_or_default() };
                let is_last = is_wanted && at == self.registry.audit_head();
                if is_last || saved_at.elapsed() >= SAVE_INTERVAL {
                    saved_at = self.save(at).await;
                }
                self.position.store(at.number, Ordering::Relaxed);
            }
        }
    }

    /// Returns whether to go on. `before` is the event before this one.
    async fn deliver(&self, event: &AuditEvent, before: AuditHead) -> bool {
        let (name, number) = (self.receiver.name.as_str(), event.number);
        let mut waits = self.receiver.settings.retry.iter();
        loop {
            let attempt = self.receiver.send(event).await;
            let result = if matches!(attempt, Attempt::Delivered) { "delivered" } else { "failed" };
            self.meters.attempts.with_label_values(&[name, result]).inc();
            let (cause, retry_after, wait) = match attempt {
                Attempt::Delivered => return true,
                Attempt::Failed { cause, retry_after } => {
                    (cause, retry_after.unwrap_or_default(), waits.next())
                }
                Attempt::Rejected(status) => {
                    (format!("it answered {status}"), Duration::ZERO, None)
                }
                Attempt::Gone => {
                    tracing::error!(
                        "webhook {} answered 410, and is off until a reload",
                        quoted(name)
                    );
                    return false;
                }
            };
            let Some(wait) = wait else {
                tracing::error!("webhook {} gave up on event {number}: {cause}", quoted(name));
                self.meters.dropped.with_label_values(&[name]).inc();
                return true;
            };
            tracing::warn!("webhook {} will try event {number} again: {cause}", quoted(name));
            self.save(before).await;
            // Up to an eighth more, so that the nodes of a fleet do not all come back at once.
            let [jitter] = random_bytes();
            let wait = wait.duration().max(retry_after.min(MAX_RETRY_AFTER));
            tokio::time::sleep(wait + wait / 2048 * u32::from(jitter)).await;
        }
    }

    /// After a restore, the cursor may be gone or may point into a part of the log that is.
    async fn starting_point(&self, newest: AuditHead) -> AuditHead {
        let saved = files::load(&self.cursor, |json| serde_json::from_slice::<AuditHead>(json));
        let store = self.registry.store();
        if let Some(&saved) = saved.as_ref().ok().filter(|it| store.has_event(**it) != Ok(false)) {
            return saved;
        }
        let recovery = self.registry.document::<Recovery>(Recovery::NAME).await.ok().flatten();
        let recovery = recovery.filter(|it| it.stage != RecoveryStage::Released);
        let start = recovery.map_or(newest, |recovery| recovery.known_until);
        if self.cursor.exists() {
            let (name, number) = (quoted(&self.receiver.name), start.number);
            tracing::warn!("webhook {name} lost its place, and goes on after event {number}");
        }
        start
    }

    /// A cursor that cannot be saved only means that a restart sends some events again.
    async fn save(&self, at: AuditHead) -> Instant {
        let (path, json) = (self.cursor.clone(), serde_json::json!(at).to_string());
        let write = move || files::write(&path, json.as_bytes(), Readers::Owner);
        if let Ok(Err(error)) = tokio::task::spawn_blocking(write).await {
            tracing::warn!("a webhook's place was not saved: {error}");
        }
        self.position.store(at.number, Ordering::Relaxed);
        Instant::now()
    }
}
