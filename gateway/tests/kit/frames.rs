//! HTTP/2 frame by frame (RFC 9113), for what an HTTP library would not do.

use std::io;

use super::{Client, Raw};

pub(crate) struct Frames(Raw);

#[derive(Debug)]
pub(crate) struct Frame {
    pub(crate) kind: u8,
    pub(crate) flags: u8,
    pub(crate) stream: u32,
    pub(crate) payload: Vec<u8>,
}

impl Frames {
    /// `window` is what the gateway may send on each stream. The connection's own is wide open.
    #[track_caller]
    pub(crate) fn open(client: &Client, window: u32) -> Self {
        const INITIAL_WINDOW_SIZE: [u8; 2] = [0, 4];
        let mut frames = Self(client.clone().http2().raw());
        frames.0.send("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");
        let settings = [&INITIAL_WINDOW_SIZE[..], &window.to_be_bytes()].concat();
        let start = [Frame::new(Frame::SETTINGS, 0, 0, settings), Frame::widen(0, 1 << 30)];
        frames.send(start).unwrap();
        frames
    }

    /// All in one write.
    pub(crate) fn send(&mut self, frames: impl IntoIterator<Item = Frame>) -> io::Result<()> {
        let mut bytes = Vec::new();
        for Frame { kind, flags, stream, payload } in frames {
            bytes.extend(&u32::try_from(payload.len()).unwrap().to_be_bytes()[1..]);
            bytes.extend([kind, flags].into_iter().chain(stream.to_be_bytes()).chain(payload));
        }
        self.0.try_send(bytes)
    }

    /// `None` once the gateway has closed or reset the connection.
    #[track_caller]
    pub(crate) fn read(&mut self) -> Option<Frame> {
        let head = self.0.try_take(9)?;
        let payload =
            self.0.try_take(u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize)?;
        let stream = u32::from_be_bytes(head[5..].try_into().unwrap());
        Some(Frame::new(head[3], head[4], stream, payload))
    }

    /// Whether the gateway is still there, after it has read all that was sent.
    #[track_caller]
    pub(crate) fn answers_ping(&mut self) -> bool {
        self.send([Frame::new(Frame::PING, 0, 0, [0; 8])]).is_ok()
            && std::iter::from_fn(|| self.read()).any(|frame| frame.kind == Frame::PING)
    }
}

impl Frame {
    pub(crate) const DATA: u8 = 0;
    pub(crate) const HEADERS: u8 = 1;
    pub(crate) const RST_STREAM: u8 = 3;
    pub(crate) const SETTINGS: u8 = 4;
    pub(crate) const PING: u8 = 6;
    pub(crate) const GOAWAY: u8 = 7;
    pub(crate) const WINDOW_UPDATE: u8 = 8;
    pub(crate) const CONTINUATION: u8 = 9;

    pub(crate) const ACK: u8 = 1;
    pub(crate) const END_STREAM: u8 = 1;
    pub(crate) const END_HEADERS: u8 = 4;

    pub(crate) fn new(kind: u8, flags: u8, stream: u32, payload: impl Into<Vec<u8>>) -> Self {
        Self { kind, flags, stream, payload: payload.into() }
    }

    /// The ids of a client's streams, in order.
    pub(crate) fn streams() -> impl Iterator<Item = u32> + Clone {
        (1..).step_by(2)
    }

    pub(crate) fn get(stream: u32, path: &str) -> Self {
        Self { flags: Self::END_HEADERS | Self::END_STREAM, ..Self::head(stream, "GET", path) }
    }

    /// The head of a request whose body is still to come.
    pub(crate) fn head(stream: u32, method: &str, path: &str) -> Self {
        let fields = [
            (":method", method),
            (":scheme", "https"),
            (":authority", "localhost"),
            (":path", path),
        ];
        let empty = Self::new(Self::HEADERS, Self::END_HEADERS, stream, []);
        fields.into_iter().fold(empty, |frame, (name, value)| frame.header(name, value))
    }

    /// As a literal that is not indexed (RFC 7541, 6.2.2). Each part has at most 126 bytes.
    pub(crate) fn header(mut self, name: &str, value: &str) -> Self {
        self.payload.push(0);
        for text in [name, value] {
            self.payload.push(u8::try_from(text.len()).unwrap());
            self.payload.extend(text.bytes());
        }
        self
    }

    pub(crate) fn cancel(stream: u32) -> Self {
        Self::new(Self::RST_STREAM, 0, stream, 8_u32.to_be_bytes())
    }

    pub(crate) fn widen(stream: u32, bytes: u32) -> Self {
        Self::new(Self::WINDOW_UPDATE, 0, stream, bytes.to_be_bytes())
    }
}
