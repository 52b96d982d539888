//! A response's body on its way out. Each frame is passed on as it comes, and none is read before
//! the client has taken the last.

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};

use super::exchange::{Delivery, Exchange, Upload};
use crate::code::Code;

/// The cause is on the [`Exchange`]. This only tells hyper to abort, so that a cut body is never
/// taken for a whole one.
#[derive(Debug, thiserror::Error)]
#[error("the body was cut short")]
pub(crate) struct Broken;

pub(crate) type Polled = Poll<Option<Result<Frame<Bytes>, Broken>>>;

pub(crate) struct ResponseBody {
    // Dropped first: the exchange keeps a revocation waiting until the origin's socket is closed.
    source: Source,
    exchange: Rc<Exchange>,
}

pub(crate) enum Source {
    Fixed(Bytes),
    Stream(Pin<Box<dyn Body<Data = Bytes, Error = Broken>>>),
}

impl Source {
    pub(crate) fn stream(body: impl Body<Data = Bytes, Error = Broken> + 'static) -> Self {
        Self::Stream(Box::pin(body))
    }

    pub(crate) fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled {
        match self {
            Self::Fixed(bytes) if bytes.is_empty() => Poll::Ready(None),
            Self::Fixed(bytes) => Poll::Ready(Some(Ok(Frame::data(next_piece(bytes))))),
            Self::Stream(body) => body.as_mut().poll_frame(cx),
        }
    }

    pub(crate) fn is_finished(&self) -> bool {
        match self {
            Self::Fixed(bytes) => bytes.is_empty(),
            Self::Stream(body) => body.is_end_stream(),
        }
    }

    pub(crate) fn size_hint(&self) -> SizeHint {
        match self {
            Self::Fixed(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Stream(body) => body.size_hint(),
        }
    }
}

/// A large body leaves in copied pieces. Given whole, it would stay in a slow client's buffers after
/// its exchange has ended, where no budget counts it and no revocation reaches it.
pub(crate) fn next_piece(body: &mut Bytes) -> Bytes {
    const PIECE_BYTES: usize = 64 << 10;
    if body.len() <= PIECE_BYTES {
        return std::mem::take(body);
    }
    let piece = Bytes::copy_from_slice(&body.split_to(PIECE_BYTES));
    if body.len() <= PIECE_BYTES {
        *body = Bytes::copy_from_slice(body);
    }
    piece
}

impl ResponseBody {
    pub(crate) fn new(source: Source, exchange: Rc<Exchange>) -> Self {
        exchange.delivery.set(Delivery::after_frame(source.is_finished()));
        Self { source, exchange }
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = Broken;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let Self { source, exchange } = self.get_mut();
        if exchange.delivery.get() == Delivery::Broken {
            return Poll::Ready(Some(Err(Broken)));
        }
        exchange.delivery.set(Delivery::AwaitsUpstream);
        let frame = ready!(source.poll_frame(cx));
        match &frame {
            Some(Ok(frame)) => {
                let length = frame.data_ref().map_or(0, Bytes::len);
                exchange.bytes_sent.update(|sent| sent + length as u64);
                exchange.connection.backlog.update(|held| held.saturating_add(length));
                let is_last = frame.is_trailers() || source.is_finished();
                exchange.delivery.set(Delivery::after_frame(is_last));
            }
            Some(Err(Broken)) => {
                exchange.blame(match exchange.upload.get() {
                    Upload::Failed(code) => code.name(),
                    Upload::Arriving | Upload::Complete => Code::OriginFailed.name(),
                });
                // hyper drops what it has buffered at an error, so it is given a turn to send that.
                exchange.delivery.set(Delivery::Broken);
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            None => exchange.delivery.set(Delivery::Complete),
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.source.is_finished()
    }

    fn size_hint(&self) -> SizeHint {
        self.source.size_hint()
    }
}
