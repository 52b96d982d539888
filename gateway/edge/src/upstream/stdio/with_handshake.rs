//! Serves 2026-07-28 clients from a server that needs `initialize`, which the gateway has sent.
//!
//! Such a server asks for sampling, elicitation or roots in the middle of a call. The call is then
//! parked, and the client gets `input_required`. Its retry carries the answer, and takes the call up.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use drawbridge_certs::random_bytes;
use futures_util::StreamExt as _;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio_util::task::AbortOnDropHandle;

use super::Error;
use super::events::{self, Events, Sink};
use super::handshake::{LOG_LEVEL, META_PREFIX, SERVER_INFO, STATELESS, SUBSCRIPTION_ID, VERSION};
use super::json::{self, INVALID_PARAMS, IntoJson as _, METHOD_NOT_FOUND, Object};
use super::peer::{Call, Event, Peer, Role};

/// How long a person may take over an answer. Then the call is cancelled.
const PARKING_TIME: Duration = Duration::from_mins(10);
const MAX_PARKED: usize = 64;
const UNSUPPORTED_VERSION: i64 = -32022;
const OLD_RESOURCE_NOT_FOUND: i64 = -32002;
const INPUT_KEY: &str = "input";
const LOG_LEVELS: [&str; 8] =
    ["debug", "info", "notice", "warning", "error", "critical", "alert", "emergency"];
/// What a subscription can ask for, the capability that offers it, and its notification.
pub(super) const LIST_CHANGES: [(&str, &str, &str); 3] = [
    ("toolsListChanged", "tools", "notifications/tools/list_changed"),
    ("promptsListChanged", "prompts", "notifications/prompts/list_changed"),
    ("resourcesListChanged", "resources", "notifications/resources/list_changed"),
];

pub(super) struct WithHandshake {
    peer: Arc<Peer>,
    /// The result of `initialize`.
    server: Object,
    /// By `requestState`.
    parked: Mutex<HashMap<String, Parked>>,
}

struct Parked {
    call: Call,
    subject: Subject,
    /// The id of the server's request.
    question: Bytes,
    _expiry: AbortOnDropHandle<()>,
}

/// The method, and the name or URI. Policy judges a retry by these, so they must be the call's own.
#[derive(PartialEq)]
struct Subject(String, Option<String>, Option<String>);

impl WithHandshake {
    pub(super) fn new(peer: &Arc<Peer>, initialized: Object) -> Result<Self, Error> {
        peer.send(&json::request("notifications/initialized", json!({})))?;
        let server = Object::parse(&initialized.into_json()).unwrap_or_default();
        Ok(Self { peer: Arc::clone(peer), server, parked: Mutex::default() })
    }

    /// Whether `request` is the retry of a call that is parked here.
    pub(super) fn awaits(&self, state: &str) -> bool {
        self.parked.lock().contains_key(state)
    }

    pub(super) fn serve(
        self: &Arc<Self>,
        method: &str,
        mut request: Object,
        id: Bytes,
    ) -> Result<Events, Error> {
        let params = request.object("params");
        let meta = params.object("_meta");
        if meta.text(VERSION).as_deref() != Some(STATELESS) {
            let data = json!({ "supported": [STATELESS], "requested": meta.text(VERSION) });
            let reply = json::failure(&id, UNSUPPORTED_VERSION, "Unsupported protocol version");
            return Ok(events::reply(
                reply.clone().with("error", reply.object("error").with("data", data)),
            ));
        }
        let subject = Subject(method.to_owned(), params.text("name"), params.text("uri"));
        let call = match (method, params.text("requestState")) {
            ("server/discover", _) => return Ok(events::reply(self.discovery(&id))),
            ("subscriptions/listen", _) => {
                return self.subscribe(id, params.object("notifications"));
            }
            // They would change the process for every client that shares it.
            (
                "initialize" | "logging/setLevel" | "resources/subscribe" | "resources/unsubscribe",
                _,
            ) => {
                return Ok(events::reply(json::failure(&id, METHOD_NOT_FOUND, "Method not found")));
            }
            (_, Some(state)) => {
                let Some(call) = self.resume(&state, &subject, &params)? else {
                    let message = "the requestState has expired, or is not of this request";
                    return Ok(events::reply(json::failure(&id, INVALID_PARAMS, message)));
                };
                call
            }
            (_, None) => {
                request.edit_meta(|meta| meta.retain(|key| !key.starts_with(META_PREFIX)));
                self.peer.call(request, Role::of(method))?
            }
        };
        let (this, level) = (Arc::clone(self), severity(meta.text(LOG_LEVEL)));
        Ok(events::generate(
            |sink| async move { this.follow(call, subject, id, level, sink).await },
        ))
    }

    async fn follow(
        self: Arc<Self>,
        mut call: Call,
        subject: Subject,
        id: Bytes,
        level: Option<usize>,
        sink: Sink,
    ) {
        while let Some(event) = call.next().await {
            let message = match event {
                Event::Message(message) => message,
                Event::Reply(reply) => {
                    return sink
                        .send(Event::Reply(self.modern(&subject.0, reply.with("id", id))))
                        .await;
                }
                Event::Failed { cause, .. } => return sink.send(Event::Failed { id, cause }).await,
            };
            if message.raw("id").is_some() {
                return sink.send(Event::Reply(self.park(call, subject, &message, &id))).await;
            }
            let is_wanted = match message.text("method").as_deref() {
                Some("notifications/message") => {
                    level.is_some() && severity(message.object("params").text("level")) >= level
                }
                method => method == Some("notifications/progress"),
            };
            if is_wanted {
                sink.send(Event::Message(message)).await;
            }
        }
    }

    /// Returns the reply that sends the client away for an answer to `question`.
    fn park(
        self: &Arc<Self>,
        call: Call,
        subject: Subject,
        question: &Object,
        id: &Bytes,
    ) -> Object {
        let mut parked = self.parked.lock();
        if parked.len() >= MAX_PARKED {
            return json::failure(id, json::INTERNAL_ERROR, "too many calls are waiting for input");
        }
        let state = hex::encode(random_bytes::<16>());
        let (this, key) = (Arc::downgrade(self), state.clone());
        let expiry = AbortOnDropHandle::new(tokio::spawn(async move {
            tokio::time::sleep(PARKING_TIME).await;
            this.upgrade().map(|this| this.parked.lock().remove(&key));
        }));
        let asked = Object::default().with_members_of(question, &["method", "params"]);
        let result = Object::default()
            .with("resultType", json!("input_required"))
            .with("inputRequests", Object::default().with(INPUT_KEY, asked))
            .with("requestState", json!(state));
        let question = question.raw("id").map(|id| Bytes::copy_from_slice(id)).unwrap_or_default();
        parked.insert(state, Parked { call, subject, question, _expiry: expiry });
        json::success(id, result)
    }

    fn resume(
        &self,
        state: &str,
        subject: &Subject,
        params: &Object,
    ) -> Result<Option<Call>, Error> {
        let mut parked = self.parked.lock();
        let Some(waiting) = parked.get(state).filter(|waiting| waiting.subject == *subject) else {
            return Ok(None);
        };
        let answer = match params.object("inputResponses").remove(INPUT_KEY) {
            Some(result) => json::success(&waiting.question, result),
            None => json::failure(&waiting.question, INVALID_PARAMS, "the client gave no answer"),
        };
        waiting.call.resume(params.object("_meta").raw("progressToken"));
        self.peer.send(&answer)?;
        Ok(parked.remove(state).map(|waiting| waiting.call))
    }

    fn discovery(&self, id: &Bytes) -> Object {
        let mut capabilities = self.server.object("capabilities");
        // Tasks became an extension, with other methods.
        capabilities.remove("tasks");
        let result = Object::default()
            .with("supportedVersions", json!([STATELESS]))
            .with("capabilities", capabilities)
            .with_members_of(&self.server, &["instructions"]);
        self.modern("server/discover", json::success(id, result))
    }

    /// Adds what 2026-07-28 demands of a reply.
    fn modern(&self, method: &str, reply: Object) -> Object {
        if reply.error_code() == Some(OLD_RESOURCE_NOT_FOUND) {
            let error = reply.object("error").with("code", json!(INVALID_PARAMS));
            return reply.with("error", error);
        }
        let Some(mut result) = reply.raw("result").and_then(Object::parse) else { return reply };
        result.set("resultType", json!("complete"));
        if method.ends_with("/list") || matches!(method, "resources/read" | "server/discover") {
            result = result.with("ttlMs", 0).with("cacheScope", json!("private"));
        }
        if let Some(info) = self.server.raw("serverInfo") {
            result.set("_meta", result.object("_meta").with(SERVER_INFO, info.clone()));
        }
        reply.with("result", result)
    }

    fn subscribe(&self, id: Bytes, wanted: Object) -> Result<Events, Error> {
        let mut listener = self.peer.listen()?;
        let (peer, offered) = (Arc::clone(&self.peer), self.server.object("capabilities"));
        Ok(events::generate(|sink| async move {
            let lists = LIST_CHANGES.iter().filter(|(key, capability, _)| {
                wanted.read(key) == Some(true)
                    && offered.object(capability).read("listChanged") == Some(true)
            });
            let lists: Vec<_> = lists.collect();
            let mut uris = Vec::new();
            for uri in wanted.read::<Vec<String>>("resourceSubscriptions").unwrap_or_default() {
                let request = json::request("resources/subscribe", json!({ "uri": uri }));
                if let Ok(mut call) = peer.call(request, Role::Plain)
                    && call.reply().await.is_ok_and(|reply| reply.raw("result").is_some())
                {
                    uris.push(uri);
                }
            }
            let mut agreed: Value = lists.iter().map(|(key, ..)| (*key, true)).collect();
            if !uris.is_empty() {
                agreed["resourceSubscriptions"] = json!(uris);
            }
            let tagged = |mut message: Object| {
                message.edit_meta(|meta| meta.set(SUBSCRIPTION_ID, id.clone()));
                Event::Message(message)
            };
            let params = json!({ "notifications": agreed });
            sink.send(tagged(json::request("notifications/subscriptions/acknowledged", params)))
                .await;
            while let Some(Event::Message(message)) = listener.next().await {
                let method = message.text("method").unwrap_or_default();
                let uri = message.object("params").text("uri");
                if lists.iter().any(|(.., notification)| *notification == method)
                    || (method == "notifications/resources/updated"
                        && uri.is_some_and(|uri| uris.contains(&uri)))
                {
                    sink.send(tagged(message)).await;
                }
            }
        }))
    }
}

fn severity(level: Option<String>) -> Option<usize> {
    level.and_then(|level| LOG_LEVELS.iter().position(|known| *known == level))
}
