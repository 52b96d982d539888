//! Comments that keep a quiet stream of server-sent events open.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use drawbridge_certs::Span;
use http::{Response, header};
use hyper::body::{Body, Frame};
use tokio::time::{Instant, Sleep};

use crate::net::{Broken, Polled, Source};
use crate::request::headers;

struct KeepAlive {
    source: Source,
    interval: Duration,
    timer: Pin<Box<Sleep>>,
    /// The last bytes that were sent, which show whether an event is half way through.
    tail: Option<[u8; 3]>,
}

/// A comment cannot be put into a stream that is compressed or has a stated length.
pub(super) fn apply(response: Response<Source>, interval: Option<Span>) -> Response<Source> {
    let (Some(interval), headers) = (interval.map(Span::duration), response.headers()) else {
        return response;
    };
    if !headers::lists(headers, &header::CONTENT_TYPE, "text/event-stream")
        || headers.contains_key(header::CONTENT_ENCODING)
        || headers.contains_key(header::CONTENT_LENGTH)
    {
        return response;
    }
    let timer = Box::pin(tokio::time::sleep(interval));
    response.map(|source| Source::stream(KeepAlive { source, interval, timer, tail: None }))
}

impl Body for KeepAlive {
    type Data = Bytes;
    type Error = Broken;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let Poll::Ready(frame) = self.source.poll_frame(cx) else {
            return self.poll_comment(cx).map(|comment| Some(Ok(Frame::data(comment))));
        };
        if let Some(data) = frame.as_ref().and_then(|frame| frame.as_ref().ok()?.data_ref()) {
            self.passed(data);
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.source.is_finished()
    }
}

impl KeepAlive {
    fn passed(&mut self, data: &[u8]) {
        for byte in &data[data.len().saturating_sub(3)..] {
            let [_, older, newer] = self.tail.unwrap_or_default();
            self.tail = Some([older, newer, *byte]);
        }
        self.timer.as_mut().reset(Instant::now() + self.interval);
    }

    /// Yields a comment when the stream has been quiet, and only between two events.
    fn poll_comment(&mut self, cx: &mut Context<'_>) -> Poll<Bytes> {
        if !matches!(self.tail, None | Some([_, b'\n', b'\n'] | [b'\n', b'\r', b'\n'])) {
            return Poll::Pending;
        }
        ready!(self.timer.as_mut().poll(cx));
        let comment = Bytes::from_static(b": keep-alive\n\n");
        self.passed(&comment);
        Poll::Ready(comment)
    }
}
