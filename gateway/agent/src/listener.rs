//! An event stream that outlasts certificates. The gateway cuts a stream when the certificate
//! that opened it ends, so one that only listens is opened again after each renewal.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt as _;
use http::{HeaderName, HeaderValue, Method, StatusCode};

use crate::agent::Agent;
use crate::error::Error;
use crate::jsonrpc::Envelope;
use crate::pass::Pass;
use crate::reply::{Reply, promptly};
use crate::sse::{Event, Events};
use crate::transport::Outgoing;

pub(crate) const LAST_EVENT_ID: HeaderName = HeaderName::from_static("last-event-id");
const ACKNOWLEDGED: &str = "notifications/subscriptions/acknowledged";
/// A server allows one GET stream to a session, and takes a moment to see the old one close.
const CONFLICT_PAUSES: [u64; 7] = [10, 20, 50, 100, 250, 1000, 2000];
/// Events that are taken from the old stream once the new one is open.
const MAX_LEFTOVERS: usize = 256;

pub(crate) struct Listener {
    agent: Arc<Agent>,
    /// A GET or a `subscriptions/listen`, which start no work. Carries the last event's id.
    pub(crate) request: Outgoing,
    events: Option<Events>,
    credential: Pass,
    leftovers: VecDeque<Event>,
    is_reopened: bool,
    /// An HTTP+SSE session is its stream, so another stream would be another session.
    is_session: bool,
}

impl Listener {
    pub(crate) fn new(
        agent: Arc<Agent>,
        request: Outgoing,
        (reply, credential): (Reply, Pass),
    ) -> Self {
        Self {
            events: Some(Events::new(reply, agent.max_message())),
            agent,
            request,
            credential,
            leftovers: VecDeque::new(),
            is_reopened: false,
            is_session: false,
        }
    }

    /// `None` when the server has ended the stream.
    pub(crate) async fn next(&mut self) -> Result<Option<Event>, Error> {
        loop {
            if let Some(event) = self.leftovers.pop_front() {
                return Ok(Some(event));
            }
            let Some(events) = &mut self.events else { return Ok(None) };
            let read = tokio::select! {
                biased;
                () = self.credential.replaced().cancelled(), if !self.is_session => None,
                read = events.next() => Some(read),
            };
            match read {
                Some(Ok(Some(event))) if self.is_reopened && is_acknowledgement(&event) => {}
                Some(Ok(Some(event))) => {
                    self.is_session |= event.name == "endpoint";
                    if self.request.method == Method::GET {
                        remember_id(&mut self.request, &event);
                    }
                    return Ok(Some(event));
                }
                Some(Ok(None)) => return Ok(None),
                Some(Err(error)) if self.is_session || self.credential.is(&self.agent.pass()) => {
                    return Err(self.agent.diagnose(error, &self.credential).await);
                }
                Some(Err(_)) | None => self.reopen().await?,
            }
        }
    }

    async fn reopen(&mut self) -> Result<(), Error> {
        // Subscriptions may overlap, and so leave no gap. GET streams may not.
        if self.request.method == Method::GET {
            self.close();
        }
        let mut pauses = CONFLICT_PAUSES.into_iter().map(Duration::from_millis);
        loop {
            let (reply, credential) = promptly(self.agent.send(&self.request, None)).await?;
            if reply.is_event_stream() {
                self.close();
                self.events = Some(Events::new(reply, self.agent.max_message()));
                (self.credential, self.is_reopened) = (credential, true);
                return Ok(());
            }
            match pauses.next().filter(|_| reply.status == StatusCode::CONFLICT) {
                Some(pause) => tokio::time::sleep(pause).await,
                None => return Err(reply.into_error().await),
            }
        }
    }

    /// Keeps the events that have already arrived.
    fn close(&mut self) {
        let Some(mut old) = self.events.take() else { return };
        let arrived = std::iter::from_fn(|| old.next().now_or_never()?.ok()?);
        for event in arrived.take(MAX_LEFTOVERS) {
            remember_id(&mut self.request, &event);
            if !(self.is_reopened && is_acknowledgement(&event)) {
                self.leftovers.push_back(event);
            }
        }
    }
}

/// Makes `request` resume after `event`.
pub(crate) fn remember_id(request: &mut Outgoing, event: &Event) {
    match event.id.as_deref().map(HeaderValue::from_str) {
        Some(Ok(id)) if !id.is_empty() => _ = request.headers.insert(LAST_EVENT_ID, id),
        Some(_) => _ = request.headers.remove(LAST_EVENT_ID),
        None => {}
    }
}

fn is_acknowledgement(event: &Event) -> bool {
    let message = event.message().and_then(|text| serde_json::from_str::<Envelope<'_>>(text).ok());
    message.is_some_and(|message| message.method.as_deref() == Some(ACKNOWLEDGED))
}
