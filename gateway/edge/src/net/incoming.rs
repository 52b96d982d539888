//! A request's body as it comes from the client, over either version of HTTP.

use std::cell::Cell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};

use super::{Broken, Polled};

/// Trailers end it, and are dropped: some origins merge them into the headers that we vouch for.
pub(crate) enum Incoming {
    Http1(hyper::body::Incoming),
    Http2 {
        stream: h2::RecvStream,
        /// What is left of the `Content-Length`, which h2 holds the client to.
        remaining: Option<u64>,
        /// For a client that waits for `100 Continue`. It is set when the body is first wanted.
        is_wanted: Option<Rc<Cell<bool>>>,
    },
}

impl Body for Incoming {
    type Data = Bytes;
    type Error = Broken;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let data = match self.get_mut() {
            Self::Http1(body) => {
                let frame =
                    ready!(Pin::new(body).poll_frame(cx)).transpose().map_err(|_| Broken)?;
                frame.and_then(|frame| frame.into_data().ok())
            }
            Self::Http2 { stream, remaining, is_wanted } => {
                if let Some(is_wanted) = is_wanted.take() {
                    is_wanted.set(true);
                }
                let data = ready!(stream.poll_data(cx)).transpose().map_err(|_| Broken)?;
                let length = data.as_ref().map_or(0, Bytes::len);
                let _ = stream.flow_control().release_capacity(length);
                *remaining = remaining.map(|remaining| remaining.saturating_sub(length as u64));
                data
            }
        };
        Poll::Ready(data.map(|data| Ok(Frame::data(data))))
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Http1(body) => body.is_end_stream(),
            Self::Http2 { stream, .. } => stream.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Http1(body) => body.size_hint(),
            Self::Http2 { remaining, .. } => {
                remaining.map(SizeHint::with_exact).unwrap_or_default()
            }
        }
    }
}
