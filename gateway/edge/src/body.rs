//! Bodies on their way through. Each frame is passed on as it comes, and none is read before
//! the other side has taken the last.

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::{Bytes, BytesMut};
use http_body_util::BodyExt as _;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use tokio::time::{Instant, Sleep};

use crate::exchange::Exchange;
use crate::mcp::{Label, ListFilter};
use crate::origin::Download;
use crate::refusal::{Code, Refusal};
use crate::sse::KeepAlive;

/// The cause is on the [`Exchange`]. This only tells hyper to abort, so that a cut body is never
/// taken for a whole one.
#[derive(Debug, thiserror::Error)]
#[error("the body was cut short")]
pub(crate) struct Broken;

pub(crate) struct RequestBody {
    /// `None` once it has ended.
    incoming: Option<Incoming>,
    /// The whole body, once it has been read.
    buffered: Bytes,
    received: u64,
    pause: Option<Pin<Box<Sleep>>>,
    exchange: Rc<Exchange>,
}

pub(crate) struct ResponseBody {
    // Dropped first: the exchange keeps a revocation waiting until the origin's socket is closed.
    source: Source,
    keep_alive: Option<Box<KeepAlive>>,
    is_broken: bool,
    exchange: Rc<Exchange>,
}

pub(crate) enum Source {
    Fixed(Bytes),
    Origin(Download),
    Filtered(Box<ListFilter>),
}

impl RequestBody {
    pub(crate) fn new(incoming: Incoming, exchange: &Rc<Exchange>) -> Self {
        let mut body = Self::whole(Bytes::new(), exchange);
        body.incoming = Some(incoming).filter(|body| !body.is_end_stream());
        exchange.request_complete.set(body.incoming.is_none());
        body
    }

    pub(crate) fn whole(buffered: Bytes, exchange: &Rc<Exchange>) -> Self {
        exchange.request_complete.set(true);
        Self { incoming: None, buffered, received: 0, pause: None, exchange: Rc::clone(exchange) }
    }

    /// Reads the whole body into memory, up to `limit`. It can still be sent on afterwards.
    pub(crate) async fn buffer(&mut self, limit: usize) -> Result<Bytes, Refusal> {
        if self.incoming.is_some() {
            self.buffered = self.read(limit).await?;
        }
        Ok(self.buffered.clone())
    }

    pub(crate) async fn discard(&mut self, limit: u64) {
        while self.received < limit && matches!(self.frame().await, Some(Ok(_))) {}
    }

    async fn read(&mut self, limit: usize) -> Result<Bytes, Refusal> {
        if self.size_hint().lower() > limit as u64 {
            return Err(fault(Code::BodyTooLarge));
        }
        let mut whole = BytesMut::new();
        while let Some(frame) = self.frame().await {
            let frame = frame.map_err(|Broken| {
                fault(self.exchange.body_fault.get().unwrap_or(Code::BadRequest))
            })?;
            let data = frame.into_data().unwrap_or_default();
            if whole.len() + data.len() > limit {
                return Err(fault(Code::BodyTooLarge));
            }
            self.exchange.buffered.update(|held| held + data.len());
            if whole.is_empty() && self.is_end_stream() {
                return Ok(data);
            }
            whole.extend_from_slice(&data);
        }
        Ok(whole.freeze())
    }

    fn fail(&mut self, code: Code) -> Poll<Option<Result<Frame<Bytes>, Broken>>> {
        self.exchange.body_fault.set(Some(code));
        Poll::Ready(Some(Err(Broken)))
    }

    fn finish(&mut self) {
        self.incoming = None;
        self.exchange.request_complete.set(true);
    }
}

/// The answer to a request whose body failed with `code`.
pub(crate) fn fault(code: Code) -> Refusal {
    let message = match code {
        Code::BodyTooLarge => "the request body is larger than the gateway's limit",
        Code::BodyTimeout => "the request body stalled",
        _ => "the request body is malformed or cut short",
    };
    Refusal::new(code, message)
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = Broken;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Broken>>> {
        let this = self.get_mut();
        let Some(incoming) = &mut this.incoming else {
            let whole = Some(std::mem::take(&mut this.buffered)).filter(|whole| !whole.is_empty());
            return Poll::Ready(whole.map(|whole| Ok(Frame::data(whole))));
        };
        let limits = &this.exchange.config.limits;
        let Poll::Ready(frame) = Pin::new(&mut *incoming).poll_frame(cx) else {
            let pause = this.pause.get_or_insert_with(|| {
                Box::pin(tokio::time::sleep(limits.body_timeout.duration()))
            });
            ready!(pause.as_mut().poll(cx));
            return this.fail(Code::BodyTimeout);
        };
        this.pause = None;
        match frame.map(|frame| frame.map(Frame::into_data)) {
            Some(Ok(Ok(data))) => {
                this.received += data.len() as u64;
                if this.received > limits.body_size.0 {
                    return this.fail(Code::BodyTooLarge);
                }
                let is_last = incoming.is_end_stream() || incoming.size_hint().exact() == Some(0);
                if this.received > data.len() as u64 {
                    this.exchange.progressed.set(Instant::now());
                } else if is_last && this.exchange.is_opaque.get() {
                    this.exchange.label.replace(Label::glimpse(&data));
                }
                if is_last {
                    this.finish();
                }
                Poll::Ready(Some(Ok(Frame::data(data))))
            }
            // Trailers are dropped: some origins merge them into the headers that we vouch for.
            Some(Ok(Err(_))) | None => {
                this.finish();
                Poll::Ready(None)
            }
            Some(Err(_)) => this.fail(Code::BadRequest),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.incoming.is_none() && self.buffered.is_empty()
    }

    fn size_hint(&self) -> SizeHint {
        self.incoming
            .as_ref()
            .map_or_else(|| SizeHint::with_exact(self.buffered.len() as u64), Body::size_hint)
    }
}

impl Source {
    pub(crate) fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Broken>>> {
        match self {
            Self::Fixed(bytes) if bytes.is_empty() => Poll::Ready(None),
            Self::Fixed(bytes) => Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes))))),
            Self::Origin(download) => download.poll_frame(cx),
            Self::Filtered(filter) => filter.poll_frame(cx),
        }
    }
}

impl ResponseBody {
    pub(crate) fn new(
        source: Source,
        keep_alive: Option<KeepAlive>,
        exchange: Rc<Exchange>,
    ) -> Self {
        let body =
            Self { source, keep_alive: keep_alive.map(Box::new), is_broken: false, exchange };
        body.exchange.response_complete.set(body.is_end_stream());
        body.exchange.awaits_client.set(!body.is_end_stream());
        body
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = Broken;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Broken>>> {
        let this = self.get_mut();
        if this.is_broken {
            return Poll::Ready(Some(Err(Broken)));
        }
        let polled = this.source.poll_frame(cx);
        this.exchange.awaits_client.set(polled.is_ready());
        let frame = match (polled, &mut this.keep_alive) {
            (Poll::Ready(frame), _) => frame,
            (Poll::Pending, Some(keep_alive)) => {
                Some(Ok(Frame::data(ready!(keep_alive.poll_comment(cx)))))
            }
            (Poll::Pending, None) => return Poll::Pending,
        };
        let exchange = &this.exchange;
        match &frame {
            Some(Ok(frame)) => {
                let data = frame.data_ref().map_or(&[][..], |data| data);
                exchange.bytes_sent.set(exchange.bytes_sent.get() + data.len() as u64);
                exchange.connection.backlog.update(|held| held.saturating_add(data.len()));
                exchange.response_complete.set(frame.is_trailers() || this.is_end_stream());
                if let Some(keep_alive) = &mut this.keep_alive {
                    keep_alive.passed(data);
                }
            }
            Some(Err(Broken)) => {
                exchange.blame(exchange.body_fault.get().unwrap_or(Code::OriginFailed).name());
                // hyper drops what it has buffered at an error, so it is given a turn to send that.
                this.is_broken = true;
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            None => exchange.response_complete.set(true),
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        match &self.source {
            Source::Fixed(bytes) => bytes.is_empty(),
            Source::Origin(download) => download.is_finished(),
            Source::Filtered(filter) => filter.is_finished(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.source {
            Source::Fixed(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Source::Origin(download) => download.size_hint(),
            Source::Filtered(_) => SizeHint::default(),
        }
    }
}
