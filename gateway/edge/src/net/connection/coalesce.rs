//! Joins the small HTTP/2 frames of one turn into one TLS record.
//!
//! h2 flushes after every DATA frame, and sealing a record costs more than copying a kilobyte.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::socket::ClientSocket;

/// The most that a TLS record holds.
pub(super) const RECORD_BYTES: usize = 16 << 10;

/// One handle goes to h2. The other must call [`Self::poll_send`] each time h2 has run.
#[derive(Clone)]
pub(super) struct Coalescing(Rc<RefCell<Coalesced>>);

struct Coalesced {
    socket: ClientSocket,
    frames: Vec<u8>,
}

impl Coalescing {
    pub(super) fn new(socket: ClientSocket) -> Self {
        Self(Rc::new(RefCell::new(Coalesced { socket, frames: Vec::new() })))
    }

    /// `cx` must be h2's, since the socket wakes only the last who waited to write.
    pub(super) fn poll_send(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut this = self.0.borrow_mut();
        ready!(this.poll_drain(cx))?;
        Pin::new(&mut this.socket).poll_flush(cx)
    }
}

impl Coalesced {
    fn poll_drain(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.frames.is_empty() {
            match ready!(Pin::new(&mut self.socket).poll_write(cx, &self.frames))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                sent if sent < self.frames.len() => drop(self.frames.drain(..sent)),
                // The buffer goes too, so that an idle connection holds no memory.
                _ => self.frames = Vec::new(),
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for Coalescing {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0.borrow_mut().socket).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Coalescing {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(data)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut this = self.0.borrow_mut();
        let length: usize = pieces.iter().map(|piece| piece.len()).sum();
        if this.frames.len() + length > RECORD_BYTES {
            ready!(this.poll_drain(cx))?;
        }
        if length > RECORD_BYTES {
            return Pin::new(&mut this.socket).poll_write_vectored(cx, pieces);
        }
        if this.frames.is_empty() {
            this.frames.reserve(RECORD_BYTES);
            // Or a request in this same turn could lift the fence's guard from these frames.
            this.socket.note_unflushed();
        }
        for piece in pieces {
            this.frames.extend_from_slice(piece);
        }
        Poll::Ready(Ok(length))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// Left to [`Self::poll_send`]. A slow client holds h2 up once a record is full.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_send(cx))?;
        Pin::new(&mut self.0.borrow_mut().socket).poll_shutdown(cx)
    }
}
