//! A client's connection, from the handshake to the close.

mod fenced;
mod http1;
mod http2;
mod socket;
mod supervisor;
mod tunnel;

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::Pin;
use std::rc::{Rc, Weak};

use drawbridge_certs::Timestamp;
use futures_util::FutureExt as _;
use http::{HeaderValue, Request, Response};
use hyper::body::Incoming;
use rustls::HandshakeKind;
use slab::Slab;
use tokio::io::{AsyncReadExt as _, AsyncWriteExt as _};
use tokio::net::TcpStream;
use tokio::time::Instant;
use tokio_rustls::LazyConfigAcceptor;
use tokio_rustls::server::TlsStream;

use self::socket::ClientSocket;
use self::supervisor::Supervisor;
pub(crate) use self::tunnel::Tunnel;
use crate::admit::{Admission, Admitted};
use crate::body::{RequestBody, ResponseBody};
use crate::client::Client;
use crate::config::Config;
use crate::exchange::Exchange;
use crate::gate::Gate;
use crate::pipeline;
use crate::refusal::Refusal;
use crate::server::Descriptor;
use crate::settings::ClientAuth;
use crate::wire::{Handle, Socket, Wire};
use crate::worker::Worker;

pub(crate) struct Connection {
    pub(crate) worker: Rc<Worker>,
    pub(crate) peer: IpAddr,
    pub(crate) address: HeaderValue,
    pub(crate) admission: Admission,
    /// Waits here while the `101` goes out.
    pub(crate) tunnel: Cell<Option<Box<Tunnel>>>,
    /// Wakes the supervisor.
    pub(crate) alarm: Gate,
    exchanges: RefCell<Slab<Weak<Exchange>>>,
    /// The exchange that began last, for the HTTP/2 stream that is about to be started for it.
    newest: Cell<Weak<Exchange>>,
    /// When the last exchange ended, if there has been one.
    last_used: Cell<Option<Instant>>,
    wire: Handle,
    is_multiplexed: bool,
    /// Whether the handshake asked for a certificate.
    was_asked: bool,
    is_watched: Cell<bool>,
    retiring: Cell<bool>,
    /// Whether all that was written has reached the socket.
    flushed: Cell<bool>,
    cut: Cell<Option<&'static str>>,
}

/// What hyper calls for each request.
struct Service(Rc<Connection>);

pub(crate) async fn serve(
    worker: Rc<Worker>,
    tcp: TcpStream,
    descriptor: Descriptor,
    peer: IpAddr,
) {
    // Boxed, so that the task does not stay as large as a handshake for all of its life.
    let Some((connection, tls)) = Box::pin(establish(&worker, tcp, descriptor, peer)).await else {
        return;
    };
    let place = worker.connections.borrow_mut().insert(Rc::downgrade(&connection));
    let socket = ClientSocket::new(tls, Rc::clone(&connection));
    let mut supervisor = Supervisor::new(Rc::clone(&connection));
    let orderly = if connection.is_multiplexed {
        Box::pin(http2::serve(&connection, socket, &mut supervisor)).await
    } else {
        http1::serve(&connection, socket, &mut supervisor).await
    };
    connection.tunnel.take();
    if let Some(socket) = orderly {
        supervisor.guard(Box::pin(socket.close())).await;
    }
    worker.connections.borrow_mut().remove(place);
    // `connection` goes last. Unless it was severed, it holds the attachment that a revocation awaits.
}

async fn establish(
    worker: &Rc<Worker>,
    tcp: TcpStream,
    descriptor: Descriptor,
    peer: IpAddr,
) -> Option<(Rc<Connection>, Box<TlsStream<Wire>>)> {
    let config = worker.config();
    let handshake = async {
        let mut first = [0];
        if tcp.peek(&mut first).await? == 1 && first[0].is_ascii_uppercase() {
            return Err(Box::pin(refuse_plain_http(tcp)).await);
        }
        let wire = Wire::new(Socket::Tcp(tcp), descriptor, &worker.outbox);
        let hello = LazyConfigAcceptor::new(rustls::server::Acceptor::default(), wire).await?;
        let (tls_config, asked) = config.tls.choose(&hello.client_hello());
        Ok::<_, std::io::Error>((Box::new(hello.into_stream(tls_config).await?), asked))
    };
    let handshake =
        tokio::time::timeout(config.limits.handshake_timeout.duration(), handshake).await;
    let result = match &handshake {
        Ok(Ok((tls, _))) if tls.get_ref().1.handshake_kind() == Some(HandshakeKind::Resumed) => {
            "resumed"
        }
        Ok(Ok(_)) => "full",
        Ok(Err(_)) => "failed",
        Err(_) => "timeout",
    };
    worker.shared.lasting.metrics.handshakes.with_label_values(&[result]).inc();
    let (tls, asked) = handshake.ok()?.ok()?;

    // A reload during the handshake may have changed who is trusted.
    let config = worker.config();
    let session = tls.get_ref().1;
    let chain = session.peer_certificates().unwrap_or_default();
    let connection = Rc::new(Connection {
        worker: Rc::clone(worker),
        peer: peer.to_canonical(),
        address: peer.to_canonical().to_string().try_into().ok()?,
        admission: Admission::new(Client::identify(chain, &config, &worker.shared.registry).await),
        tunnel: Cell::new(None),
        alarm: Gate::new(),
        exchanges: RefCell::default(),
        newest: Cell::default(),
        last_used: Cell::new(None),
        is_multiplexed: session.alpn_protocol() == Some(b"h2"),
        wire: tls.get_ref().0.handle(),
        was_asked: asked,
        is_watched: Cell::new(false),
        retiring: Cell::new(false),
        flushed: Cell::new(true),
        cut: Cell::new(None),
    });
    // Attaches the connection, so that a revocation closes it even if it never sends a request.
    let _ = connection.admit(Timestamp::now());
    // The verifier has seen to this, unless the session was resumed.
    (!connection.is_turned_away_by(&config)).then_some((connection, tls))
}

/// A TLS alert would mean nothing to a client that left out the `s` of `https`.
async fn refuse_plain_http(mut tcp: TcpStream) -> std::io::Error {
    const ANSWER: &[u8] = b"HTTP/1.1 400 Bad Request\r\ncontent-length: 24\r\nconnection: close\r\n\r\nThis port speaks HTTPS.\n";
    // The request is read first, or closing would reset the connection.
    let _ = tcp.read(&mut [0; 4096]).await;
    tcp.write_all(ANSWER).await.err().unwrap_or_else(|| std::io::ErrorKind::InvalidData.into())
}

impl Connection {
    pub(crate) fn admit(&self, now: Timestamp) -> Result<Admitted, Refusal> {
        let admitted = self.admission.admit(self.worker.shared.registry.index(), now)?;
        if !self.is_watched.replace(true) {
            self.alarm.wake();
        }
        Ok(admitted)
    }

    /// Resets the client's socket and those of its exchanges. Nothing can cross after that, so a
    /// revocation need not wait for the rest to be dropped.
    fn sever(&self, reason: &'static str) {
        self.cut.set(Some(reason));
        self.worker.shared.lasting.metrics.connections_cut.with_label_values(&[reason]).inc();
        for exchange in self.exchanges.borrow().iter().filter_map(|(_, open)| open.upgrade()) {
            exchange.origin_wire.take().reset();
        }
        self.wire.reset();
        self.admission.detach();
    }

    fn is_turned_away_by(&self, config: &Config) -> bool {
        config.client_auth == ClientAuth::Required
            && self.was_asked
            && self.admit(Timestamp::now()).is_err()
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

    pub(crate) fn exchange_opened(&self, exchange: Weak<Exchange>) -> usize {
        if self.is_multiplexed {
            self.newest.set(exchange.clone());
        }
        self.exchanges.borrow_mut().insert(exchange)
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

impl hyper::service::Service<Request<Incoming>> for Service {
    type Response = Response<ResponseBody>;
    type Error = Infallible;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, Infallible>>>>;

    fn call(&self, request: Request<Incoming>) -> Self::Future {
        self.0.review_guard();
        let exchange = Exchange::open(&self.0, &request);
        let request = request.map(|incoming| RequestBody::new(incoming, &exchange));
        Box::pin(pipeline::respond(exchange, request).map(Ok))
    }
}
