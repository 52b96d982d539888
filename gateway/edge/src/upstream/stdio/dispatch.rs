//! Chooses the stream for each message that a server prints.
//!
//! Replies, progress and subscriptions name their request. Nothing on stdio says which call a
//! server's own request or log message belongs to, so it goes with the newest call that can carry
//! it. All of a process's streams are one agent's, so a wrong guess discloses nothing.

use serde_json::json;

use super::handshake::SUBSCRIPTION_ID;
use super::json::{self, IntoJson as _, Object};
use super::peer::{Event, Open, Peer, Role, State};

/// Messages that wait for a stream. The oldest is dropped first.
const MAX_BACKLOG: usize = 32;
const MAX_BACKLOG_MESSAGE: usize = 64 << 10;

impl Peer {
    pub(super) fn receive(&self, message: Object) {
        let mut state = self.state.lock();
        match (message.text("method").as_deref(), message.raw("id")) {
            (None, _) => {
                if let Some(open) = message.read("id").and_then(|id| state.open.remove(&id)) {
                    open.deliver(Event::Reply(reply_for(&open, message)));
                }
            }
            (Some("ping"), Some(id)) => drop(self.send(&json::success(id, json!({})))),
            (Some(_), Some(_)) => state.place(message, self.is_shared),
            (Some(method), None) => state.notify(method, message, self.is_shared),
        }
    }
}

impl State {
    fn notify(&mut self, method: &str, mut message: Object, is_shared: bool) {
        let params = message.object("params");
        if let Some(id) = params.object("_meta").read::<u64>(SUBSCRIPTION_ID) {
            if let Some(open) = self.open.get(&id) {
                message.edit_meta(|meta| meta.set(SUBSCRIPTION_ID, open.client_id.clone()));
                open.deliver(Event::Message(message));
            }
            return;
        }
        match (method, params.raw("progressToken")) {
            ("notifications/progress", _) if is_shared => {
                let open = params.read("progressToken").and_then(|id| self.open.get(&id));
                if let Some(open @ Open { client_token: Some(token), is_parked: false, .. }) = open
                {
                    message.set("params", params.with("progressToken", token.clone()));
                    open.deliver(Event::Message(message));
                }
            }
            ("notifications/progress", Some(token)) => {
                let has_token = |open: &&Open| {
                    open.client_token.as_ref().is_some_and(|own| json::is_same(own, token))
                };
                match self.open.values().rev().find(has_token) {
                    Some(open) => open.deliver(Event::Message(message)),
                    // A task goes on reporting after its request has been answered.
                    None => self.place(message, is_shared),
                }
            }
            // This is how a server ends a subscription without a reply.
            ("notifications/cancelled", _) if is_shared => {
                let id = params.read::<u64>("requestId");
                self.open.retain(|own, open| Some(*own) != id || open.role != Role::Subscription);
            }
            _ => self.place(message, is_shared),
        }
    }

    /// Finds a stream for a message that names none.
    pub(super) fn place(&mut self, message: Object, is_shared: bool) {
        let is_request = message.raw("id").is_some();
        let follows_call = is_request
            || matches!(
                message.text("method").as_deref(),
                Some("notifications/message" | "notifications/cancelled")
            );
        let streams = self.open.values_mut().rev().filter(|open| open.events.is_some());
        if is_shared && !follows_call {
            for listener in streams.filter(|open| open.role == Role::Listener) {
                listener.deliver(Event::Message(message.clone()));
            }
            return;
        }
        let rank = |open: &Open| match open.role {
            Role::Interactive if follows_call && !open.is_parked => Some(0),
            Role::Interactive if is_request => Some(1),
            Role::Listener if !is_shared => Some(2),
            _ => None,
        };
        let ranked = streams.filter_map(|open| Some((rank(open)?, open)));
        if let Some((_, open)) = ranked.min_by_key(|(rank, _)| *rank) {
            open.is_parked |= is_request && is_shared;
            open.deliver(Event::Message(message));
        } else if (is_request || !is_shared) && message.size() <= MAX_BACKLOG_MESSAGE {
            if self.backlog.len() == MAX_BACKLOG {
                self.backlog.pop_front();
            }
            // A copy, because the original counts against the process's unsent output.
            self.backlog.extend(Object::parse(&message.into_json()));
        }
    }
}

fn reply_for(open: &Open, mut reply: Object) -> Object {
    if open.role == Role::Subscription && reply.raw("result").is_some() {
        let result = reply.object("result");
        let meta = result.object("_meta").with(SUBSCRIPTION_ID, open.client_id.clone());
        reply.set("result", result.with("_meta", meta));
    }
    reply.with("id", open.client_id.clone())
}
