//! A socket to an origin.

use std::cell::Cell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use rustls_pki_types::ServerName;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::{Origin, OriginAddress};
use crate::server::{Descriptor, keep_alive};

pub(crate) struct OriginStream {
    transport: Transport,
    /// While set, dropping the stream resets it. An orderly close would go on delivering what
    /// the kernel has buffered, and an origin that is not reading would never notice.
    pub(crate) mid_exchange: Rc<Cell<bool>>,
    _descriptor: Descriptor,
}

enum Transport {
    Tcp(TcpStream),
    Tls(Box<TlsStream<TcpStream>>),
    Unix(UnixStream),
}

macro_rules! on_transport {
    ($stream:expr, |$io:ident| $call:expr) => {
        match &mut $stream.get_mut().transport {
            Transport::Tcp(io) => {
                let $io = Pin::new(io);
                $call
            }
            Transport::Tls(io) => {
                let $io = Pin::new(io);
                $call
            }
            Transport::Unix(io) => {
                let $io = Pin::new(io);
                $call
            }
        }
    };
}

impl OriginStream {
    pub(super) async fn connect(origin: &Origin, descriptor: Descriptor) -> io::Result<Self> {
        let transport = match &origin.address {
            OriginAddress::Unix(path) => Transport::Unix(UnixStream::connect(path).await?),
            OriginAddress::Http(authority) | OriginAddress::Https(authority) => {
                let host = authority.host().trim_matches(['[', ']']);
                let port =
                    authority.port_u16().unwrap_or(if origin.tls.is_some() { 443 } else { 80 });
                let tcp = TcpStream::connect((host, port)).await?;
                tcp.set_nodelay(true)?;
                keep_alive(&SockRef::from(&tcp))?;
                match origin.tls.clone().map(TlsConnector::from) {
                    Some(connector) => {
                        let name =
                            ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
                        Transport::Tls(Box::new(connector.connect(name, tcp).await?))
                    }
                    None => Transport::Tcp(tcp),
                }
            }
        };
        Ok(Self { transport, mid_exchange: Rc::default(), _descriptor: descriptor })
    }
}

impl Drop for OriginStream {
    fn drop(&mut self) {
        let tcp = match &self.transport {
            Transport::Tcp(tcp) => tcp,
            Transport::Tls(tls) => tls.get_ref().0,
            Transport::Unix(_) => return,
        };
        if self.mid_exchange.get() {
            let _ = SockRef::from(tcp).set_linger(Some(Duration::ZERO));
        }
    }
}

impl AsyncRead for OriginStream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        on_transport!(self, |io| io.poll_read(cx, buffer))
    }
}

impl AsyncWrite for OriginStream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        on_transport!(self, |io| io.poll_write(cx, data))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        on_transport!(self, |io| io.poll_write_vectored(cx, data))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        on_transport!(self, |io| io.poll_flush(cx))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        on_transport!(self, |io| io.poll_shutdown(cx))
    }
}
