//! Turns what a server says into a Streamable HTTP response.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt as _, StreamExt as _};
use http::header::{self, HeaderValue};
use http::{Response, StatusCode};
use hyper::body::{Frame, SizeHint};
use tokio::sync::mpsc;

use super::Error;
use super::json::{self, INTERNAL_ERROR, METHOD_NOT_FOUND, Object};
use super::peer::Event;
use crate::net::Broken;

/// A call that is silent for this long gets its response's head, so that no timeout takes it for dead.
const HEAD_DELAY: Duration = Duration::from_secs(1);
/// A shorter message is not worth counting against the process once it has been copied.
const LARGE: usize = 16 << 10;

pub(super) type Events = BoxStream<'static, Event>;

pub(super) struct Sink(mpsc::Sender<Event>);

pub(super) struct Body {
    first: Option<Bytes>,
    rest: Option<Events>,
}

/// The forms of response that a client takes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    Json,
    Stream,
    /// JSON if the reply is all that there is. Errors have the statuses of 2026-07-28.
    Either,
}

/// Keeps the server's line, and so its charge, until the client has taken the copy.
struct Framed {
    text: Vec<u8>,
    _source: Object,
}

pub(super) fn reply(reply: Object) -> Events {
    stream::iter([Event::Reply(reply)]).boxed()
}

/// The events that `work` sends. It runs only while they are read, and is dropped with them.
pub(super) fn generate<F: Future<Output = ()> + Send + 'static>(
    work: impl FnOnce(Sink) -> F,
) -> Events {
    let (sender, mut receiver) = mpsc::channel(1);
    let work = work(Sink(sender)).into_stream().filter_map(|()| std::future::ready(None));
    stream::select(work, stream::poll_fn(move |cx| receiver.poll_recv(cx))).boxed()
}

impl Sink {
    pub(super) async fn send(&self, event: Event) {
        let _ = self.0.send(event).await;
    }
}

/// The response to one request.
pub(super) async fn respond(mut events: Events, form: Form) -> Result<Response<Body>, Error> {
    let first = if form == Form::Json {
        (&mut events)
            .filter(|event| std::future::ready(!matches!(event, Event::Message(_))))
            .next()
            .await
    } else {
        match tokio::time::timeout(HEAD_DELAY, events.next()).await {
            Ok(first) => first,
            Err(_) => return Ok(stream(events)),
        }
    };
    Ok(match first {
        Some(Event::Failed { cause, .. }) => return Err(Error::Failed(cause.to_string())),
        Some(Event::Reply(reply)) if form == Form::Stream => event_stream(Some(event(reply)), None),
        Some(Event::Reply(reply)) => {
            let status = match reply.error_code() {
                Some(METHOD_NOT_FOUND) if form == Form::Either => StatusCode::NOT_FOUND,
                Some(-32022..=-32020) if form == Form::Either => StatusCode::BAD_REQUEST,
                _ => StatusCode::OK,
            };
            whole(status, Some(framed(reply, "", "")))
        }
        Some(Event::Message(message)) => event_stream(Some(event(message)), Some(events)),
        None if form == Form::Json => whole(StatusCode::ACCEPTED, None),
        None => event_stream(None, None),
    })
}

pub(super) fn stream(events: Events) -> Response<Body> {
    event_stream(None, Some(events))
}

pub(super) fn whole(status: StatusCode, json: Option<Bytes>) -> Response<Body> {
    let content_type =
        json.as_ref().map(|_| (header::CONTENT_TYPE, HeaderValue::from_static("application/json")));
    let mut response = Response::new(Body { first: json, rest: None });
    *response.status_mut() = status;
    response.headers_mut().extend(content_type);
    response
}

fn event_stream(first: Option<Bytes>, rest: Option<Events>) -> Response<Body> {
    let mut response = Response::new(Body { first, rest });
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("text/event-stream"));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    headers.insert("x-accel-buffering", HeaderValue::from_static("no"));
    response
}

fn event(message: Object) -> Bytes {
    framed(message, "event: message\ndata: ", "\n\n")
}

fn framed(message: Object, before: &str, after: &str) -> Bytes {
    let text = message.framed(before, after);
    if text.len() < LARGE {
        text.into()
    } else {
        Bytes::from_owner(Framed { text, _source: message })
    }
}

impl AsRef<[u8]> for Framed {
    fn as_ref(&self) -> &[u8] {
        &self.text
    }
}

impl hyper::body::Body for Body {
    type Data = Bytes;
    type Error = Broken;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        if let Some(first) = self.first.take() {
            return Poll::Ready(Some(Ok(Frame::data(first))));
        }
        let Some(rest) = &mut self.rest else { return Poll::Ready(None) };
        let message = match ready!(rest.poll_next_unpin(cx)) {
            Some(Event::Message(message) | Event::Reply(message)) => message,
            Some(Event::Failed { id, cause }) => {
                json::failure(&id, INTERNAL_ERROR, &Error::Failed(cause.to_string()).to_string())
            }
            None => {
                self.rest = None;
                return Poll::Ready(None);
            }
        };
        Poll::Ready(Some(Ok(Frame::data(event(message)))))
    }

    fn is_end_stream(&self) -> bool {
        self.first.is_none() && self.rest.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        match (&self.first, &self.rest) {
            (_, Some(_)) => SizeHint::default(),
            (first, None) => SizeHint::with_exact(first.as_ref().map_or(0, Bytes::len) as u64),
        }
    }
}
