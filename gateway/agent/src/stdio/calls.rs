//! The requests that await an answer, and the one way to the client's standard input. Each
//! request gets one answer, on whichever stream that comes.

use std::collections::HashMap;

use drawbridge_certs::jose::base64url;
use drawbridge_certs::random_bytes;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::sync::{Notify, mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use super::message::Message;
use crate::jsonrpc::{Envelope, error_response, is_batch, value_of};

pub(super) struct Calls {
    output: mpsc::Sender<String>,
    /// By the JSON text of the id.
    waiting: Mutex<HashMap<String, Waiter>>,
    delivered: Notify,
}

struct Waiter {
    /// The number of the message that holds the request.
    message: u64,
    asker: Asker,
}

enum Asker {
    Client {
        method: Option<String>,
        cancelled: CancellationToken,
        _open: mpsc::Sender<()>,
    },
    /// A request of our own, whose answer the client must not see.
    Bridge(oneshot::Sender<Value>),
}

/// Follows the requests of one message.
pub(super) struct Claim {
    /// Nothing is sent. It closes when the last waiter is gone.
    open: mpsc::Receiver<()>,
    cancelled: CancellationToken,
}

impl Calls {
    pub(super) fn new(output: mpsc::Sender<String>) -> Self {
        Self { output, waiting: Mutex::default(), delivered: Notify::new() }
    }

    /// `None` if one of its ids is taken.
    pub(super) fn claim(&self, message: &Message) -> Option<Claim> {
        let mut waiting = self.waiting.lock();
        if message.ids.iter().any(|id| waiting.contains_key(&id.to_string())) {
            return None;
        }
        let ((sender, open), cancelled) = (mpsc::channel(1), CancellationToken::new());
        for id in &message.ids {
            let asker = Asker::Client {
                method: message.method.clone(),
                cancelled: cancelled.clone(),
                _open: sender.clone(),
            };
            waiting.insert(id.to_string(), Waiter { message: message.number, asker });
        }
        Some(Claim { open, cancelled })
    }

    /// A request of our own, and where its result will arrive. An error arrives as null.
    pub(super) fn compose(
        &self,
        method: &str,
        params: Value,
    ) -> (Message, oneshot::Receiver<Value>) {
        let id = json!(format!("drawbridge-{}", base64url(&random_bytes::<9>())));
        let (sender, result) = oneshot::channel();
        let mut waiting = self.waiting.lock();
        waiting
            .retain(|_, waiter| !matches!(&waiter.asker, Asker::Bridge(left) if left.is_closed()));
        let message = Message::compose(Some(id.clone()), method, params);
        let waiter = Waiter { message: message.number, asker: Asker::Bridge(sender) };
        waiting.insert(id.to_string(), waiter);
        (message, result)
    }

    pub(super) fn is_waiting(&self, message: &Message) -> bool {
        !self.open_ids(message).is_empty()
    }

    pub(super) async fn answered(&self, message: &Message) {
        loop {
            let delivered = self.delivered.notified();
            if !self.is_waiting(message) {
                return;
            }
            delivered.await;
        }
    }

    pub(super) fn cancel(&self, id: &Value) {
        if let Some(Asker::Client { cancelled, .. }) = self.take(id) {
            cancelled.cancel();
        }
    }

    /// Passes on what the server sent, unless it answers nothing that the client waits for.
    /// `observe` sees each answer, and its request's method, before the client does.
    pub(super) async fn deliver(
        &self,
        text: &str,
        observe: impl Fn(&str, &Envelope<'_>),
    ) -> serde_json::Result<()> {
        let all = Envelope::parse_all(text.as_bytes())?;
        // Reserved first: a request must not count as answered while its answer can still be lost.
        let Ok(permit) = self.output.reserve().await else { return Ok(()) };
        let mut is_wanted = all.iter().any(|one| one.method.is_some());
        for one in &all {
            let waiter = one.response_id().and_then(|id| self.take(id));
            match waiter {
                Some(Asker::Client { method, .. }) => {
                    observe(method.as_deref().unwrap_or_default(), one);
                    is_wanted = true;
                }
                Some(Asker::Bridge(result)) => _ = result.send(value_of(one.result)),
                None => {}
            }
        }
        if is_wanted {
            // In valid JSON a line break can only be white space.
            permit.send(text.trim().replace(['\r', '\n'], " ") + "\n");
        }
        self.delivered.notify_waiters();
        Ok(())
    }

    /// Answers those of a message's requests that still wait.
    pub(super) async fn fail(&self, message: &Message, error: &Value) {
        let Ok(permit) = self.output.reserve().await else { return };
        let open = self.open_ids(message).into_iter().filter(|id| self.take(id).is_some());
        let responses: Vec<_> = open.map(|id| error_response(id, error)).collect();
        match responses.as_slice() {
            [] => {}
            [one] if !is_batch(&message.body) => permit.send(format!("{one}\n")),
            all => permit.send(format!("{}\n", json!(all))),
        }
    }

    /// Answers a line that never became a call.
    pub(super) async fn reject(&self, id: &Value, error: &Value) {
        let _ = self.output.send(format!("{}\n", error_response(id, error))).await;
    }

    fn open_ids<'a>(&self, message: &'a Message) -> Vec<&'a Value> {
        let waiting = self.waiting.lock();
        let is_open = |id: &&Value| {
            waiting.get(&id.to_string()).is_some_and(|waiter| waiter.message == message.number)
        };
        message.ids.iter().filter(is_open).collect()
    }

    fn take(&self, id: &Value) -> Option<Asker> {
        self.waiting.lock().remove(&id.to_string()).map(|waiter| waiter.asker)
    }
}

impl Claim {
    /// Waits until each request has been answered or cancelled.
    pub(super) async fn settled(&mut self) {
        self.open.recv().await;
    }

    pub(super) fn is_cancelled(&self) -> bool {
        self.cancelled.is_cancelled()
    }
}
