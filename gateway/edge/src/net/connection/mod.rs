//! A client's connection, from the handshake to the close.

mod coalesce;
mod fenced;
mod handshake;
mod http1;
mod http2;
mod presence;
mod resets;
mod socket;
mod supervisor;
mod tunnel;

use std::cell::{Cell, RefCell};
use std::net::IpAddr;
use std::pin::pin;
use std::rc::{Rc, Weak};

use drawbridge_certs::{Sha256, Timestamp};

use http::{HeaderValue, Request};
use slab::Slab;
use tokio::net::TcpStream;
use tokio::time::Instant;
use tokio_rustls::server::TlsStream;

use self::handshake::Session;
use self::resets::Resets;
use self::socket::ClientSocket;
use self::supervisor::Supervisor;
pub(crate) use self::tunnel::Tunnel;
use super::budget::{Account, Exceeded, Resource, Usage};
use super::gate::Gate;
use super::settings::ClientAuth;
use super::strangers::{Place, Presence};
use super::wire::{Handle, Wire};
use super::{
    Client, Config, Descriptor, Exchange, Incoming, Responding, Service, Validity, Worker,
};
use crate::code::Code;

const EVICTED: &str = "evicted";

pub(crate) struct Connection {
    pub(crate) worker: Rc<Worker>,
    pub(crate) peer: IpAddr,
    pub(crate) address: HeaderValue,
    pub(super) client: Rc<dyn Client>,
    respond: Respond,
    /// Waits here while the `101` goes out.
    pub(crate) tunnel: Cell<Option<Box<Tunnel>>>,
    /// Wakes the supervisor.
    pub(crate) alarm: Gate,
    /// Bytes of response bodies that have been taken and not written yet.
    pub(crate) backlog: Cell<usize>,
    /// How much of what the socket received is known to be in no buffer any more.
    consumed: Cell<usize>,
    /// Of the client's certificates, which rustls keeps.
    chain_bytes: usize,
    pub(super) exchanges: RefCell<Slab<Weak<Exchange>>>,
    /// When the last exchange ended, if there has been one.
    last_used: Cell<Option<Instant>>,
    pub(super) wire: Handle,
    is_multiplexed: bool,
    /// The name in SNI, if the client was not asked for a certificate on account of it.
    anonymous_host: Option<Box<str>>,
    /// Whether the certificate has ever been admitted.
    is_watched: Cell<bool>,
    retiring: Cell<bool>,
    /// Whether all that was written has reached the socket.
    flushed: Cell<bool>,
    cut: Cell<Option<&'static str>>,
    resets: Resets,
    /// Tells the supervisor to cut the connection.
    is_flooding: Cell<bool>,
    /// Counts against the first agent that is admitted on the connection.
    usage: Usage,
    place: Rc<Place>,
}

type Respond = Box<dyn Fn(Rc<Exchange>, Request<Incoming>) -> Responding>;

pub(super) async fn serve(
    worker: Rc<Worker>,
    service: Rc<impl Service>,
    tcp: TcpStream,
    descriptor: Descriptor,
    peer: IpAddr,
    place: &Rc<Place>,
) {
    // Boxed, so that the task does not stay as large as a handshake for all of its life.
    let established = Box::pin(establish(&worker, service, tcp, descriptor, peer, place)).await;
    let Some((connection, tls)) = established else { return };
    let slot = worker.connections.borrow_mut().insert(Rc::downgrade(&connection));
    {
        let (work, mut credential) = (pin!(converse(&connection, tls)), None);
        let held = place.hold(work, || connection.presence(&mut credential)).await;
        if held.is_none() && connection.cut_reason().is_none() {
            connection.sever(EVICTED);
        }
    }
    connection.tunnel.take();
    worker.connections.borrow_mut().remove(slot);
    // `connection` goes last. Unless it was severed, it holds the attachment that a revocation awaits.
}

async fn converse(connection: &Rc<Connection>, tls: Box<TlsStream<Wire>>) {
    let socket = ClientSocket::new(tls, Rc::clone(connection));
    let mut supervisor = Supervisor::new(Rc::clone(connection));
    let orderly = if connection.is_multiplexed {
        Box::pin(http2::serve(connection, socket, &mut supervisor)).await
    } else {
        http1::serve(connection, socket, &mut supervisor).await
    };
    connection.tunnel.take();
    if let Some(socket) = orderly {
        supervisor.guard(Box::pin(socket.close())).await;
    }
}

async fn establish(
    worker: &Rc<Worker>,
    service: Rc<impl Service>,
    tcp: TcpStream,
    descriptor: Descriptor,
    peer: IpAddr,
    place: &Rc<Place>,
) -> Option<(Rc<Connection>, Box<TlsStream<Wire>>)> {
    let Session { tls, peer, anonymous_host } =
        handshake::accept(worker, tcp, descriptor, peer, place).await?;

    // A reload during the handshake may have changed who is trusted.
    let config = worker.config();
    let session = tls.get_ref().1;
    let chain = session.peer_certificates().unwrap_or_default();
    let chain_bytes = chain.iter().map(|certificate| certificate.len()).sum();
    // It may wait for the store, and an evictor must not.
    let client = {
        let identified = pin!(service.identify(chain));
        Rc::new(place.hold(identified, || presence::of_handshake(chain_bytes)).await?)
    };
    let connection = Rc::new(Connection {
        worker: Rc::clone(worker),
        peer,
        address: peer.to_string().try_into().ok()?,
        client: Rc::clone(&client) as _,
        respond: Box::new(move |exchange, request| {
            Rc::clone(&service).respond(Rc::clone(&client), exchange, request)
        }),
        tunnel: Cell::new(None),
        alarm: Gate::new(),
        backlog: Cell::new(0),
        consumed: Cell::new(0),
        chain_bytes,
        exchanges: RefCell::default(),
        last_used: Cell::new(None),
        is_multiplexed: session.alpn_protocol() == Some(b"h2"),
        wire: tls.get_ref().0.handle(),
        anonymous_host,
        is_watched: Cell::new(false),
        retiring: Cell::new(false),
        flushed: Cell::new(true),
        cut: Cell::new(None),
        resets: Resets::default(),
        is_flooding: Cell::new(false),
        usage: Usage::default(),
        place: Rc::clone(place),
    });
    // Attaches the connection, so that a revocation closes it even if it never sends a request.
    // Past its agent's budget it stays evictable, until its first request is told why.
    if let Ok(Validity { owner, .. }) = connection.standing(Timestamp::now())
        && connection.charge(&connection.account(owner)).is_ok()
    {
        place.note(Presence::Admitted);
    }
    // The verifier has seen to this, unless the session was resumed.
    (!connection.is_turned_away_by(&config)).then_some((connection, tls))
}

impl Connection {
    /// Whether the connection's certificate is admitted, and for how long.
    pub(crate) fn standing(&self, now: Timestamp) -> Result<Validity, Code> {
        self.client.standing(self.worker.shared.registry.index(), now).inspect(|_| self.watch())
    }

    pub(super) fn account(&self, owner: Sha256) -> Rc<Account> {
        match self.usage.account.get() {
            Some(account) if account.is_of(owner) => Rc::clone(account),
            _ => self.worker.shared.budgets.account(owner),
        }
    }

    /// Counts the connection against an agent's budget, unless it is counted already.
    pub(super) fn charge(&self, account: &Rc<Account>) -> Result<(), Exceeded> {
        if self.is_charged() {
            return Ok(());
        }
        self.usage.account.get_or_init(|| Rc::clone(account));
        self.usage.take(Resource::Connection, 1, &self.worker.config())
    }

    fn is_charged(&self) -> bool {
        self.usage.holds(Resource::Connection) > 0
    }

    /// Makes the supervisor follow a certificate that has been admitted.
    pub(crate) fn watch(&self) {
        if !self.is_watched.replace(true) {
            self.alarm.wake();
        }
    }

    /// Hands a request to the pipeline.
    fn begin(self: &Rc<Self>, request: Request<Incoming>) -> (Weak<Exchange>, Responding) {
        self.review_guard();
        let exchange = Exchange::open(self, &request);
        if !self.is_watched.get() {
            exchange.head_bytes.set(presence::head_bytes(&request));
        }
        (Rc::downgrade(&exchange), (self.respond)(exchange, request))
    }

    /// Resets the client's socket and those of its exchanges. Nothing can cross after that, so a
    /// revocation need not wait for the rest to be dropped.
    fn sever(&self, reason: &'static str) {
        self.cut.set(Some(reason));
        self.worker.shared.metrics.connections_cut.with_label_values(&[reason]).inc();
        for exchange in self.exchanges.borrow().iter().filter_map(|(_, open)| open.upgrade()) {
            exchange.origin_wire.take().reset();
        }
        self.wire.reset();
        self.client.detach();
    }

    fn is_turned_away_by(&self, config: &Config) -> bool {
        config.client_auth == ClientAuth::Required
            && !self.anonymous_host.as_ref().is_some_and(|host| config.tls.is_anonymous(host))
            && self.standing(Timestamp::now()).is_err()
    }

    /// Takes no further request, and closes once the open ones have ended.
    pub(crate) fn retire(&self) {
        if !self.retiring.replace(true) {
            self.alarm.wake();
        }
    }

    pub(crate) fn is_retiring(&self) -> bool {
        self.retiring.get()
    }

    pub(crate) fn cut_reason(&self) -> Option<&'static str> {
        self.cut.get()
    }

    /// Room for a socket to an origin, at the expense of strangers if need be.
    pub(crate) async fn descriptor_for(&self, exchange: &Exchange) -> Option<Descriptor> {
        let descriptors = &self.worker.shared.descriptors;
        if self.is_watched.get() || presence::vouched_for(exchange).is_some() {
            self.place.room_for_agent(|| descriptors.take_reserved()).await
        } else {
            self.place.room_for_stranger(|| descriptors.take()).await
        }
    }

    /// Notes a request that ended before it had a response.
    pub(crate) fn exchange_abandoned(&self, now: Instant) {
        if self.resets.is_flood(self.worker.config().limits.streams.get(), now) {
            self.is_flooding.set(true);
            self.alarm.wake();
        }
    }

    pub(crate) fn exchange_closed(&self, slot: usize, request_complete: bool, now: Instant) {
        self.exchanges.borrow_mut().try_remove(slot);
        self.last_used.set(Some(now));
        // What is left of the body must never be read as the next request.
        if !request_complete && !self.is_multiplexed {
            self.retire();
        }
    }
}
