//! One message over Streamable HTTP. A POST is sent again only after an answer which says that
//! it was not acted on.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use http::header::{self, HeaderValue};
use serde_json::{Value, json};
use tokio::time::Instant;

use super::Bridge;
use super::message::{CALL_TOOL, INITIALIZE, INITIALIZED, LIST_TOOLS, Message};
use super::session::SESSION_ID;
use crate::error::Error;
use crate::jsonrpc::{self, LISTEN, MAX_MESSAGE, too_large, value_of};
use crate::listener::{LAST_EVENT_ID, Listener, remember_id};
use crate::pass::Pass;
use crate::reply::{Reply, promptly};
use crate::sse::{Event, Events};
use crate::transport::Outgoing;

const HEADER_MISMATCH: i64 = -32020;
/// Pages of `tools/list` to read in search of one tool's schema.
const MAX_PAGES: usize = 100;
/// Attempts in a row to resume a call's stream that bring no event.
const MAX_RESUMPTIONS: u32 = 5;
/// How long a call waits for a gateway that cannot be reached, and how far its pauses grow.
const MAX_OUTAGE: Duration = Duration::from_mins(2);
const MAX_DOUBLINGS: u32 = 4;
/// The longest `retry` that a server is taken at its word for.
const MAX_RETRY: Duration = Duration::from_hours(1);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const MAX_PAUSE: Duration = Duration::from_secs(30);

pub(super) enum Failure {
    /// The POST itself was turned down, with this status and JSON-RPC error object.
    TurnedDown(StatusCode, Value),
    /// It may have been acted on.
    Other(Error),
}

impl Bridge {
    /// Returns when the message's requests have their answers.
    pub(super) async fn request(self: &Arc<Self>, message: &Message) -> Result<(), Failure> {
        let _in_use = (!message.is(LISTEN)).then(|| self.agent.begin_call());
        if self.is_legacy() {
            return self.send_legacy(message).await;
        }
        // A session that is being replaced takes no request until its handshake is complete.
        let sent = {
            let _complete = self.recovery.lock().await;
            self.post_of(message)
        };
        let Err(failure) = self.exchange(message, &sent).await else { return Ok(()) };
        let Failure::TurnedDown(status, error) = &failure else { return Err(failure) };
        let (status, is_mismatch) = (status.as_u16(), error["code"] == HEADER_MISMATCH);
        if message.is(INITIALIZE) && matches!(status, 400 | 404 | 405) {
            return if self.detect_legacy().await {
                self.send_legacy(message).await
            } else {
                Err(failure)
            };
        }
        if let Some(lost) = sent.headers.get(SESSION_ID)
            && (status == 404 || (status == 400 && self.is_lost(lost, error).await))
        {
            self.replace_session(lost).await?;
        } else if message.is(CALL_TOOL) && status == 400 && is_mismatch {
            self.relist_tools(message).await;
        } else {
            return Err(failure);
        }
        let corrected = self.post_of(message);
        if corrected.headers == sent.headers {
            return Err(failure);
        }
        self.exchange(message, &corrected).await
    }

    /// Sends a notification or a response. The client expects nothing back, not even an error.
    pub(super) async fn notify(self: &Arc<Self>, message: Message) {
        let sending = async {
            let outcome = if self.is_legacy() {
                self.send_legacy(&message).await
            } else {
                self.exchange(&message, &self.post_of(&message)).await
            };
            outcome.map_err(Failure::into_error)
        };
        match promptly(sending).await {
            Ok(()) if message.is(INITIALIZED) => self.start_listening(),
            Ok(()) => {}
            Err(error) => self.agent.complain(error.to_string()),
        }
    }

    pub(super) fn post_of(&self, message: &Message) -> Outgoing {
        let mut request = Outgoing::post(self.agent.url.target.clone(), message.body.clone())
            .following_redirects();
        let accepted = HeaderValue::from_static("application/json, text/event-stream");
        request.headers.insert(header::ACCEPT, accepted);
        let mut session = self.session.lock();
        if let Some(version) = message.stateless_version() {
            session.last_stateless = Some(version.to_owned());
        }
        // A notification need not name its revision, but its headers must.
        let implied = session.handshake.is_none() && message.method.is_some();
        let implied = session.last_stateless.as_deref().filter(|_| implied);
        match message.stateless_version().or(implied) {
            _ if message.is(INITIALIZE) => {}
            Some(version) => request.headers.extend(session.mirrored.headers(message, version)),
            None => session.add_headers(&mut request.headers),
        }
        request
    }

    /// Posts a message, and delivers all that comes back.
    pub(super) async fn exchange(&self, message: &Message, post: &Outgoing) -> Result<(), Failure> {
        let (mut reply, credential) = self.agent.send(post, None).await?;
        if !reply.status.is_success() {
            return Err(Failure::of(reply).await);
        }
        if message.is(INITIALIZE) {
            self.session.lock().id = reply.headers.get(SESSION_ID).cloned();
        }
        if message.ids.is_empty() {
            return Ok(());
        }
        if !reply.is_event_stream() {
            let limit = self.agent.max_message();
            let read = reply.bytes(limit).await.map_err(|error| match error {
                Error::BadReply(_) => Error::BadReply(too_large("the answer", limit)),
                other => other,
            });
            match read {
                Ok(body) => self.deliver(&String::from_utf8_lossy(&body)).await,
                Err(error) => return Err(self.agent.diagnose(error, &credential).await.into()),
            }
        } else if message.is(LISTEN) {
            let agent = Arc::clone(&self.agent);
            let mut listener = Listener::new(agent, post.clone(), (reply, credential));
            while let Some(event) = listener.next().await? {
                self.deliver_event(&event).await;
            }
        } else {
            self.follow(message, reply, credential).await?;
        }
        if self.calls.is_waiting(message) {
            return Err(Error::BadReply("it ended without an answer".to_owned()).into());
        }
        Ok(())
    }

    pub(super) async fn deliver_event(&self, event: &Event) {
        if let Some(text) = event.message() {
            self.deliver(text).await;
        }
    }

    async fn deliver(&self, text: &str) {
        let delivery = self.calls.deliver(text, |method, answer| match method {
            INITIALIZE => self.session.lock().agree(&value_of(answer.result)),
            LIST_TOOLS => self.session.lock().mirrored.learn(&value_of(answer.result)),
            _ => {}
        });
        if delivery.await.is_err() {
            self.agent.complain("the server sent something that is not JSON-RPC".to_owned());
        }
    }

    /// Reads a call's stream. If that ends early and its events had ids, a GET resumes it.
    async fn follow(
        &self,
        message: &Message,
        reply: Reply,
        mut credential: Pass,
    ) -> Result<(), Error> {
        let limit = self.agent.max_message();
        let (mut events, mut resumption) = (Events::new(reply, limit), self.get());
        let (mut retry, mut fruitless) = (None, 0);
        loop {
            let mut ending = loop {
                match events.next().await {
                    Ok(Some(event)) => {
                        remember_id(&mut resumption, &event);
                        retry = event.retry.or(retry);
                        fruitless = 0;
                        self.deliver_event(&event).await;
                    }
                    ending => break ending.map(drop),
                }
            };
            if !self.calls.is_waiting(message) {
                return Ok(());
            }
            let is_resumable = resumption.headers.contains_key(LAST_EVENT_ID)
                && message.stateless_version().is_none()
                && !matches!(ending, Err(Error::BadReply(_)));
            let (broke, mut outages) = (Instant::now(), 0);
            events = loop {
                if !is_resumable || fruitless >= MAX_RESUMPTIONS {
                    let Err(error) = ending else { return Ok(()) };
                    return Err(self.agent.diagnose(error, &credential).await);
                }
                tokio::time::sleep(pause(retry, (fruitless + outages).min(MAX_DOUBLINGS))).await;
                fruitless += 1;
                let error = match self.agent.send(&resumption, None).await {
                    Ok((reply, used)) if reply.is_event_stream() => {
                        credential = used;
                        break Events::new(reply, limit);
                    }
                    Ok((reply, _)) => reply.into_error().await,
                    Err(error) => error,
                };
                if error.status().is_client_error() && error.status() != StatusCode::CONFLICT {
                    return Err(error);
                }
                // While the gateway restarts, time counts instead of attempts.
                let is_outage = matches!(error, Error::Unreachable { .. } | Error::Broken(_))
                    || error.code() == "not_ready";
                if is_outage && broke.elapsed() < MAX_OUTAGE {
                    (fruitless, outages) = (fruitless - 1, outages + 1);
                }
                ending = Err(error);
            };
        }
    }

    /// Fetches the schema of a tool that the client has called without listing it through us.
    async fn relist_tools(&self, call: &Message) {
        let mut meta = call.params["_meta"].as_object().cloned().unwrap_or_default();
        meta.remove("progressToken");
        let mut params = json!({ "_meta": meta });
        for _ in 0..MAX_PAGES {
            let (listing, result) = self.calls.compose(LIST_TOOLS, params.clone());
            let Ok(()) = self.exchange(&listing, &self.post_of(&listing)).await else { return };
            let page = result.await.unwrap_or_default();
            self.session.lock().mirrored.learn(&page);
            let Some(cursor) = page["nextCursor"].as_str() else { return };
            params["cursor"] = json!(cursor);
        }
    }
}

/// The wait before a stream is opened again: what the server asked for, or longer each time.
pub(super) fn pause(retry: Option<Duration>, failures: u32) -> Duration {
    let backoff = FIRST_PAUSE.saturating_mul(2_u32.saturating_pow(failures));
    backoff.min(MAX_PAUSE).max(retry.unwrap_or_default().min(MAX_RETRY))
}

impl Failure {
    pub(super) async fn of(mut reply: Reply) -> Self {
        let body = promptly(reply.bytes(MAX_MESSAGE)).await.unwrap_or_default();
        let json: Value = serde_json::from_slice(&body).unwrap_or_default();
        let error = &json["error"];
        if error["code"].is_i64() && error["message"].is_string() {
            Self::TurnedDown(reply.status, error.clone())
        } else {
            Self::TurnedDown(reply.status, jsonrpc::error_object(&reply.error_in(&body)))
        }
    }

    pub(super) fn into_object(self) -> Value {
        match self {
            Self::TurnedDown(_, error) => error,
            Self::Other(error) => jsonrpc::error_object(&error),
        }
    }

    pub(super) fn into_error(self) -> Error {
        match self {
            Self::TurnedDown(status, error) => {
                Error::BadReply(format!("{status}: {}", error["message"]))
            }
            Self::Other(error) => error,
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}
