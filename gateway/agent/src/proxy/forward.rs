//! One request through the proxy, and its response back.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::request::Parts;
use http::{Method, Request, Response, StatusCode};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt as _, Full, StreamBody};
use hyper::body::{Body as _, Frame, Incoming};
use serde_json::{Value, json};

use super::guard;
use crate::agent::Agent;
use crate::credential::InUse;
use crate::error::{Error, Refusal};
use crate::jsonrpc::{Envelope, LISTEN, error_object, error_response};
use crate::listener::Listener;
use crate::pass::Pass;
use crate::reply::{ERROR, Reply};
use crate::sse::Events;
use crate::transport::Outgoing;

/// A body that is known to be this small is read first, so that it can go on another connection
/// if one is closing, and an error can name its id. Any other is streamed.
const BUFFERED_BODY: u64 = 256 << 10;
/// RFC 9110, 7.6.1.
const HOP_BY_HOP: [&str; 9] = [
    "connection",
    "http2-settings",
    "keep-alive",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

type Body = UnsyncBoxBody<Bytes, Error>;

/// A response body on its way to the client.
struct Relay {
    agent: Arc<Agent>,
    source: Source,
    credential: Pass,
    /// The JSON-RPC request that an event stream has yet to answer.
    unanswered: Option<Value>,
    _in_use: Option<InUse>,
}

enum Source {
    Bytes(Reply),
    /// Whole events, so that an error can follow the last one.
    Call(Events),
    Listener(Box<Listener>),
    Ended,
}

pub(super) async fn answer(agent: Arc<Agent>, request: Request<Incoming>) -> Response<Body> {
    let (head, body) = request.into_parts();
    if let Err(refusal) = guard::check(&head) {
        agent.complain(format!("refused a local request: {refusal}"));
        return failure(&Error::Refused(refusal), None);
    }
    let mut request = outgoing(&agent, head);
    let mut upload = None;
    if body.size_hint().exact().is_none_or(|size| size > BUFFERED_BODY) {
        upload = Some(body);
    } else if let Ok(whole) = body.collect().await {
        request.body = whole.to_bytes();
    } else {
        let cut = Refusal::new(StatusCode::BAD_REQUEST, "bad_request", "the body was cut short");
        return failure(&Error::Refused(cut), None);
    }
    let call = serde_json::from_slice::<Envelope<'_>>(&request.body).ok();
    let id = call.as_ref().and_then(Envelope::request_id).cloned();
    let only_listens = (request.method == Method::GET && upload.is_none())
        || call.is_some_and(|call| call.method.as_deref() == Some(LISTEN));

    let in_use = agent.begin_call();
    let (reply, credential) = match agent.send(&request, upload).await {
        Ok(sent) => sent,
        Err(error) => return failure(&error, id.as_ref()),
    };
    let (status, mut headers) = (reply.status, reply.headers.clone());
    remove_hop_by_hop(&mut headers);
    keep_redirect_local(&agent, &mut headers);
    let is_stream = reply.is_event_stream() && !headers.contains_key(header::CONTENT_LENGTH);
    let (source, in_use) = if is_stream && only_listens {
        let listener = Listener::new(Arc::clone(&agent), request, (reply, credential.clone()));
        (Source::Listener(Box::new(listener)), None)
    } else if is_stream && id.is_some() {
        (Source::Call(Events::new(reply, agent.max_message())), Some(in_use))
    } else {
        (Source::Bytes(reply), Some(in_use))
    };
    let unanswered = id.filter(|_| is_stream);
    let relay = Relay { agent, source, credential, unanswered, _in_use: in_use };
    let frames = stream::try_unfold(relay, |mut relay| async {
        Ok(relay.next().await?.map(|data| (Frame::data(data), relay)))
    });
    let mut response = Response::new(StreamBody::new(frames).boxed_unsync());
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    response
}

impl Relay {
    async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        let read = match &mut self.source {
            Source::Bytes(reply) => reply.chunk().await,
            Source::Call(events) => events.next().await.map(|event| {
                let event = event?;
                let message = serde_json::from_str::<Envelope<'_>>(&event.data).ok();
                let answered = message.as_ref().and_then(Envelope::response_id);
                self.unanswered.take_if(|id| Some(&*id) == answered);
                Some(event.raw.into())
            }),
            Source::Listener(listener) => {
                listener.next().await.map(|event| Some(event?.raw.into()))
            }
            Source::Ended => Ok(None),
        };
        let Err(error) = read else { return read };
        let error = match std::mem::replace(&mut self.source, Source::Ended) {
            Source::Listener(_) => error,
            _ => self.agent.diagnose(error, &self.credential).await,
        };
        // After any other break the client may be able to resume, so that stays a break.
        match (&self.unanswered, &error) {
            (Some(id), Error::Refused(_)) => {
                let response = error_response(id, &error_object(&error));
                Ok(Some(format!("event: message\ndata: {response}\n\n").into()))
            }
            _ => Err(error),
        }
    }
}

/// Paths stay as they are, except that `/` stands for the URL that was connected to.
fn outgoing(agent: &Agent, head: Parts) -> Outgoing {
    let Parts { method, uri, mut headers, .. } = head;
    let target = uri.path_and_query().filter(|target| target.as_str() != "/");
    remove_hop_by_hop(&mut headers);
    // Host and Origin have been checked, and name this proxy, which the gateway does not know.
    for name in [header::HOST, header::ORIGIN, header::EXPECT] {
        headers.remove(name);
    }
    Outgoing { headers, ..Outgoing::new(method, target.unwrap_or(&agent.url.target).clone()) }
}

fn remove_hop_by_hop(headers: &mut HeaderMap) {
    let lists = headers.get_all(header::CONNECTION).iter().filter_map(|list| list.to_str().ok());
    let names = lists.flat_map(|list| list.split(',')).chain(HOP_BY_HOP);
    let names: Vec<HeaderName> = names.filter_map(|name| name.trim().parse().ok()).collect();
    for name in names {
        headers.remove(name);
    }
}

/// A client that followed a redirect to the gateway itself would arrive without the certificate.
fn keep_redirect_local(agent: &Agent, headers: &mut HeaderMap) {
    let location = headers.get(header::LOCATION).and_then(|location| location.to_str().ok());
    let absolute = location.filter(|location| location.starts_with("https://"));
    let target = absolute.and_then(|location| agent.url.resolve(location));
    let local = target.filter(|target| !target.as_str().starts_with("//"));
    if let Some(Ok(local)) = local.map(|target| target.as_str().parse()) {
        headers.insert(header::LOCATION, local);
    }
}

/// In the form of the gateway's own refusals.
fn failure(error: &Error, id: Option<&Value>) -> Response<Body> {
    let body = match id {
        Some(id) => error_response(id, &error_object(error)),
        None => json!({ "error": { "code": error.code(), "message": error.to_string() } }),
    };
    let body = Full::from(format!("{body}\n")).map_err(|never| match never {});
    let mut response = Response::new(body.boxed_unsync());
    *response.status_mut() = error.status();
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    headers.extend(error.code().parse().ok().map(|code: HeaderValue| (ERROR, code)));
    response
}
