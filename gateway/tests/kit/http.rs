//! Requests and responses, over HTTP/1.1 or HTTP/2.

use std::io;

use axum::body::Body;
use bytes::Bytes;
use http::{HeaderMap, HeaderName, Method, Request, Response, header};
use http_body_util::BodyExt as _;
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::HandshakeKind;
use serde_json::Value;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio_rustls::client::TlsStream;

use super::{RUNTIME, block_on, wait_until};

/// A request that has not been sent.
pub(crate) struct Call(Request<Body>);

/// The sending end of a request body. Dropping it ends the body.
pub(crate) struct Upload(mpsc::UnboundedSender<Bytes>);

/// It stays open until it and its streams are dropped.
pub(crate) struct Connection {
    pub(crate) resumed: bool,
    sender: Sender,
    authority: String,
    driver: JoinHandle<hyper::Result<()>>,
}

enum Sender {
    Http1(http1::SendRequest<Body>),
    Http2(http2::SendRequest<Body>),
}

/// A whole response.
#[derive(Debug)]
pub(crate) struct Reply {
    pub(crate) status: u16,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Bytes,
}

/// A response whose body is read piece by piece.
pub(crate) struct Stream {
    pub(crate) head: Reply,
    body: Incoming,
}

pub(crate) fn get(path: &str) -> Call {
    Call(Request::get(path).body(Body::empty()).unwrap())
}

pub(crate) fn post(path: &str, body: impl Into<Bytes>) -> Call {
    Call(Request::post(path).body(Body::from(body.into())).unwrap())
}

impl Call {
    pub(crate) fn method(mut self, method: Method) -> Self {
        *self.0.method_mut() = method;
        self
    }

    pub(crate) fn header(mut self, name: &str, value: &str) -> Self {
        self.0.headers_mut().append(name.parse::<HeaderName>().unwrap(), value.parse().unwrap());
        self
    }

    /// A POST whose body is sent as the test goes.
    pub(crate) fn upload(path: &str) -> (Self, Upload) {
        let (sender, mut pieces) = mpsc::unbounded_channel();
        let pieces = futures_util::stream::poll_fn(move |cx| {
            pieces.poll_recv(cx).map(|piece| piece.map(Ok::<Bytes, io::Error>))
        });
        (Self(Request::post(path).body(Body::from_stream(pieces)).unwrap()), Upload(sender))
    }
}

impl Upload {
    /// What is sent after the request has failed goes nowhere.
    pub(crate) fn send(&self, piece: impl Into<Bytes>) {
        let _ = self.0.send(piece.into());
    }
}

impl Connection {
    pub(super) async fn over(
        tls: TlsStream<tokio::net::TcpStream>,
        authority: String,
    ) -> io::Result<Self> {
        let resumed = tls.get_ref().1.handshake_kind() == Some(HandshakeKind::Resumed);
        let (sender, driver) = if tls.get_ref().1.alpn_protocol() == Some(b"h2") {
            let handshake = http2::handshake(TokioExecutor::new(), TokioIo::new(tls));
            let (sender, driver) = handshake.await.map_err(io::Error::other)?;
            (Sender::Http2(sender), tokio::spawn(driver))
        } else {
            let handshake = http1::handshake(TokioIo::new(tls));
            let (sender, driver) = handshake.await.map_err(io::Error::other)?;
            (Sender::Http1(sender), tokio::spawn(driver))
        };
        Ok(Self { resumed, sender, authority, driver })
    }

    #[track_caller]
    pub(crate) fn get(&mut self, path: &str) -> Reply {
        self.send(get(path))
    }

    #[track_caller]
    pub(crate) fn send(&mut self, call: Call) -> Reply {
        self.try_send(call).unwrap()
    }

    #[track_caller]
    pub(crate) fn try_send(&mut self, call: Call) -> hyper::Result<Reply> {
        self.begin(call)()?.finish()
    }

    /// Returns as soon as the response's head is there.
    #[track_caller]
    pub(crate) fn open(&mut self, call: Call) -> Stream {
        self.begin(call)().unwrap()
    }

    /// Starts a request, and returns a function that waits for the response's head.
    pub(crate) fn begin(&mut self, call: Call) -> impl FnOnce() -> hyper::Result<Stream> + use<> {
        let Call(mut request) = call;
        // A connection that is not ready fails the request, which is where a test looks.
        let response = match &mut self.sender {
            Sender::Http1(sender) => {
                let host = self.authority.parse().unwrap();
                request.headers_mut().entry(header::HOST).or_insert(host);
                let _ = block_on(sender.ready());
                RUNTIME.spawn(sender.send_request(request))
            }
            Sender::Http2(sender) => {
                let url = format!("https://{}{}", self.authority, request.uri());
                *request.uri_mut() = url.parse().unwrap();
                RUNTIME.spawn(sender.send_request(request))
            }
        };
        move || block_on(response).unwrap().map(Stream::new)
    }

    /// Whether it takes no further request.
    pub(crate) fn is_closed(&self) -> bool {
        self.driver.is_finished()
    }

    #[track_caller]
    pub(crate) fn wait_closed(&self) {
        wait_until("the gateway closes the connection", || self.is_closed());
    }
}

impl Reply {
    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    pub(crate) fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub(crate) fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }

    #[track_caller]
    pub(crate) fn is_ok(&self) -> &Self {
        assert_eq!(self.status, 200, "{self:?}");
        self
    }

    /// The gateway's own answer, with this status and `Drawbridge-Error`.
    #[track_caller]
    pub(crate) fn is_error(&self, status: u16, code: &str) -> &Self {
        let answered = (self.status, self.header("drawbridge-error"));
        assert_eq!(answered, (status, Some(code)), "{self:?}");
        self
    }

    #[track_caller]
    pub(crate) fn is_refused(&self, code: &str) -> &Self {
        self.is_error(403, code)
    }
}

impl Stream {
    fn new(response: Response<Incoming>) -> Self {
        let (head, body) = response.into_parts();
        let (status, headers) = (head.status.as_u16(), head.headers);
        Self { head: Reply { status, headers, body: Bytes::new() }, body }
    }

    /// Takes one piece, if the stream has not ended or been cut.
    pub(crate) fn has_more(&mut self) -> bool {
        matches!(block_on(self.body.frame()), Some(Ok(_)))
    }

    /// Reads until `end` has come, and returns all that was read.
    #[track_caller]
    pub(crate) fn read_through(&mut self, end: &str) -> String {
        let mut text = String::new();
        while !text.contains(end) {
            let frame = block_on(self.body.frame()).expect("the stream has ended").unwrap();
            text += &String::from_utf8_lossy(&frame.into_data().unwrap_or_default());
        }
        text
    }

    #[track_caller]
    pub(crate) fn finish(self) -> hyper::Result<Reply> {
        Ok(Reply { body: block_on(self.body.collect())?.to_bytes(), ..self.head })
    }

    /// The stream must end with an error, so that no client takes it for whole.
    #[track_caller]
    #[expect(clippy::wrong_self_convention, reason = "it is an assertion, and reads to the end")]
    pub(crate) fn is_cut(self) {
        assert!(self.finish().is_err(), "the stream ended in good order");
    }
}
