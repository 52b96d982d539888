//! One request and its response, from the first header to the last byte: how far each has come,
//! and what the log will say. Dropping it logs it.

use std::borrow::Cow;
use std::cell::{Cell, OnceCell, RefCell};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use drawbridge_certs::{Sha256, Timestamp};
use drawbridge_revocation::{Attachment, CredentialId, Live, Registry, Standing};
use http::{Method, Request, Uri};
use tokio::time::Instant;
use tokio_util::sync::WaitForCancellationFutureOwned;

use super::Incoming;
use super::budget::{Exceeded, Resource, Usage};
use super::connection::Connection;
use super::wire::Handle;
use super::worker::LocalConfig;
use crate::code::Code;
use crate::observe::access_log::Entry;
use crate::observe::trace::Trace;
use crate::observe::{self, Record};

/// Logged, as nginx does, when the exchange ended before there was a response.
const NO_RESPONSE: u16 = 499;

pub(crate) struct Exchange {
    pub(crate) connection: Rc<Connection>,
    pub(crate) config: LocalConfig,
    /// Counts the reloads before this exchange.
    pub(crate) generation: u64,
    pub(crate) began: Timestamp,
    pub(crate) trace: Trace,
    /// As the client sent it.
    pub(crate) uri: Uri,
    pub(crate) record: RefCell<Record>,
    pub(crate) upload: Cell<Upload>,
    /// When the upload last made progress.
    pub(crate) progressed: Cell<Instant>,
    /// What is left of an upload that the origin did not wait for.
    pub(crate) unsent: Cell<Option<Box<Incoming>>>,
    /// Measured only where the connection has no admitted certificate.
    pub(super) head_bytes: Cell<usize>,
    usage: Usage,
    /// The socket to the origin, for as long as this exchange uses it.
    pub(crate) origin_wire: Cell<Handle>,
    pub(super) delivery: Cell<Delivery>,
    pub(super) bytes_sent: Cell<u64>,
    /// Set to make the connection drop this exchange.
    pub(super) is_cut: Cell<bool>,
    /// The exchange whose stream this one shares, if an endpoint of the gateway made it.
    outer: Option<Rc<Self>>,
    is_guarded: Cell<bool>,
    permit: OnceCell<Rc<dyn Recheck>>,
    /// The task that waits for the origin's response. It sets no timer: the supervisor wakes it.
    waiting: Cell<Option<Waker>>,
    /// How much had been sent when the client was first seen not to take more, and when that was.
    stalled: Cell<Option<(u64, Instant)>>,
    /// It is dropped after the origin's socket, since a revocation waits for it.
    pub(super) credential: OnceCell<RequestCredential>,
    started: Instant,
    method: Method,
    slot: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Upload {
    Arriving,
    Complete,
    Failed(Code),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Delivery {
    AwaitsHead,
    /// The head has not come within the response timeout.
    Overdue,
    AwaitsUpstream,
    AwaitsClient,
    Broken,
    Complete,
}

/// A permission that a reload or a change of scopes can take away.
pub(crate) trait Recheck {
    fn still_holds(&self, exchange: &Exchange) -> bool;
}

/// A credential that came with the request, and not with the connection.
pub(crate) struct RequestCredential {
    pub(super) live: Arc<Live>,
    severed: RefCell<Pin<Box<WaitForCancellationFutureOwned>>>,
    _attachment: Attachment,
}

impl Exchange {
    pub(super) fn open<B>(connection: &Rc<Connection>, request: &Request<B>) -> Rc<Self> {
        Self::new(connection, None, request)
    }

    /// For a request that an endpoint of the gateway makes on this one's behalf.
    pub(crate) fn nest<B>(self: &Rc<Self>, request: &Request<B>) -> Rc<Self> {
        Self::new(&self.connection, Some(Rc::clone(self)), request)
    }

    fn new<B>(
        connection: &Rc<Connection>,
        outer: Option<Rc<Self>>,
        request: &Request<B>,
    ) -> Rc<Self> {
        let started = Instant::now();
        Rc::new_cyclic(|this| Self {
            connection: Rc::clone(connection),
            config: connection.worker.config(),
            generation: connection.worker.generation.get(),
            began: Timestamp::now(),
            trace: Trace::of(request.headers(), &connection.worker.request_ids),
            uri: request.uri().clone(),
            record: RefCell::default(),
            upload: Cell::new(Upload::Complete),
            progressed: Cell::new(started),
            unsent: Cell::new(None),
            head_bytes: Cell::new(0),
            usage: Usage::default(),
            origin_wire: Cell::default(),
            delivery: Cell::new(Delivery::AwaitsHead),
            bytes_sent: Cell::new(0),
            is_cut: Cell::new(false),
            outer,
            is_guarded: Cell::new(false),
            permit: OnceCell::new(),
            waiting: Cell::new(None),
            stalled: Cell::new(None),
            credential: OnceCell::new(),
            started,
            method: request.method().clone(),
            slot: connection.exchanges.borrow_mut().insert(this.clone()),
        })
    }

    pub(crate) fn registry(&self) -> &Registry {
        &self.connection.worker.shared.registry
    }

    pub(crate) fn is_uploaded(&self) -> bool {
        self.upload.get() == Upload::Complete
    }

    /// Counts the exchange, and its connection, against an agent's budget.
    pub(crate) fn charge(&self, owner: Sha256) -> Result<(), Exceeded> {
        let account = self.usage.account.get_or_init(|| self.connection.account(owner));
        self.connection.charge(account).inspect_err(|_| self.connection.retire())?;
        self.take(Resource::Stream, 1)
    }

    /// Takes more of that budget, until the exchange ends.
    pub(crate) fn take(&self, resource: Resource, amount: usize) -> Result<(), Exceeded> {
        self.usage.take(resource, amount, &self.config)
    }

    pub(crate) fn give_back(&self, resource: Resource, amount: usize) {
        self.usage.give_back(resource, amount);
    }

    pub(super) fn buffered_bytes(&self) -> usize {
        self.head_bytes.get() + self.usage.holds(Resource::BufferedBytes)
    }

    /// Gives the log the reason why the exchange failed. The first one stands.
    pub(crate) fn blame(&self, reason: &'static str) {
        self.record.borrow_mut().reason.get_or_insert(reason.into());
    }

    /// Notes that the gateway itself answers with an error.
    pub(crate) fn refused(&self, code: Cow<'static, str>) {
        self.connection.worker.shared.metrics.refusals.with_label_values(&[&code]).inc();
        let mut record = self.record.borrow_mut();
        record.is_refused = true;
        record.reason.get_or_insert(code);
    }

    /// Gives the log the agent and sponsor of a dead credential that came with the request.
    pub(crate) async fn name_dead_credential(&self) {
        let unnamed =
            self.record.borrow().attribution.clone().filter(|known| known.agent.is_none());
        if let Some(known) = unnamed {
            let named = Box::pin(observe::named_in_full(known, self.registry())).await;
            self.record.borrow_mut().attribution = Some(named);
        }
    }

    /// Makes the exchange end when its credential does.
    pub(crate) fn attach(&self, credential: RequestCredential) {
        let _ = self.credential.set(credential);
        self.connection.alarm.wake();
    }

    /// Makes the exchange end when its permission does.
    pub(crate) fn watch(&self, permit: Rc<dyn Recheck>) {
        let _ = self.permit.set(permit);
    }

    /// For an exchange that rests on the registry. Nothing more is sent once the fence has closed.
    pub(crate) fn guard(&self) {
        self.is_guarded.set(true);
        self.connection.wire.set_guarded(true);
    }

    pub(crate) fn is_guarded(&self) -> bool {
        self.is_guarded.get()
    }

    /// Ready once [`Self::check_response_timeout`] has found the origin too slow.
    pub(crate) fn poll_overdue(&self, cx: &Context<'_>) -> Poll<()> {
        if self.delivery.get() == Delivery::Overdue {
            return Poll::Ready(());
        }
        self.waiting.set(Some(cx.waker().clone()));
        Poll::Pending
    }

    /// The exchange that the client knows of.
    pub(super) fn stream(&self) -> &Self {
        self.outer.as_deref().unwrap_or(self)
    }

    pub(super) fn credential_id(&self) -> Option<CredentialId> {
        self.credential.get().map(|credential| credential.live.id)
    }

    /// Ready, with the reason, once the request's own credential is no longer admitted.
    pub(super) fn poll_severed(&self, cx: &mut Context<'_>, now: Timestamp) -> Poll<Code> {
        let Some(RequestCredential { live, severed, .. }) = self.credential.get() else {
            return Poll::Pending;
        };
        if now < live.deadline() {
            ready!(severed.borrow_mut().as_mut().poll(cx));
        }
        Poll::Ready(match self.registry().index().standing(live.id) {
            Standing::Dead(phase) => Code::of_phase(phase),
            _ if now >= live.deadline() => Code::CertificateExpired,
            _ => Code::CertificateSuspended,
        })
    }

    /// An exchange that has no permit yet, or is being refused, has reached nothing.
    pub(super) fn has_lost_permission(&self) -> bool {
        !self.record.borrow().is_refused
            && self.permit.get().is_some_and(|permit| !permit.still_holds(self))
    }

    /// The wait is counted from the last piece of the upload. It has to be checked regularly.
    pub(super) fn check_response_timeout(&self, now: Instant) {
        let is_late = now - self.progressed.get() >= self.config.limits.response_timeout.duration();
        if is_late
            && self.delivery.get() == Delivery::AwaitsHead
            && let Some(task) = self.waiting.take()
        {
            self.delivery.set(Delivery::Overdue);
            task.wake();
        }
    }

    /// Whether the client has taken nothing for the send timeout. It has to be asked regularly.
    pub(super) fn is_stalled(&self, now: Instant) -> bool {
        let (sent, waits) = (self.bytes_sent.get(), self.delivery.get() == Delivery::AwaitsClient);
        let since =
            self.stalled.get().filter(|(then, _)| *then == sent).map_or(now, |(_, since)| since);
        self.stalled.set(waits.then_some((sent, since)));
        waits && now - since >= self.config.limits.send_timeout.duration()
    }
}

impl Delivery {
    pub(super) fn after_frame(is_last: bool) -> Self {
        if is_last { Self::Complete } else { Self::AwaitsClient }
    }
}

impl RequestCredential {
    pub(crate) fn new(live: Arc<Live>, attachment: Attachment) -> Self {
        Self { live, severed: Box::pin(attachment.severed()).into(), _attachment: attachment }
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        let now = Instant::now();
        let connection = &self.connection;
        connection.exchange_closed(self.slot, self.is_uploaded(), now);
        if self.delivery.get() != Delivery::Complete {
            self.blame(connection.cut_reason().unwrap_or("client_closed"));
        } else if let Some(upload) = self.unsent.take() {
            connection.discard(upload);
        }
        let record = self.record.take();
        // A stream that is reset during its upload shows as a broken body, and gets a status.
        let is_unanswered = record.status.is_none() && !self.stream().is_cut.get();
        if is_unanswered || self.upload.get() == Upload::Failed(Code::BadRequest) {
            connection.exchange_abandoned(now);
        }
        let (status, duration) = (record.status.unwrap_or(NO_RESPONSE), now - self.started);
        let route = record.route.as_deref();
        route.unwrap_or(&self.config.unrouted).count(status, duration);
        let attribution = record.attribution.or_else(|| connection.client.attribution());
        connection.worker.log(&Entry {
            time: self.began,
            attribution: attribution.as_deref(),
            address: connection.address.as_bytes(),
            trace: &self.trace,
            method: self.method.as_str(),
            path: record.own_path.unwrap_or(self.uri.path()),
            route: route.map(|route| &*route.name),
            status,
            is_refused: record.is_refused,
            duration,
            bytes: self.bytes_sent.get(),
            label: record.label.as_ref(),
            reason: record.reason.as_deref(),
        });
    }
}
