//! One request and its response, from the first header to the last byte. Dropping it logs it.

use std::borrow::Cow;
use std::cell::{Cell, OnceCell, RefCell};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use drawbridge_certs::Timestamp;
use drawbridge_revocation::{Attachment, Index, Standing};
use http::{Method, Uri};
use tokio::time::Instant;
use tokio_util::sync::WaitForCancellationFutureOwned;

use crate::access_log::Entry;
use crate::activity::Tally;
use crate::config::Config;
use crate::connection::Connection;
use crate::holder::{self, Attribution, Holder};
use crate::mcp::{Label, Target, Verdict};
use crate::origin::Origin;
use crate::refusal::{Code, Refusal};
use crate::route::Route;
use crate::settings::Access;
use crate::trace::Trace;
use crate::wire::Handle;
use crate::worker::LocalConfig;
use crate::{admit, path};

/// Logged, as nginx does, when the exchange ended before there was a response.
const NO_RESPONSE: u16 = 499;

pub(crate) struct Exchange {
    pub(crate) connection: Rc<Connection>,
    pub(crate) config: LocalConfig,
    pub(crate) began: Timestamp,
    pub(crate) trace: Trace,
    /// How much of the request has been read into memory.
    pub(crate) buffered: Cell<usize>,
    pub(crate) route: OnceCell<Arc<Route>>,
    pub(crate) origin: OnceCell<Arc<Origin>>,
    /// The socket to the origin, for as long as this exchange uses it.
    pub(crate) origin_wire: Cell<Handle>,
    pub(crate) holder: OnceCell<Rc<Holder>>,
    pub(crate) status: Cell<Option<u16>>,
    pub(crate) bytes_sent: Cell<u64>,
    /// Whether the response waits for the client to read, rather than for the origin to write.
    pub(crate) awaits_client: Cell<bool>,
    /// When the request last made progress.
    pub(crate) progressed: Cell<Instant>,
    pub(crate) request_complete: Cell<bool>,
    pub(crate) response_complete: Cell<bool>,
    /// Why the request's body could not be passed on.
    pub(crate) body_fault: Cell<Option<Code>>,
    /// Set to make the connection drop this exchange.
    pub(crate) cut: Cell<bool>,
    /// Made by one of the gateway's own endpoints, on the client's behalf.
    pub(crate) is_relayed: Cell<bool>,
    /// Set for the gateway's own endpoints, and logged instead of the path, which can hold an id.
    pub(crate) own_path: Cell<Option<&'static str>>,
    /// Set when the request names a credential other than the connection's.
    pub(crate) attribution: RefCell<Option<Rc<Attribution>>>,
    pub(crate) label: RefCell<Option<Label>>,
    /// Set on a route with rules.
    pub(crate) verdict: OnceCell<Verdict>,
    /// Whether the client sends a body or a WebSocket, which only rules would make us look into.
    pub(crate) is_opaque: Cell<bool>,
    reason: OnceCell<Cow<'static, str>>,
    is_refused: Cell<bool>,
    /// The task that waits for the origin's response. It sets no timer: the supervisor wakes it.
    waiting: Cell<Option<Waker>>,
    is_overdue: Cell<bool>,
    /// How much had been sent when the client was first seen not to take more, and when that was.
    stalled: Cell<Option<(u64, Instant)>>,
    /// For a credential that came with the request. It is dropped after the origin's socket.
    attachment: RefCell<Option<(Attachment, Pin<Box<WaitForCancellationFutureOwned>>)>>,
    started: Instant,
    method: Method,
    /// As the client sent it.
    pub(crate) uri: Uri,
    slot: usize,
}

impl Exchange {
    pub(crate) fn open<B>(connection: &Rc<Connection>, request: &http::Request<B>) -> Rc<Self> {
        let started = Instant::now();
        Rc::new_cyclic(|this| Self {
            connection: Rc::clone(connection),
            config: connection.worker.config(),
            began: Timestamp::now(),
            trace: Trace::of(request.headers(), &connection.worker.request_ids),
            buffered: Cell::new(0),
            route: OnceCell::new(),
            origin: OnceCell::new(),
            origin_wire: Cell::default(),
            holder: OnceCell::new(),
            status: Cell::new(None),
            bytes_sent: Cell::new(0),
            progressed: Cell::new(started),
            request_complete: Cell::new(false),
            response_complete: Cell::new(false),
            body_fault: Cell::new(None),
            cut: Cell::new(false),
            is_relayed: Cell::new(false),
            own_path: Cell::new(None),
            attribution: RefCell::new(None),
            label: RefCell::new(None),
            verdict: OnceCell::new(),
            is_opaque: Cell::new(false),
            reason: OnceCell::new(),
            is_refused: Cell::new(false),
            waiting: Cell::new(None),
            is_overdue: Cell::new(false),
            stalled: Cell::new(None),
            awaits_client: Cell::new(false),
            attachment: RefCell::new(None),
            started,
            method: request.method().clone(),
            uri: request.uri().clone(),
            slot: connection.exchange_opened(this.clone()),
        })
    }

    /// Gives the log the reason why the exchange failed. The first one stands.
    pub(crate) fn blame(&self, reason: &'static str) {
        let _ = self.reason.set(reason.into());
    }

    /// Notes that the gateway itself answers with an error.
    pub(crate) fn refused(&self, code: Cow<'static, str>) {
        self.connection.worker.shared.lasting.metrics.refusals.with_label_values(&[&code]).inc();
        self.is_refused.set(true);
        let _ = self.reason.set(code);
    }

    /// Gives the log the agent and sponsor of a dead credential that came with the request.
    pub(crate) async fn name_dead_credential(&self) {
        let unnamed = self.attribution.borrow().clone().filter(|known| known.agent.is_none());
        if let Some(known) = unnamed {
            let registry = &self.connection.worker.shared.registry;
            self.attribution.replace(Some(Box::pin(holder::named_in_full(known, registry)).await));
        }
    }

    pub(crate) fn attach(&self, attachment: Attachment) {
        let severed = Box::pin(attachment.severed());
        self.attachment.replace(Some((attachment, severed)));
        self.connection.alarm.wake();
    }

    /// Ready, with the reason, once the request's own credential is no longer admitted.
    pub(crate) fn poll_severed(&self, cx: &mut Context<'_>, now: Timestamp) -> Poll<Code> {
        let mut attachment = self.attachment.borrow_mut();
        let (Some((_, severed)), Some(holder)) = (&mut *attachment, self.holder.get()) else {
            return Poll::Pending;
        };
        if now < holder.deadline {
            ready!(severed.as_mut().poll(cx));
        }
        Poll::Ready(match self.index().standing(holder.live.id) {
            Standing::Dead(phase) => Refusal::of_phase(phase).code,
            _ if now >= holder.deadline => Code::CertificateExpired,
            _ => Code::CertificateSuspended,
        })
    }

    /// Ready once [`Self::check_response_timeout`] has found the origin too slow.
    pub(crate) fn poll_overdue(&self, cx: &Context<'_>) -> Poll<()> {
        if self.is_overdue.get() {
            return Poll::Ready(());
        }
        self.waiting.set(Some(cx.waker().clone()));
        Poll::Pending
    }

    /// The wait is counted from the last piece of the upload. It has to be checked regularly.
    pub(crate) fn check_response_timeout(&self, now: Instant) {
        let is_late = now - self.progressed.get() >= self.config.limits.response_timeout.duration();
        if is_late
            && self.status.get().is_none()
            && let Some(task) = self.waiting.take()
        {
            self.is_overdue.set(true);
            task.wake();
        }
    }

    /// Whether the client has taken nothing for the send timeout. It has to be asked regularly.
    pub(crate) fn is_stalled(&self, now: Instant) -> bool {
        let sent = self.bytes_sent.get();
        let since =
            self.stalled.get().filter(|(then, _)| *then == sent).map_or(now, |(_, since)| since);
        self.stalled.set(self.awaits_client.get().then_some((sent, since)));
        self.awaits_client.get() && now - since >= self.config.limits.send_timeout.duration()
    }

    pub(crate) fn is_of_another_holder_than(&self, other: &Self) -> bool {
        let id = |exchange: &Self| exchange.holder.get().map(|holder| holder.live.id);
        !self.cut.get() && id(self) != id(other)
    }

    /// Whether the rules in force let the holder, with the scopes that it has now, use a target.
    pub(crate) fn may_use(&self, target: &Target) -> bool {
        let config = self.connection.worker.config();
        self.route_in(&config)
            .is_some_and(|route| self.is_allowed(route, std::slice::from_ref(target)))
    }

    /// Whether a new configuration would have let this exchange reach the same origin.
    pub(crate) fn is_authorised_by(&self, config: &Config) -> bool {
        // One that is still being refused has reached nothing.
        if self.route.get().is_none() || self.is_refused.get() {
            return true;
        }
        let Some(route) = self.route_in(config) else { return false };
        let is_listed =
            |origin: &Arc<Origin>| route.origins.iter().any(|listed| listed.url == origin.url);
        let is_admitted = route.settings.access == Access::Public
            || self.holder.get().is_some_and(|holder| admit::accepts(route, holder));
        let is_allowed = match self.verdict.get() {
            Some(verdict) => self.is_allowed(route, &verdict.targets),
            None => route.rules.is_none() || !self.is_opaque.get(),
        };
        self.origin.get().is_none_or(is_listed) && is_admitted && is_allowed
    }

    fn route_in<'a>(&self, config: &'a Config) -> Option<&'a Arc<Route>> {
        config.routes.find(&path::normalise(self.uri.path()).ok()?).ok().flatten()
    }

    fn is_allowed(&self, route: &Route, targets: &[Target]) -> bool {
        let live = self.holder.get().and_then(|holder| self.index().live(holder.live.id));
        let terms = live.as_ref().map(|live| &*live.terms);
        route
            .rules
            .as_ref()
            .is_none_or(|rules| targets.iter().all(|target| rules.allows(target, terms)))
    }

    fn index(&self) -> &Index {
        self.connection.worker.shared.registry.index()
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        let now = Instant::now();
        let connection = &self.connection;
        connection.exchange_closed(
            self.slot,
            self.request_complete.get() || self.is_relayed.get(),
            now,
        );
        if !self.response_complete.get() {
            self.blame(connection.cut_reason().unwrap_or("client_closed"));
        }
        // A stream that is reset during its upload shows as a broken body, and gets a status.
        let is_unanswered = self.status.get().is_none() && !self.cut.get();
        if is_unanswered || self.body_fault.get() == Some(Code::BadRequest) {
            connection.exchange_abandoned(now);
        }
        let (status, duration) = (self.status.get().unwrap_or(NO_RESPONSE), now - self.started);
        self.route
            .get()
            .map_or(&self.config.unrouted, |route| &route.metrics)
            .count(status, duration);
        let attribution = match self.holder.get() {
            Some(holder) => Some(Rc::clone(&holder.attribution)),
            None => self.attribution.take().or_else(|| connection.admission.attribution()),
        };
        let label = self.label.take();
        connection.worker.log(&Entry {
            time: self.began,
            attribution: attribution.as_deref(),
            address: connection.address.as_bytes(),
            trace: &self.trace,
            method: self.method.as_str(),
            path: self.own_path.get().unwrap_or(self.uri.path()),
            route: self.route.get().map(|route| route.path()),
            status,
            duration,
            bytes: self.bytes_sent.get(),
            label: label.as_ref(),
            reason: self.reason.get().map(|reason| &**reason),
        });
        if let Some(caller) = attribution.filter(|_| self.route.get().is_some()) {
            let denied = u64::from(self.is_refused.get() && status < 500);
            let tally = Tally { allowed: 1 - denied, denied };
            connection.worker.activity.borrow_mut().note(caller, label, tally);
        }
    }
}
