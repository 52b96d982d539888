//! The client's socket, as hyper borrows it.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf as _, Bytes};

use tokio::io::{
    AsyncBufRead, AsyncRead, AsyncReadExt as _, AsyncWrite, AsyncWriteExt as _, ReadBuf,
};

use tokio_rustls::server::TlsStream;

use super::Connection;
use crate::net::wire::Wire;

/// Closing with unread data resets the connection, and the client may lose the response that
/// tells it why. So what it is still sending is read and dropped, within these bounds.
const LINGER_TIME: Duration = Duration::from_secs(2);
const LINGER_BYTES: u64 = 16 << 20;

pub(super) struct ClientSocket {
    pub(super) tls: Box<TlsStream<Wire>>,
    /// Read from `tls` earlier, and not yet consumed.
    pub(super) unread: Bytes,
    /// Closed between requests, so there is nothing to wait for.
    pub(super) was_idle: bool,
    /// What an HTTP/2 client has sent since our side was shut.
    discarded: Option<u64>,
    connection: Rc<Connection>,
}

impl ClientSocket {
    pub(super) fn new(tls: Box<TlsStream<Wire>>, connection: Rc<Connection>) -> Self {
        Self { tls, unread: Bytes::new(), was_idle: false, discarded: None, connection }
    }

    /// For data that has been accepted and is still on its way here.
    pub(super) fn note_unflushed(&self) {
        self.connection.flushed.set(false);
    }

    /// Ready with `true` when there is something new to read, and `false` at the end.
    pub(super) fn poll_readable(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        Pin::new(&mut *self.tls)
            .poll_fill_buf(cx)
            .map(|read| read.is_ok_and(|data| !data.is_empty()))
    }

    /// The supervisor bounds the wait for a slow client to take the last of its response.
    pub(super) async fn close(mut self) {
        if self.tls.shutdown().await.is_ok() && !self.was_idle {
            let mut rest = self.tls.get_mut().0.take(LINGER_BYTES);
            let _ = tokio::time::timeout(
                LINGER_TIME,
                tokio::io::copy(&mut rest, &mut tokio::io::sink()),
            )
            .await;
        }
    }
}

impl AsyncRead for ClientSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            return Pin::new(&mut *self.tls).poll_read(cx, buffer);
        }
        let length = self.unread.len().min(buffer.remaining());
        buffer.put_slice(&self.unread[..length]);
        self.unread.advance(length);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for ClientSocket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(data)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.note_unflushed();
        let written = ready!(Pin::new(&mut *self.tls).poll_write_vectored(cx, data))?;
        self.connection.backlog.update(|held| held.saturating_sub(written));
        Poll::Ready(Ok(written))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.connection.flushed.get() {
            ready!(Pin::new(&mut *self.tls).poll_flush(cx))?;
            self.connection.flushed.set(true);
        }
        Poll::Ready(Ok(()))
    }

    /// HTTP/1 gets the socket back from hyper, to park it or to call [`Self::close`].
    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.connection.is_multiplexed {
            return self.poll_flush(cx);
        }
        if self.discarded.is_none() {
            ready!(Pin::new(&mut *self.tls).poll_shutdown(cx))?;
            // That makes the supervisor bound the wait below.
            self.connection.retire();
        }
        // A client that is still reading sends window updates, which a closed socket would reset.
        let this = self.get_mut();
        let discarded = this.discarded.get_or_insert(0);
        let mut scrap = [0; 4096];
        while *discarded < LINGER_BYTES {
            let mut read = ReadBuf::new(&mut scrap);
            ready!(Pin::new(this.tls.get_mut().0).poll_read(cx, &mut read))?;
            if read.filled().is_empty() {
                break;
            }
            *discarded += read.filled().len() as u64;
        }
        Poll::Ready(Ok(()))
    }
}
