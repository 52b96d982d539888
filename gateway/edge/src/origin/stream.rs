//! A socket to an origin.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use rustls_pki_types::ServerName;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::{Origin, OriginAddress};
use crate::server::{Descriptor, keep_alive};
use crate::wire::{Handle, Outbox, Socket, Wire};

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
    pub(super) async fn connect(
        origin: &Origin,
        descriptor: Descriptor,
        outbox: &Rc<Outbox>,
    ) -> io::Result<Self> {
        let authority = match &origin.address {
            OriginAddress::Http(authority) | OriginAddress::Https(authority) => authority,
            OriginAddress::Unix(path) => {
                return Ok(Self::Plain(Wire::new(
                    Socket::Unix(UnixStream::connect(path).await?),
                    descriptor,
                    outbox,
                )));
            }
        };
        let host = authority.host().trim_matches(['[', ']']);
        let port = authority.port_u16().unwrap_or(if origin.tls.is_some() { 443 } else { 80 });
        let tcp = TcpStream::connect((host, port)).await?;
        tcp.set_nodelay(true)?;
        keep_alive(&SockRef::from(&tcp))?;
        let wire = Wire::new(Socket::Tcp(tcp), descriptor, outbox);
        let Some(connector) = origin.tls.clone().map(TlsConnector::from) else {
            return Ok(Self::Plain(wire));
        };
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        Ok(Self::Tls(Box::new(connector.connect(name, wire).await?)))
    }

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
