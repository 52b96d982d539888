//! The JSON-RPC conversation with one process: many HTTP streams on one pair of pipes.
//!
//! Every request gets an id of ours. Clients that share a process can then use the same ids, and
//! no client can have the answer to one request delivered on the stream of another, where a list
//! would not be filtered.

use std::collections::{BTreeMap, VecDeque};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::Stream;
use parking_lot::Mutex;
use serde_json::json;
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::Error;
use super::json::{self, Object};
use super::lines::Budget;

/// Requests and streams that are open on one process.
const MAX_OPEN: usize = 1024;
/// An id or a progress token is kept for as long as its request is open.
const MAX_ID_BYTES: usize = 1024;
const PROGRESS_TOKEN: &str = "progressToken";

pub(super) struct Peer {
    /// By clients without a session, which know nothing of each other.
    pub(super) is_shared: bool,
    pub(super) state: Mutex<State>,
    input: mpsc::UnboundedSender<Bytes>,
    /// Bounds `input`.
    unwritten: Budget,
}

pub(super) struct State {
    pub(super) open: BTreeMap<u64, Open>,
    /// What the server said while no stream could carry it.
    pub(super) backlog: VecDeque<Object>,
    last_id: u64,
    last_used: Instant,
    /// Why the process can be used no longer.
    ended: Option<Arc<str>>,
}

pub(super) struct Open {
    /// `None` once a session's client has hung up. It can still cancel the request.
    pub(super) events: Option<mpsc::UnboundedSender<Event>>,
    pub(super) role: Role,
    pub(super) client_id: Bytes,
    pub(super) client_token: Option<Bytes>,
    /// The client has been sent away to get an answer, and has not come back yet.
    pub(super) is_parked: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// A request that gets its progress and its reply.
    Plain,
    /// A request that can also carry the server's own requests and log messages.
    Interactive,
    /// `subscriptions/listen`.
    Subscription,
    /// No request, but a stream for what belongs to none.
    Listener,
    /// No request and no messages. It only keeps the process in use, and ends with it.
    Hold,
}

pub(super) enum Event {
    /// A notification, or a request of the server's.
    Message(Object),
    Reply(Object),
    /// The process ended before it replied.
    Failed {
        id: Bytes,
        cause: Arc<str>,
    },
}

/// The events of one request or listener. It ends without a reply if the request is cancelled.
pub(super) struct Call {
    peer: Arc<Peer>,
    id: u64,
    events: mpsc::UnboundedReceiver<Event>,
}

impl Peer {
    pub(super) fn new(
        is_shared: bool,
        input: mpsc::UnboundedSender<Bytes>,
        unwritten: Budget,
    ) -> Self {
        let state = State {
            open: BTreeMap::new(),
            backlog: VecDeque::new(),
            last_id: 0,
            last_used: Instant::now(),
            ended: None,
        };
        Self { is_shared, state: Mutex::new(state), input, unwritten }
    }

    pub(super) fn call(self: &Arc<Self>, mut request: Object, role: Role) -> Result<Call, Error> {
        let client_id = request.raw("id").map_or(Ok(Bytes::from_static(b"null")), kept)?;
        let client_token = request.meta().raw(PROGRESS_TOKEN).map(kept).transpose()?;
        let renames_token = self.is_shared && client_token.is_some();
        let call = self.open(role, client_id, client_token)?;
        request.set("id", call.id);
        if renames_token {
            request.edit_meta(|meta| meta.set(PROGRESS_TOKEN, call.id));
        }
        self.send(&request).inspect_err(|_| drop(self.state.lock().open.remove(&call.id)))?;
        Ok(call)
    }

    pub(super) fn listen(self: &Arc<Self>) -> Result<Call, Error> {
        self.open(Role::Listener, Bytes::new(), None)
    }

    pub(super) fn hold(self: &Arc<Self>) -> Result<Call, Error> {
        self.open(Role::Hold, Bytes::new(), None)
    }

    /// For a notification, or an answer to the server.
    pub(super) fn send(&self, message: &Object) -> Result<(), Error> {
        let line = self.unwritten.try_charge(message.framed("", "\n"));
        let line = line.ok_or(Error::Busy("the server is not reading its input"))?;
        self.input.send(line).map_err(|_| Error::unavailable("it has ended"))
    }

    /// Passes on a client's `notifications/cancelled`, and ends that request's stream.
    pub(super) fn cancel(&self, params: &Object) {
        let Some(client_id) = params.raw("requestId") else { return };
        let mut state = self.state.lock();
        let named = state.open.extract_if(.., |_, open| json::is_same(&open.client_id, client_id));
        for (id, _) in named {
            let params = params.clone().with("requestId", id);
            let _ = self.send(&json::request("notifications/cancelled", params));
        }
    }

    /// Fails every open request, and all later ones. The first cause stays.
    pub(super) fn end(&self, cause: &str) {
        let mut state = self.state.lock();
        let cause = Arc::clone(state.ended.get_or_insert_with(|| cause.into()));
        for open in std::mem::take(&mut state.open).into_values() {
            if !matches!(open.role, Role::Listener | Role::Hold) {
                open.deliver(Event::Failed { id: open.client_id.clone(), cause: cause.clone() });
            }
        }
    }

    pub(super) fn has_ended(&self) -> bool {
        self.state.lock().ended.is_some()
    }

    pub(super) fn touch(&self) {
        self.state.lock().last_used = Instant::now();
    }

    /// `None` while a client waits for anything.
    pub(super) fn idle_since(&self) -> Option<Instant> {
        let state = self.state.lock();
        state.open.values().all(|open| open.events.is_none()).then_some(state.last_used)
    }

    fn open(
        self: &Arc<Self>,
        role: Role,
        client_id: Bytes,
        client_token: Option<Bytes>,
    ) -> Result<Call, Error> {
        let mut state = self.state.lock();
        if let Some(cause) = &state.ended {
            return Err(Error::unavailable(cause));
        }
        if state.open.len() >= MAX_OPEN {
            let abandoned = state.open.extract_if(.., |_, open| open.events.is_none()).next();
            abandoned.ok_or(Error::Busy("too many requests are open on the server"))?;
        }
        let (sender, events) = mpsc::unbounded_channel();
        state.last_id += 1;
        let id = state.last_id;
        let open = Open { events: Some(sender), role, client_id, client_token, is_parked: false };
        state.open.insert(id, open);
        for message in std::mem::take(&mut state.backlog) {
            state.place(message, self.is_shared);
        }
        Ok(Call { peer: Arc::clone(self), id, events })
    }
}

/// A copy, which does not keep the whole request in memory.
fn kept(id: &Bytes) -> Result<Bytes, Error> {
    if id.len() > MAX_ID_BYTES {
        return Err(Error::Invalid("an id or a progress token is longer than 1024 bytes"));
    }
    Ok(Bytes::copy_from_slice(id))
}

impl Open {
    pub(super) fn deliver(&self, event: Event) {
        if let Some(events) = &self.events {
            let _ = events.send(event);
        }
    }
}

impl Role {
    pub(super) fn of(method: &str) -> Self {
        match method {
            "tools/call" | "prompts/get" | "resources/read" | "tasks/result" => Self::Interactive,
            "subscriptions/listen" => Self::Subscription,
            _ => Self::Plain,
        }
    }
}

impl Call {
    /// Skips all that comes before the reply.
    pub(super) async fn reply(&mut self) -> Result<Object, Error> {
        loop {
            match self.events.recv().await {
                Some(Event::Message(_)) => {}
                Some(Event::Reply(reply)) => return Ok(reply),
                Some(Event::Failed { cause, .. }) => return Err(Error::unavailable(&cause)),
                None => return Err(Error::unavailable("the request was cancelled")),
            }
        }
    }

    /// Lets a parked call go on, under the progress token of the client's new request.
    pub(super) fn resume(&self, token: Option<&Bytes>) {
        if let Some(open) = self.peer.state.lock().open.get_mut(&self.id) {
            open.client_token = token.and_then(|token| kept(token).ok());
            open.is_parked = false;
        }
    }
}

impl Stream for Call {
    type Item = Event;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Event>> {
        self.events.poll_recv(cx)
    }
}

/// Hanging up cancels a request in 2026-07-28, but not in a session.
impl Drop for Call {
    fn drop(&mut self) {
        let mut state = self.peer.state.lock();
        state.last_used = Instant::now();
        let Some(open) = state.open.remove(&self.id) else { return };
        match open.role {
            Role::Listener | Role::Hold => {}
            Role::Plain | Role::Interactive if !self.peer.is_shared => {
                state.open.insert(self.id, Open { events: None, ..open });
            }
            Role::Plain | Role::Interactive | Role::Subscription => {
                let params = json!({ "requestId": self.id });
                let _ = self.peer.send(&json::request("notifications/cancelled", params));
            }
        }
    }
}
