//! An origin that records what reaches it. The path's last segment chooses what it does:
//!
//! | Segment | Behaviour |
//! |---|---|
//! | `sse` | Sends a head, and then only what [`Origin::push`] gives it |
//! | `flood` | Sends a body for as long as it is taken, up to [`FLOOD_BYTES`] |
//! | `stall` | Neither reads nor answers until the next [`Origin::push`], and then echoes |
//! | `ws` | Switches protocols, and echoes bytes |
//! | any other | Reads the whole body, and echoes it |
//!
//! A request header `act-as` stands in for the segment. `reply-status` sets the status, and any
//! other `reply-NAME` becomes the response header `NAME`.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use axum::body::Body;
use bytes::Bytes;
use futures_util::{StreamExt as _, stream};
use http::{HeaderMap, HeaderName, Method, Request, Response};
use http_body_util::BodyExt as _;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use rustls::ServerConfig;
use rustls::server::WebPkiClientVerifier;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, UnixListener};
use tokio::sync::broadcast;
use tokio_util::sync::CancellationToken;

use super::{Identity, RUNTIME, block_on, client, route, wait_for, wait_until};

/// Far more than all the buffers between an origin and a client hold.
const FLOOD_BYTES: usize = 256 << 20;
static FLOOD_PIECE: [u8; 64 << 10] = [b'x'; 64 << 10];

/// Dropping it closes its listener and its connections.
pub(crate) struct Origin {
    pub(crate) url: String,
    shared: Arc<Shared>,
}

/// One request, as the origin saw it.
#[derive(Debug)]
pub(crate) struct Seen {
    pub(crate) method: Method,
    /// The path and the query.
    pub(crate) target: String,
    pub(crate) headers: HeaderMap,
    /// Counts the origin's connections from zero.
    pub(crate) connection: usize,
    body: Mutex<Vec<u8>>,
    body_is_whole: AtomicBool,
    flooded: AtomicUsize,
    ended: AtomicBool,
}

struct Shared {
    seen: Mutex<Vec<Arc<Seen>>>,
    connections: AtomicUsize,
    events: broadcast::Sender<Bytes>,
    stopped: CancellationToken,
}

/// Lives as long as the origin works on a request.
struct Working(Arc<Seen>);

impl Origin {
    pub(crate) fn start() -> Self {
        Self::on_tcp("http", None)
    }

    /// With `client_ca`, it demands a client certificate of that CA.
    pub(crate) fn https(server: &Identity, client_ca: Option<&str>) -> Self {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let verifier = client_ca.map_or_else(WebPkiClientVerifier::no_client_auth, |pem| {
            WebPkiClientVerifier::builder_with_provider(client::roots(pem), Arc::clone(&provider))
                .build()
                .unwrap()
        });
        let config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(server.resolver());
        Self::on_tcp("https", Some(Arc::new(config).into()))
    }

    pub(crate) fn unix(path: &Path) -> Self {
        let listener = block_on(async { UnixListener::bind(path).unwrap() });
        let origin = Self::new(format!("unix:{}", path.display()));
        let shared = Arc::clone(&origin.shared);
        origin.shared.spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                shared.serve(socket);
            }
        });
        origin
    }

    /// `/public` is open to all, and the rest is protected. The protected route comes last.
    pub(crate) fn routes(&self) -> String {
        format!("{}access = 'public'\n{}", route("/public", &self.url), route("/", &self.url))
    }

    pub(crate) fn requests(&self) -> Vec<Arc<Seen>> {
        self.shared.seen.lock().clone()
    }

    #[track_caller]
    pub(crate) fn last(&self) -> Arc<Seen> {
        self.requests().pop().expect("nothing has reached the origin")
    }

    /// Waits for a request with this path and query, and returns the latest.
    #[track_caller]
    pub(crate) fn request(&self, target: &str) -> Arc<Seen> {
        wait_for(&format!("{target} reaches the origin"), || {
            self.requests().into_iter().rfind(|seen| seen.target == target)
        })
    }

    /// Sends `text` on every open `sse` stream, and releases every `stall`. Empty text ends them.
    pub(crate) fn push(&self, text: &str) {
        let _ = self.shared.events.send(Bytes::copy_from_slice(text.as_bytes()));
    }

    fn new(url: String) -> Self {
        let shared = Shared {
            seen: Mutex::default(),
            connections: AtomicUsize::new(0),
            events: broadcast::Sender::new(64),
            stopped: CancellationToken::new(),
        };
        Self { url, shared: Arc::new(shared) }
    }

    fn on_tcp(scheme: &str, tls: Option<tokio_rustls::TlsAcceptor>) -> Self {
        let listener = block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let origin = Self::new(format!("{scheme}://{}", listener.local_addr().unwrap()));
        let shared = Arc::clone(&origin.shared);
        origin.shared.spawn(async move {
            while let Ok((tcp, _)) = listener.accept().await {
                let _ = tcp.set_nodelay(true);
                match &tls {
                    None => shared.serve(tcp),
                    Some(tls) => drop(tls.accept(tcp).await.map(|tls| shared.serve(tls))),
                }
            }
        });
        origin
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        self.shared.stopped.cancel();
    }
}

impl Seen {
    /// The value of a header, which must not be repeated.
    #[track_caller]
    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        assert!(self.headers.get_all(name).iter().count() <= 1, "{name} is repeated: {self:?}");
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    /// As much as has come.
    pub(crate) fn body(&self) -> Vec<u8> {
        self.body.lock().clone()
    }

    pub(crate) fn body_is_whole(&self) -> bool {
        self.body_is_whole.load(Ordering::SeqCst)
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.ended.load(Ordering::SeqCst)
    }

    #[track_caller]
    pub(crate) fn wait_ended(&self) {
        wait_until("the request ends at the origin", || self.has_ended());
    }

    /// Waits until a `flood` has stopped moving. It must not have been taken whole.
    #[track_caller]
    pub(crate) fn wait_blocked(&self) {
        let (mut last, mut still) = (0, 0);
        wait_until("the flood is held back", || {
            let sent = self.flooded.load(Ordering::SeqCst);
            still = if std::mem::replace(&mut last, sent) == sent { still + 1 } else { 0 };
            sent > 0 && still >= 20
        });
        assert!(last < FLOOD_BYTES / 2, "{last} bytes were taken for a client that reads none");
    }
}

impl Shared {
    fn spawn(&self, work: impl Future<Output: Send> + Send + 'static) {
        RUNTIME.spawn(self.stopped.clone().run_until_cancelled_owned(work));
    }

    fn serve(self: &Arc<Self>, socket: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) {
        let (shared, number) = (Arc::clone(self), self.connections.fetch_add(1, Ordering::SeqCst));
        let service =
            hyper::service::service_fn(move |request| Arc::clone(&shared).answer(number, request));
        let connection = http1::Builder::new().serve_connection(TokioIo::new(socket), service);
        self.spawn(connection.with_upgrades());
    }

    async fn answer(
        self: Arc<Self>,
        connection: usize,
        request: Request<Incoming>,
    ) -> hyper::Result<Response<Body>> {
        // Subscribed first, so that a test that has seen the request can push to it.
        let mut events = self.events.subscribe();
        let seen = Arc::new(Seen {
            method: request.method().clone(),
            target: request.uri().to_string(),
            headers: request.headers().clone(),
            connection,
            body: Mutex::default(),
            body_is_whole: AtomicBool::new(false),
            flooded: AtomicUsize::new(0),
            ended: AtomicBool::new(false),
        });
        self.seen.lock().push(Arc::clone(&seen));
        let working = Working(Arc::clone(&seen));
        let mut response = match seen.header("act-as").or(request.uri().path().rsplit('/').next()) {
            Some("sse") => working.read(request).await.map(|_| working.stream(events))?,
            Some("flood") => working.flood(),
            Some("ws") => self.tunnel(working, request),
            segment => {
                if segment == Some("stall") {
                    let _ = events.recv().await;
                }
                Response::new(working.read(request).await?.into())
            }
        };
        for (name, value) in &seen.headers {
            if name == "reply-status" {
                *response.status_mut() = value.as_bytes().try_into().unwrap();
            } else if let Some(name) = name.as_str().strip_prefix("reply-") {
                response.headers_mut().append(name.parse::<HeaderName>().unwrap(), value.clone());
            }
        }
        Ok(response)
    }

    fn tunnel(&self, working: Working, request: Request<Incoming>) -> Response<Body> {
        self.spawn(async move {
            if let Ok(socket) = hyper::upgrade::on(request).await {
                let (mut reader, mut writer) = tokio::io::split(TokioIo::new(socket));
                let _ = tokio::io::copy(&mut reader, &mut writer).await;
            }
            drop(working);
        });
        let head = Response::builder().status(101).header("connection", "upgrade");
        head.header("upgrade", "websocket").body(Body::empty()).unwrap()
    }
}

impl Working {
    async fn read(&self, mut request: Request<Incoming>) -> hyper::Result<Vec<u8>> {
        while let Some(frame) = request.body_mut().frame().await {
            self.0.body.lock().extend_from_slice(&frame?.into_data().unwrap_or_default());
        }
        self.0.body_is_whole.store(true, Ordering::SeqCst);
        Ok(self.0.body())
    }

    fn stream(self, events: broadcast::Receiver<Bytes>) -> Response<Body> {
        let events = stream::unfold((self, events), async |(working, mut events)| {
            let event = events.recv().await.ok().filter(|event| !event.is_empty())?;
            Some((hyper::Result::Ok(event), (working, events)))
        });
        let head = Response::builder().header("content-type", "text/event-stream");
        head.body(Body::from_stream(events)).unwrap()
    }

    fn flood(self) -> Response<Body> {
        let pieces = stream::iter(0..FLOOD_BYTES / FLOOD_PIECE.len()).map(move |_| {
            let Self(seen) = &self;
            seen.flooded.fetch_add(FLOOD_PIECE.len(), Ordering::SeqCst);
            hyper::Result::Ok(FLOOD_PIECE.as_slice())
        });
        Response::new(Body::from_stream(pieces))
    }
}

impl Drop for Working {
    fn drop(&mut self) {
        self.0.ended.store(true, Ordering::SeqCst);
    }
}
