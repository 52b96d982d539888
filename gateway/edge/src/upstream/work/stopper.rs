//! The thread that tells origins to stop, at a pace that they and the gateway can bear.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::io;
use std::rc::Rc;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use drawbridge_certs::{Sha256, random_bytes};
use drawbridge_revocation::{Live, Registry};
use http::header::{self, HeaderValue};
use http::{Method, Request, StatusCode};
use parking_lot::Mutex;
use serde_json::json;
use tokio::sync::{Semaphore, mpsc};
use tokio::task::{JoinSet, LocalSet};
use tokio_util::task::TaskTracker;

use super::table::{Address, Cancel, Job};
use super::{Destination, Order, Routing, Stopped, Work, review};
use crate::admit::Holder;
use crate::net::wire::Outbox;
use crate::request::headers;
use crate::upstream::assertion::Signer;

/// How soon a change that no command of this node made is acted on.
const TICK: Duration = Duration::from_millis(50);
/// Requests at once. They take their sockets from the reserve that clients cannot use.
const PER_ORIGIN: usize = 8;
const IN_ALL: usize = 32;
/// Sessions that wait their turn. Further ones are counted as unconfirmed.
const MAX_WAITING: usize = 200_000;
/// The first revision in which a request says for itself what `initialize` used to.
const STATELESS_VERSION: &str = "2026-07-28";
const REASON: &str = "the gateway has withdrawn this agent's access";

/// The requests of one review.
pub(super) struct Batch {
    pub(super) requests: TaskTracker,
    pub(super) outcome: Mutex<Stopped>,
}

struct Stopper {
    signer: Arc<Signer>,
    outbox: Rc<Outbox>,
    in_all: Semaphore,
    per_origin: RefCell<HashMap<Sha256, Rc<Semaphore>>>,
    waiting: Cell<usize>,
}

pub(super) fn start(
    work: Weak<Work>,
    orders: mpsc::Receiver<Order>,
    registry: Registry,
    signer: Arc<Signer>,
) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let thread = std::thread::Builder::new().name("stopper".to_owned());
    thread
        .spawn(move || LocalSet::new().block_on(&runtime, run(work, orders, registry, signer)))
        .map(drop)
}

async fn run(
    work: Weak<Work>,
    mut orders: mpsc::Receiver<Order>,
    registry: Registry,
    signer: Arc<Signer>,
) {
    let stopper = Rc::new(Stopper {
        signer,
        // Taking work away needs no lease.
        outbox: Rc::new(Outbox::new(|| true)),
        in_all: Semaphore::new(IN_ALL),
        per_origin: RefCell::default(),
        waiting: Cell::new(0),
    });
    tokio::task::spawn_local(Rc::clone(&stopper.outbox).send_for_ever());
    let (mut ticks, mut reviewed) = (tokio::time::interval(TICK), 0);
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        let asker = tokio::select! {
            order = orders.recv() => order,
            _ = ticks.tick() => None,
        };
        let Some(work) = work.upgrade() else { return };
        let (changes, is_due) =
            (registry.index().changes(), work.is_due.swap(false, Ordering::SeqCst));
        if std::mem::replace(&mut reviewed, changes) != changes || is_due {
            let routing = Arc::clone(&work.routing.lock());
            let jobs = review::review(&work.table, registry.index(), &routing, is_due);
            if !jobs.is_empty() {
                let _ = work.batches.send(stopper.start(jobs, &routing));
            }
        }
        if let Some(asker) = asker {
            let _ = asker.send(());
        }
    }
}

impl Stopper {
    fn start(self: &Rc<Self>, jobs: Vec<Job>, routing: &Routing) -> Arc<Batch> {
        let unconfirmed =
            jobs.iter().map(|job| job.cancels.len() + usize::from(job.ends_session)).sum();
        let outcome = Mutex::new(Stopped { unconfirmed, ..Stopped::default() });
        let batch = Arc::new(Batch { requests: TaskTracker::new(), outcome });
        for job in jobs.into_iter().take(MAX_WAITING.saturating_sub(self.waiting.get())) {
            self.waiting.update(|waiting| waiting + 1);
            let destination = current_destination(&job, routing);
            batch.requests.spawn_local(Rc::clone(self).carry_out(
                job,
                destination,
                Arc::clone(&batch),
            ));
        }
        batch.requests.close();
        batch
    }

    /// The session ends last, since its tasks can only be cancelled from within it.
    async fn carry_out(
        self: Rc<Self>,
        mut job: Job,
        destination: Arc<dyn Destination>,
        batch: Arc<Batch>,
    ) {
        let cancels = std::mem::take(&mut job.cancels);
        let (job, mut sending) = (Rc::new(job), JoinSet::new());
        for (address, cancel) in cancels {
            let (this, job, destination) =
                (Rc::clone(&self), Rc::clone(&job), Arc::clone(&destination));
            sending.spawn_local(async move {
                this.send(&job, &address, Some(&cancel), &*destination).await
            });
        }
        while let Some(is_confirmed) = sending.join_next().await {
            if is_confirmed.unwrap_or(false) {
                let mut outcome = batch.outcome.lock();
                (outcome.calls, outcome.unconfirmed) = (outcome.calls + 1, outcome.unconfirmed - 1);
            }
        }
        if job.ends_session && self.send(&job, &job.address, None, &*destination).await {
            let mut outcome = batch.outcome.lock();
            (outcome.sessions, outcome.unconfirmed) =
                (outcome.sessions + 1, outcome.unconfirmed - 1);
        }
        self.waiting.update(|waiting| waiting - 1);
    }

    /// Whether the origin has taken the request, or no longer has the session.
    async fn send(
        &self,
        job: &Job,
        address: &Address,
        cancel: Option<&Cancel>,
        destination: &dyn Destination,
    ) -> bool {
        let own = Rc::clone(
            self.per_origin
                .borrow_mut()
                .entry(destination.id())
                .or_insert_with(|| Semaphore::new(PER_ORIGIN).into()),
        );
        let _turns = (own.acquire().await, self.in_all.acquire().await);
        let sent = Box::pin(destination.send(
            request(address, &job.caller, cancel),
            &job.caller,
            &self.signer,
            &self.outbox,
        ));
        let is_confirmed = sent.await.is_some_and(|answer| {
            let is_error = || memchr::memmem::find(answer.body(), br#""error":"#).is_some();
            answer.status() == StatusCode::NOT_FOUND
                || (answer.status().is_success() && !is_error())
        });
        if !is_confirmed {
            let (agent, path) = (&job.caller.terms.agent, &job.address.path);
            let what = if cancel.is_some() { "a call" } else { "a session" };
            tracing::warn!("the origin of {path} has not confirmed the end of {what} of {agent}");
        }
        is_confirmed
    }
}

/// A reload may have changed the secrets with which the gateway logs in to the same server.
fn current_destination(job: &Job, routing: &Routing) -> Arc<dyn Destination> {
    let address = &job.address;
    let route = routing.policies.routes.find(&address.host, &address.path).ok().flatten();
    let mut current =
        route.and_then(|route| routing.destinations.get(route.index)).into_iter().flatten();
    Arc::clone(
        current.find(|it| it.id() == address.destination.id()).unwrap_or(&address.destination),
    )
}

/// What the client itself would send. Without a `cancel` it is the DELETE that ends the session.
fn request(address: &Address, caller: &Arc<Live>, cancel: Option<&Cancel>) -> Request<Bytes> {
    let mut request = Request::new(Bytes::new());
    *request.uri_mut() = address.target.clone();
    *request.method_mut() = if cancel.is_some() { Method::POST } else { Method::DELETE };
    let mut sent = address.headers.clone();
    sent.insert(header::HOST, address.host.clone());
    sent.insert(header::ACCEPT, HeaderValue::from_static("application/json, text/event-stream"));
    sent.insert(headers::FORWARDED_HOST, address.host.clone());
    sent.insert(headers::FORWARDED_PROTO, HeaderValue::from_static("https"));
    Holder::new(Arc::clone(caller), None).introduce(&mut sent);
    *request.body_mut() = match cancel {
        None => String::new(),
        // The id is repeated as it was written, whatever its type and precision.
        Some(Cancel::Request(id)) => format!(
            r#"{{"jsonrpc":"2.0","method":"notifications/cancelled","params":{{"requestId":{id},"reason":"{REASON}"}}}}"#
        ),
        Some(Cancel::Task(task)) => {
            let mut params = json!({ "taskId": task });
            let version = sent.get(headers::VERSION).and_then(|it| it.to_str().ok()).map(str::to_owned);
            if let Some(version) = version.filter(|version| version.as_str() >= STATELESS_VERSION) {
                params["_meta"] = json!({
                    "io.modelcontextprotocol/protocolVersion": version,
                    "io.modelcontextprotocol/clientInfo": { "name": "drawbridge", "version": env!("CARGO_PKG_VERSION") },
                    "io.modelcontextprotocol/clientCapabilities": { "extensions": { "io.modelcontextprotocol/tasks": {} } },
                });
                sent.insert(headers::METHOD, HeaderValue::from_static("tasks/cancel"));
                sent.extend(HeaderValue::from_str(task).ok().map(|name| (headers::NAME, name)));
            }
            let id = format!("drawbridge-{}", hex::encode(random_bytes::<8>()));
            json!({ "jsonrpc": "2.0", "id": id, "method": "tasks/cancel", "params": params }).to_string()
        }
    }
    .into();
    if cancel.is_some() {
        sent.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    }
    *request.headers_mut() = sent;
    request
}
