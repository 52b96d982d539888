//! A socket to an origin.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_rustls::client::TlsStream;

use super::wire::{Handle, Wire};

pub(crate) enum OriginStream {
    Plain(Wire),
    Tls(Box<TlsStream<Wire>>),
}

macro_rules! on_stream {
    ($stream:expr, |$io:ident| $call:expr) => {
        match $stream.get_mut() {
            OriginStream::Plain(io) => {
                let $io = Pin::new(io);
                $call
            }
            OriginStream::Tls(io) => {
                let $io = Pin::new(io);
                $call
            }
        }
    };
}

impl OriginStream {
    pub(crate) fn handle(&self) -> Handle {
        match self {
            Self::Plain(wire) => wire.handle(),
            Self::Tls(tls) => tls.get_ref().0.handle(),
        }
    }
}

impl AsyncRead for OriginStream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        on_stream!(self, |io| io.poll_read(cx, buffer))
    }
}

impl AsyncWrite for OriginStream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        on_stream!(self, |io| io.poll_write(cx, data))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        on_stream!(self, |io| io.poll_write_vectored(cx, data))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        on_stream!(self, |io| io.poll_flush(cx))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        on_stream!(self, |io| io.poll_shutdown(cx))
    }
}
