//! Signed webhooks. They read the audit log beside the registry, which never waits for them.

mod courier;
mod receiver;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use drawbridge_certs::text::printable;
use drawbridge_revocation::AuditHead;
use prometheus::{IntCounterVec, IntGaugeVec, Opts};
use tokio::task::JoinHandle;

use self::courier::Courier;
pub(crate) use self::receiver::{Receiver, WebhookSettings};
use crate::serve::Gateway;

/// How soon a reload takes effect, and how fresh the backlog's gauge is.
const TICK: Duration = Duration::from_millis(250);

#[derive(Clone)]
struct Meters {
    attempts: IntCounterVec,
    dropped: IntCounterVec,
    backlog: IntGaugeVec,
}

/// A courier for each receiver, by name.
struct Couriers {
    gateway: Arc<Gateway>,
    meters: Meters,
    running: BTreeMap<String, (Arc<Courier>, JoinHandle<()>)>,
}

pub(crate) fn start(gateway: &Arc<Gateway>) -> prometheus::Result<()> {
    let meters = Meters::register(&gateway.prometheus)?;
    let couriers = Couriers { gateway: Arc::clone(gateway), meters, running: BTreeMap::new() };
    tokio::spawn(couriers.follow_reloads(gateway.registry().audit_head()));
    Ok(())
}

impl Couriers {
    async fn follow_reloads(mut self, mut newest: AuditHead) {
        let mut applied = None;
        loop {
            // Read first: a receiver that a later reload adds gets all that follows that reload.
            let head = self.gateway.registry().audit_head();
            let loaded = self.gateway.loaded();
            if applied.as_ref().is_none_or(|applied| !Arc::ptr_eq(applied, &loaded)) {
                match Receiver::load_all(&loaded.settings.webhook) {
                    Ok(receivers) => self.replace(receivers, newest),
                    Err(error) => tracing::error!(
                        "the webhooks stay as they were: {}",
                        printable(&format!("{error:#}"))
                    ),
                }
                applied = Some(loaded);
            }
            for (name, (courier, _)) in &self.running {
                let behind = head.number.saturating_sub(courier.position.load(Ordering::Relaxed));
                self.meters.backlog.with_label_values(&[name]).set(behind.cast_signed());
            }
            newest = head;
            tokio::time::sleep(TICK).await;
        }
    }

    /// A courier whose receiver is unchanged keeps its place in its retries.
    fn replace(&mut self, receivers: Vec<Receiver>, newest: AuditHead) {
        self.running.retain(|name, (courier, task)| {
            let stays =
                !task.is_finished() && receivers.iter().any(|it| it.is_same_as(&courier.receiver));
            if !stays {
                task.abort();
                let _ = self.meters.backlog.remove_label_values(&[name]);
            }
            stays
        });
        for receiver in receivers {
            self.running.entry(receiver.name.clone()).or_insert_with(|| {
                // An alert sees the first drop only if the series was there before it.
                self.meters.dropped.with_label_values(&[&receiver.name]).inc_by(0);
                let (registry, meters) = (self.gateway.registry().clone(), self.meters.clone());
                let courier = Courier::new(receiver, registry, &self.gateway.data_dir, meters);
                let courier = Arc::new(courier);
                (Arc::clone(&courier), tokio::spawn(courier.run(newest)))
            });
        }
    }
}

impl Meters {
    fn register(registry: &prometheus::Registry) -> prometheus::Result<Self> {
        let attempts = Opts::new("drawbridge_webhook_attempts_total", "Requests to a receiver");
        let dropped = Opts::new("drawbridge_webhook_dropped_total", "Events given up on");
        let backlog = Opts::new("drawbridge_webhook_backlog", "Audit events not yet dealt with");
        let meters = Self {
            attempts: IntCounterVec::new(attempts, &["webhook", "result"])?,
            dropped: IntCounterVec::new(dropped, &["webhook"])?,
            backlog: IntGaugeVec::new(backlog, &["webhook"])?,
        };
        registry.register(Box::new(meters.attempts.clone()))?;
        registry.register(Box::new(meters.dropped.clone()))?;
        registry.register(Box::new(meters.backlog.clone()))?;
        Ok(meters)
    }
}
