//! Serves a session from a server that knows only 2026-07-28.
//!
//! The gateway answers `initialize`, and repeats what it said in each request. When the server
//! replies `input_required`, the gateway asks the client in the older way, and retries the call.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::StreamExt as _;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::sync::{oneshot, watch};

use super::Error;
use super::events::{self, Events, Sink};
use super::handshake::{
    CAPABILITIES, CLIENT_INFO, LOG_LEVEL, SERVER_INFO, STATELESS, SUBSCRIPTION_ID, VERSION,
    WITH_SESSIONS, own_info,
};
use super::json::{self, INTERNAL_ERROR, INVALID_PARAMS, IntoJson as _, Object};
use super::peer::{Call, Event, Peer, Role};
use super::with_handshake::LIST_CHANGES;

/// Retries of one call.
const MAX_ROUNDS: usize = 32;
const MAX_SUBSCRIPTIONS: usize = 1024;
const MAX_URI_BYTES: usize = 8 << 10;

pub(super) struct WithoutHandshake {
    peer: Arc<Peer>,
    /// What every request says about the client.
    meta: Mutex<Object>,
    questions: Mutex<Questions>,
    /// The URIs of `resources/subscribe`.
    subscriptions: watch::Sender<BTreeSet<String>>,
}

#[derive(Default)]
struct Questions {
    last_id: u64,
    /// Each with the client's id of the call that waits.
    open: HashMap<u64, (Bytes, oneshot::Sender<Object>)>,
}

impl WithoutHandshake {
    /// Also returns the result of `initialize`, whose parameters are `params`.
    pub(super) fn new(peer: &Arc<Peer>, params: &Object, discovered: &Object) -> (Self, Object) {
        let mut meta = Object::default()
            .with(VERSION, json!(STATELESS))
            .with(CAPABILITIES, params.object("capabilities"));
        if params.raw("clientInfo").is_some() {
            meta.set(CLIENT_INFO, params.object("clientInfo"));
        }
        let asked = params.text("protocolVersion");
        let version = WITH_SESSIONS.into_iter().find(|known| Some(*known) == asked.as_deref());
        let info = discovered.object("_meta").remove(SERVER_INFO);
        let result = Object::default()
            .with("protocolVersion", json!(version.unwrap_or(WITH_SESSIONS[0])))
            .with("capabilities", discovered.object("capabilities"))
            .with("serverInfo", info.unwrap_or_else(|| own_info().into_json()))
            .with_members_of(discovered, &["instructions"]);
        let (questions, subscriptions) = Default::default();
        (Self { peer: Arc::clone(peer), meta: Mutex::new(meta), questions, subscriptions }, result)
    }

    pub(super) fn serve(
        self: &Arc<Self>,
        method: &str,
        request: Object,
        id: Bytes,
    ) -> Result<Events, Error> {
        let params = request.object("params");
        let is_valid = match method {
            "ping" => true,
            "logging/setLevel" => params
                .text("level")
                .map(|level| self.meta.lock().set(LOG_LEVEL, json!(level)))
                .is_some(),
            "resources/subscribe" | "resources/unsubscribe" => params
                .text("uri")
                .is_some_and(|uri| self.follow_resource(uri, method == "resources/subscribe")),
            _ => {
                let (call, this) = (self.call(request.clone())?, Arc::clone(self));
                return Ok(events::generate(|sink| async move {
                    this.run_rounds(call, request, id, sink).await;
                }));
            }
        };
        Ok(events::reply(if is_valid {
            json::success(&id, json!({}))
        } else {
            json::failure(
                &id,
                INVALID_PARAMS,
                "a parameter is missing, or there are too many subscriptions",
            )
        }))
    }

    /// Takes a client's answer to a question of ours.
    pub(super) fn answer(&self, answer: Object) {
        if let Some((_, waiting)) =
            answer.read("id").and_then(|id| self.questions.lock().open.remove(&id))
        {
            let _ = waiting.send(answer);
        }
    }

    /// Ends a call that is between two rounds.
    pub(super) fn cancel(&self, params: &Object) {
        if let Some(id) = params.raw("requestId") {
            self.questions.lock().open.retain(|_, (call, _)| !json::is_same(call, id));
        }
    }

    /// The session's own stream, which is a subscription toward the server.
    pub(super) fn listen(self: &Arc<Self>) -> Events {
        let (this, mut subscriptions) = (Arc::clone(self), self.subscriptions.subscribe());
        events::generate(|sink| async move {
            loop {
                let mut wanted: Value = LIST_CHANGES.iter().map(|(key, ..)| (*key, true)).collect();
                wanted["resourceSubscriptions"] = json!(*subscriptions.borrow_and_update());
                let request =
                    json::request("subscriptions/listen", json!({ "notifications": wanted }));
                let Ok(mut call) = this.call(request) else { return };
                let relay = async {
                    while let Some(event) = call.next().await {
                        match event {
                            Event::Message(message) if is_acknowledgement(&message) => {}
                            Event::Message(mut message) => {
                                message.edit_meta(|meta| drop(meta.remove(SUBSCRIPTION_ID)));
                                sink.send(Event::Message(message)).await;
                            }
                            // A server without subscriptions has nothing to say, and a closed
                            // stream would only make the client open it again.
                            Event::Reply(reply) if reply.raw("error").is_some() => {
                                let Ok(mut alive) = this.peer.hold() else { return };
                                alive.next().await;
                            }
                            Event::Reply(_) | Event::Failed { .. } => {}
                        }
                    }
                };
                tokio::select! {
                    () = relay => return,
                    _ = subscriptions.changed() => {}
                }
            }
        })
    }

    fn follow_resource(&self, uri: String, is_wanted: bool) -> bool {
        let has_room =
            uri.len() <= MAX_URI_BYTES && self.subscriptions.borrow().len() < MAX_SUBSCRIPTIONS;
        self.subscriptions.send_if_modified(|uris| {
            if is_wanted { has_room && uris.insert(uri) } else { uris.remove(&uri) }
        });
        has_room || !is_wanted
    }

    fn call(&self, mut request: Object) -> Result<Call, Error> {
        request.edit_meta(|meta| {
            for (key, value) in self.meta.lock().members() {
                meta.set(key.to_owned(), value.clone());
            }
        });
        let role = Role::of(&request.text("method").unwrap_or_default());
        self.peer.call(request, role)
    }

    async fn run_rounds(&self, mut call: Call, mut request: Object, id: Bytes, sink: Sink) {
        let fail =
            |message: &str| sink.send(Event::Reply(json::failure(&id, INTERNAL_ERROR, message)));
        for _ in 0..MAX_ROUNDS {
            let reply = loop {
                match call.next().await {
                    Some(Event::Reply(reply)) => break reply,
                    Some(event) => sink.send(event).await,
                    None => return,
                }
            };
            let mut result = reply.object("result");
            if result.remove("resultType").is_none_or(|kind| kind != r#""input_required""#) {
                return sink.send(Event::Reply(reply)).await;
            }
            let mut answers = Object::default();
            for (key, question) in result.object("inputRequests").members() {
                let Some(mut answer) = self.ask(question, &id, &sink).await else { return };
                let Some(answer) = answer.remove("result") else {
                    let cause = answer.object("error").text("message").unwrap_or_default();
                    return fail(&format!("the client refused the server's request: {cause}"))
                        .await;
                };
                answers.set(key.to_owned(), answer);
            }
            let mut params = request.object("params").with("inputResponses", answers);
            params.remove("requestState");
            request.set("params", params.with_members_of(&result, &["requestState"]));
            call = match self.call(request.clone()) {
                Ok(call) => call,
                Err(error) => return fail(&error.to_string()).await,
            };
        }
        fail("the server keeps asking for input").await;
    }

    /// `None` if the call is cancelled meanwhile, or the process ends.
    async fn ask(&self, question: &Bytes, call: &Bytes, sink: &Sink) -> Option<Object> {
        // It also keeps the process from counting as idle while a person thinks.
        let mut alive = self.peer.hold().ok()?;
        let (waiting, answer) = oneshot::channel();
        let id = {
            let mut questions = self.questions.lock();
            questions.open.retain(|_, (_, waiting)| !waiting.is_closed());
            questions.last_id += 1;
            let id = questions.last_id;
            questions.open.insert(id, (call.clone(), waiting));
            id
        };
        let question = Object::parse(question).unwrap_or_default();
        let request =
            json::request("", json!({})).with_members_of(&question, &["method", "params"]);
        sink.send(Event::Message(request.with("id", id))).await;
        tokio::select! {
            answer = answer => answer.ok(),
            _ = alive.next() => None,
        }
    }
}

fn is_acknowledgement(message: &Object) -> bool {
    message.text("method").as_deref() == Some("notifications/subscriptions/acknowledged")
}
