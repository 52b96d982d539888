//! One request and its response, from the first header to the last byte. Dropping it logs it.

use std::cell::{Cell, OnceCell};
use std::rc::Rc;
use std::sync::Arc;

use drawbridge_certs::Timestamp;
use http::{Method, Uri};
use tokio::time::Instant;

use crate::access_log::Entry;
use crate::config::Config;
use crate::connection::Connection;
use crate::holder::Holder;
use crate::origin::Origin;
use crate::refusal::Code;
use crate::route::Route;
use crate::settings::Access;
use crate::worker::LocalConfig;
use crate::{admit, path};

/// Logged, as nginx does, when the exchange ended before there was a response.
const NO_RESPONSE: u16 = 499;

pub(crate) struct Exchange {
    pub(crate) connection: Rc<Connection>,
    pub(crate) config: LocalConfig,
    pub(crate) began: Timestamp,
    pub(crate) route: OnceCell<Arc<Route>>,
    pub(crate) origin: OnceCell<Arc<Origin>>,
    pub(crate) holder: OnceCell<Rc<Holder>>,
    pub(crate) status: Cell<Option<u16>>,
    pub(crate) bytes_sent: Cell<u64>,
    /// When the request last made progress.
    pub(crate) progressed: Cell<Instant>,
    pub(crate) request_complete: Cell<bool>,
    pub(crate) response_complete: Cell<bool>,
    /// Why the request's body could not be passed on.
    pub(crate) body_fault: Cell<Option<Code>>,
    /// Set to make the connection drop this exchange.
    pub(crate) cut: Cell<bool>,
    reason: Cell<Option<&'static str>>,
    started: Instant,
    method: Method,
    uri: Uri,
    slot: usize,
}

impl Exchange {
    pub(crate) fn open<B>(connection: &Rc<Connection>, request: &http::Request<B>) -> Rc<Self> {
        let started = Instant::now();
        Rc::new_cyclic(|this| Self {
            connection: Rc::clone(connection),
            config: connection.worker.config(),
            began: Timestamp::now(),
            route: OnceCell::new(),
            origin: OnceCell::new(),
            holder: OnceCell::new(),
            status: Cell::new(None),
            bytes_sent: Cell::new(0),
            progressed: Cell::new(started),
            request_complete: Cell::new(false),
            response_complete: Cell::new(false),
            body_fault: Cell::new(None),
            cut: Cell::new(false),
            reason: Cell::new(None),
            started,
            method: request.method().clone(),
            uri: request.uri().clone(),
            slot: connection.exchange_opened(this.clone()),
        })
    }

    /// Gives the log the reason why the exchange failed. The first one stands.
    pub(crate) fn blame(&self, reason: &'static str) {
        self.reason.set(self.reason.get().or(Some(reason)));
    }

    /// Whether a new configuration would have let this exchange reach the same origin.
    pub(crate) fn is_authorised_by(&self, config: &Config) -> bool {
        if self.route.get().is_none() {
            return true;
        }
        let Ok(path) = path::normalise(self.uri.path()) else { return false };
        let Ok(Some(route)) = config.routes.find(&path) else { return false };
        let is_listed =
            |origin: &Arc<Origin>| route.origins.iter().any(|listed| listed.url == origin.url);
        self.origin.get().is_none_or(is_listed)
            && (route.settings.access == Access::Public
                || self.holder.get().is_some_and(|holder| admit::accepts(route, holder)))
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        let now = Instant::now();
        let connection = &self.connection;
        connection.exchange_closed(self.slot, self.request_complete.get(), now);
        if !self.response_complete.get() {
            self.blame(connection.cut_reason().unwrap_or("client_closed"));
        }
        let (status, duration) = (self.status.get().unwrap_or(NO_RESPONSE), now - self.started);
        self.route
            .get()
            .map_or(&self.config.unrouted, |route| &route.metrics)
            .count(status, duration);
        let attribution = match self.holder.get() {
            Some(holder) => Some(Rc::clone(&holder.attribution)),
            None => connection.admission.attribution(),
        };
        connection.worker.log(&Entry {
            time: self.began,
            attribution: attribution.as_deref(),
            address: connection.address.as_bytes(),
            method: self.method.as_str(),
            path: self.uri.path(),
            route: self.route.get().map(|route| route.path()),
            status,
            duration,
            bytes: self.bytes_sent.get(),
            reason: self.reason.get(),
        });
    }
}
