//! A request's body on its way through. Each frame is passed on as it comes, and none is read
//! before the origin has taken the last.

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body_util::BodyExt as _;
use hyper::body::{Body, Frame, SizeHint};
use tokio::time::{Instant, Sleep};

use super::Refusal;
use super::message::{self, Message};
use crate::code::Code;
use crate::net::budget::Resource;
use crate::net::{Broken, Exchange, Incoming, Polled, Upload};

pub(crate) struct RequestBody {
    /// `None` once it has ended.
    incoming: Option<Incoming>,
    /// The whole body, once it has been read.
    buffered: Bytes,
    received: u64,
    /// Whether nobody else reads the body, so that the log learns of it only here.
    pub(crate) labels_log: bool,
    tee: Option<Box<Tee>>,
    pause: Option<Pin<Box<Sleep>>>,
    exchange: Rc<Exchange>,
}

/// A copy of a body that streams past, for someone who must learn of its messages.
struct Tee {
    text: Vec<u8>,
    listener: Listener,
}

type Listener = Box<dyn FnOnce(Option<&[Message<'_>]>)>;

impl RequestBody {
    pub(crate) fn new(incoming: Incoming, exchange: &Rc<Exchange>) -> Self {
        let mut body = Self::whole(Bytes::new(), exchange);
        body.incoming = Some(incoming).filter(|body| !body.is_end_stream());
        if body.incoming.is_some() {
            exchange.upload.set(Upload::Arriving);
        }
        body
    }

    pub(crate) fn whole(buffered: Bytes, exchange: &Rc<Exchange>) -> Self {
        Self {
            incoming: None,
            buffered,
            received: 0,
            labels_log: false,
            tee: None,
            pause: None,
            exchange: Rc::clone(exchange),
        }
    }

    /// Reads the whole body into memory, up to `limit`. It can still be sent on afterwards.
    pub(crate) async fn buffer(&mut self, limit: usize) -> Result<Bytes, Refusal> {
        if self.incoming.is_some() {
            self.buffered = self.read(limit).await?;
        }
        Ok(self.buffered.clone())
    }

    /// Tells `listener` of the body's messages before the origin has the last byte. It gets
    /// `None` for a body that cannot be read, or is too large to hold.
    pub(crate) fn listen(&mut self, listener: impl FnOnce(Option<&[Message<'_>]>) + 'static) {
        if self.incoming.is_none() {
            tell(listener, &self.buffered);
        } else {
            self.tee = Some(Box::new(Tee { text: Vec::new(), listener: Box::new(listener) }));
        }
    }

    pub(crate) async fn discard(&mut self, limit: u64) {
        while self.received < limit && matches!(self.frame().await, Some(Ok(_))) {}
    }

    async fn read(&mut self, limit: usize) -> Result<Bytes, Refusal> {
        if self.size_hint().lower() > limit as u64 {
            return Err(fault(Code::BodyTooLarge));
        }
        let (mut whole, exchange) = (Vec::new(), Rc::clone(&self.exchange));
        // Taken first, so that a body past the agent's budget is refused before it is sent.
        let mut taken = usize::try_from(self.size_hint().lower()).unwrap_or(limit);
        exchange.take(Resource::BufferedBytes, taken)?;
        while let Some(frame) = self.frame().await {
            let frame = frame.map_err(|Broken| match self.exchange.upload.get() {
                Upload::Failed(code) => fault(code),
                Upload::Arriving | Upload::Complete => fault(Code::BadRequest),
            })?;
            let data = frame.into_data().unwrap_or_default();
            if whole.len() + data.len() > limit {
                return Err(fault(Code::BodyTooLarge));
            }
            if let Some(more @ 1..) = (whole.len() + data.len()).checked_sub(taken) {
                // As a vector grows, so that the budget counts what is allocated.
                let more = more.max(taken).min(limit - taken);
                exchange.take(Resource::BufferedBytes, more)?;
                taken += more;
            }
            if whole.is_empty() && self.is_end_stream() {
                return Ok(data);
            }
            whole.reserve_exact(taken - whole.len());
            whole.extend_from_slice(&data);
        }
        Ok(whole.into())
    }

    fn fail(&mut self, code: Code) -> Polled {
        self.exchange.upload.set(Upload::Failed(code));
        Poll::Ready(Some(Err(Broken)))
    }

    fn finish(&mut self) {
        self.incoming = None;
        self.exchange.upload.set(Upload::Complete);
        if let Some(tee) = self.tee.take() {
            tell(tee.listener, &tee.text);
            self.exchange.give_back(Resource::BufferedBytes, tee.text.len());
        }
    }

    fn copy(&mut self, data: &[u8]) {
        let Some(tee) = &mut self.tee else { return };
        if self.received <= self.exchange.config.limits.inspected_body_size.0
            && self.exchange.take(Resource::BufferedBytes, data.len()).is_ok()
        {
            tee.text.extend_from_slice(data);
        } else {
            self.exchange.give_back(Resource::BufferedBytes, tee.text.len());
            if let Some(tee) = self.tee.take() {
                (tee.listener)(None);
            }
        }
    }
}

impl Drop for RequestBody {
    fn drop(&mut self) {
        if let Some(unsent) = self.incoming.take() {
            self.exchange.unsent.set(Some(Box::new(unsent)));
        }
    }
}

fn tell(listener: impl FnOnce(Option<&[Message<'_>]>), body: &[u8]) {
    let messages = message::skim(body);
    listener((body.is_empty() || !messages.is_empty()).then_some(&messages));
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

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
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
                } else if is_last && this.labels_log {
                    this.exchange.record.borrow_mut().label = message::label(&message::skim(&data));
                }
                this.copy(&data);
                if is_last {
                    this.finish();
                }
                Poll::Ready(Some(Ok(Frame::data(data))))
            }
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
