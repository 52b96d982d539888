//! Bytes on a socket, for what an HTTP library would not do, on either side of the gateway.

use std::io::{self, BufRead as _, BufReader, ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};

use http::{HeaderMap, HeaderName};
use rustls::{ClientConnection, StreamOwned};

use super::{PATIENCE, Reply, wait_for, wait_until};

pub(crate) struct Raw<S = StreamOwned<ClientConnection, TcpStream>>(BufReader<S>);

/// An origin whose every byte the test writes.
pub(crate) struct RawOrigin {
    pub(crate) url: String,
    listener: TcpListener,
}

impl<S: Read + Write> Raw<S> {
    pub(crate) fn new(socket: S) -> Self {
        Self(BufReader::new(socket))
    }

    pub(crate) fn socket(&mut self) -> &mut S {
        self.0.get_mut()
    }

    #[track_caller]
    pub(crate) fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.try_send(bytes).unwrap();
    }

    pub(crate) fn try_send(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.socket().write_all(bytes.as_ref())?;
        self.socket().flush()
    }

    /// Sends an HTTP/1.1 head. `line` is like `GET /path`.
    #[track_caller]
    pub(crate) fn request(&mut self, line: &str, headers: &[&str]) {
        let lines = [&["Host: localhost"], headers].concat().join("\r\n");
        self.send(format!("{line} HTTP/1.1\r\n{lines}\r\n\r\n"));
    }

    /// Asks for a WebSocket, and returns the answer.
    #[track_caller]
    pub(crate) fn upgrade(&mut self, path: &str) -> Reply {
        self.request(&format!("GET {path}"), &["Connection: Upgrade", "Upgrade: websocket"]);
        self.reply()
    }

    /// The head of a request or a response, without its blank line.
    #[track_caller]
    pub(crate) fn head(&mut self) -> String {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            assert_ne!(self.0.read_line(&mut head).unwrap(), 0, "closed after {head:?}");
        }
        head.trim_end().to_owned()
    }

    /// A response. Its body is read only if it has a `Content-Length`.
    #[track_caller]
    pub(crate) fn reply(&mut self) -> Reply {
        let head = self.head();
        let status = head.split(' ').nth(1).unwrap().parse().unwrap();
        let fields = head.lines().skip(1).map(|line| line.split_once(':').unwrap());
        let headers: HeaderMap = fields
            .map(|(name, value)| {
                (name.parse::<HeaderName>().unwrap(), value.trim().parse().unwrap())
            })
            .collect();
        let length = headers.get("content-length").map(|length| length.to_str().unwrap());
        let body = self.take(length.map_or(0, |length| length.parse().unwrap())).into();
        Reply { status, headers, body }
    }

    #[track_caller]
    pub(crate) fn take(&mut self, length: usize) -> Vec<u8> {
        self.try_take(length).expect("the connection has ended")
    }

    /// `None` if the peer closes or resets the connection first.
    #[track_caller]
    pub(crate) fn try_take(&mut self, length: usize) -> Option<Vec<u8>> {
        let mut bytes = vec![0; length];
        let outcome = self.0.read_exact(&mut bytes).map_err(|error| error.kind());
        assert_ne!(outcome, Err(ErrorKind::WouldBlock), "gave up waiting for the peer");
        outcome.ok().map(|()| bytes)
    }

    /// Reads until the peer closes or resets the connection, and returns what came.
    #[track_caller]
    pub(crate) fn rest(&mut self) -> String {
        let mut bytes = Vec::new();
        let ending = self.0.read_to_end(&mut bytes).map_err(|error| error.kind());
        assert_ne!(ending, Err(ErrorKind::WouldBlock), "the connection is still open");
        String::from_utf8_lossy(&bytes).into_owned()
    }
}

impl Raw {
    pub(crate) fn tls(&self) -> &ClientConnection {
        &self.0.get_ref().conn
    }

    /// Waits for a reset without reading anything.
    #[track_caller]
    pub(crate) fn wait_reset(&self) {
        wait_until("the connection is reset", || self.0.get_ref().sock.peer_addr().is_err());
    }
}

impl RawOrigin {
    pub(crate) fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        Self { url: format!("http://{}", listener.local_addr().unwrap()), listener }
    }

    #[track_caller]
    pub(crate) fn accept(&self) -> Raw<TcpStream> {
        wait_for("the gateway connects", || self.try_accept())
    }

    /// Passes over the connections that `status` opens to see whether the origin is up.
    pub(crate) fn accept_request(&self) -> Raw<TcpStream> {
        wait_for("the gateway sends a request", || {
            let mut socket = self.try_accept()?;
            let is_probe = socket.0.fill_buf().unwrap().is_empty();
            (!is_probe).then_some(socket)
        })
    }

    pub(crate) fn try_accept(&self) -> Option<Raw<TcpStream>> {
        let (tcp, _) = self.listener.accept().ok()?;
        tcp.set_nonblocking(false).unwrap();
        tcp.set_nodelay(true).unwrap();
        tcp.set_read_timeout(Some(PATIENCE)).unwrap();
        Some(Raw::new(tcp))
    }
}
