//! An HTTP/1.1 connection to an origin. It has no task of its own: the request that uses it
//! drives it, so dropping that request closes the socket there and then.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use http::{Request, Response};
use hyper::body::{Body, Frame, Incoming, SizeHint};
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;

use super::{Origin, Pool};
use crate::net::gate::Gate;
use crate::net::wire::{Handle, Outbox};
use crate::net::{Broken, Descriptor, Exchange, OriginStream, Polled};
use crate::request::body::RequestBody;

/// Bounds an origin's response head, and what is read ahead of a slow client.
const BUFFER_BYTES: usize = 128 << 10;

pub(super) struct Link {
    sender: SendRequest<RequestBody>,
    driver: Driver,
    gate: Gate,
    wire: Handle,
}

enum Driver {
    Running(Box<http1::Connection<TokioIo<OriginStream>, RequestBody>>),
    /// HTTP is over. After a `101` the stream carries on, starting with these bytes.
    Finished(Option<Box<(OriginStream, Bytes)>>),
}

pub(super) enum SendError {
    /// Nothing was written, so sending it again is safe whatever the method.
    Unsent(Box<Request<RequestBody>>),
    Failed(hyper::Error),
    TimedOut,
}

/// A response body, with the link that feeds it.
pub(super) struct Download {
    body: Incoming,
    /// Gone back to the pool once the body has ended.
    link: Option<Link>,
    pool: Rc<Pool>,
    slot: usize,
    exchange: Rc<Exchange>,
}

impl Link {
    pub(super) async fn connect(
        origin: &Origin,
        descriptor: Descriptor,
        outbox: &Rc<Outbox>,
    ) -> io::Result<Self> {
        let stream = origin.server.connect(descriptor, outbox).await?;
        let wire = stream.handle();
        let handshake =
            http1::Builder::new().max_buf_size(BUFFER_BYTES).handshake(TokioIo::new(stream));
        let (sender, connection) = handshake.await.map_err(io::Error::other)?;
        Ok(Self { sender, driver: Driver::Running(Box::new(connection)), gate: Gate::new(), wire })
    }

    /// Takes in whatever has happened on the socket, such as the origin closing it.
    pub(super) fn is_idle(&mut self) -> bool {
        let mut nobody = Context::from_waker(Waker::noop());
        let _ = self.gate.poll_if_woken(&mut nobody, |cx| {
            self.driver.poll(cx);
            Poll::<()>::Pending
        });
        self.sender.is_ready()
    }

    pub(super) async fn send(
        &mut self,
        request: Request<RequestBody>,
        exchange: &Exchange,
    ) -> Result<Response<Incoming>, SendError> {
        self.gate.detach();
        self.wire.set_reset_on_drop(true);
        self.wire.set_guarded(exchange.is_guarded());
        exchange.origin_wire.set(self.wire.clone());
        let mut response = pin!(self.sender.try_send_request(request));
        poll_fn(|cx| {
            let answered = self.gate.poll(cx, |cx, woken| {
                if woken {
                    self.driver.poll(cx);
                }
                response.as_mut().poll(cx)
            });
            let Poll::Ready(answer) = answered else {
                return exchange.poll_overdue(cx).map(|()| Err(SendError::TimedOut));
            };
            Poll::Ready(answer.map_err(|mut error| match error.take_message() {
                Some(request) => SendError::Unsent(Box::new(request)),
                None => SendError::Failed(error.into_error()),
            }))
        })
        .await
    }

    /// The bare stream after a `101`, and what the origin has already sent on it.
    pub(super) fn into_upgraded(mut self) -> Option<(OriginStream, Bytes)> {
        self.is_idle();
        match self.driver {
            Driver::Finished(rest) => rest.map(|rest| *rest),
            Driver::Running(_) => None,
        }
    }
}

impl Driver {
    fn poll(&mut self, cx: &mut Context<'_>) {
        let Self::Running(connection) = self else { return };
        // An error reaches the request through its response or its body.
        if connection.poll_without_shutdown(cx).is_ready()
            && let Self::Running(connection) = std::mem::replace(self, Self::Finished(None))
        {
            let parts = connection.into_parts();
            *self = Self::Finished(Some(Box::new((parts.io.into_inner(), parts.read_buf))));
        }
    }
}

impl Download {
    pub(super) fn new(
        body: Incoming,
        link: Link,
        origin: &Origin,
        pool: &Rc<Pool>,
        exchange: &Rc<Exchange>,
    ) -> Self {
        let mut download = Self {
            body,
            link: Some(link),
            pool: Rc::clone(pool),
            slot: origin.slot,
            exchange: Rc::clone(exchange),
        };
        if download.body.is_end_stream() {
            download.release();
        }
        download
    }

    /// The response has ended. A link whose request has not is never used again.
    fn release(&mut self) {
        let (Some(mut link), true) = (self.link.take(), self.exchange.is_uploaded()) else {
            return;
        };
        link.wire.set_reset_on_drop(false);
        self.exchange.origin_wire.take();
        if link.is_idle() {
            link.gate.detach();
            self.pool.put(self.slot, link);
        }
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = Broken;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let this = self.get_mut();
        let Some(link) = &mut this.link else { return Poll::Ready(None) };
        let frame = ready!(link.gate.poll(cx, |cx, woken| {
            let frame = Pin::new(&mut this.body).poll_frame(cx);
            match (woken, frame.is_ready()) {
                (false, _) => {}
                // Most bodies have come whole with their head. The driver keeps its turn.
                (true, true) => cx.waker().wake_by_ref(),
                (true, false) => {
                    link.driver.poll(cx);
                    return Pin::new(&mut this.body).poll_frame(cx);
                }
            }
            frame
        }));
        if frame.as_ref().is_none_or(|frame| frame.as_ref().is_ok_and(Frame::is_trailers))
            || this.body.is_end_stream()
        {
            this.release();
        }
        Poll::Ready(frame.map(|frame| frame.map_err(|_| Broken)))
    }

    fn is_end_stream(&self) -> bool {
        self.link.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
