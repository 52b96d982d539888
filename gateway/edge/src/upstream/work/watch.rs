//! Learns from a request which calls it starts, and from its response which of them have ended.

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use bytes::Bytes;
use drawbridge_certs::Sha256;
use drawbridge_revocation::Live;
use http::header::{self, HeaderMap, HeaderValue};
use http::{Method, Response, StatusCode, Uri};
use hyper::body::{Body, SizeHint};

use super::table::{Address, Call, Name, Transport};
use super::{Destination, Work};
use crate::code::Code;
use crate::net::{Broken, Polled, Source};
use crate::policy::Permit;
use crate::request::message::{self, Message, Subject};
use crate::request::{Refusal, headers};

/// A longer reply is not read. It ends its call with its stream, and names no task.
const MAX_REPLY_BYTES: usize = 64 << 10;

/// A call with a longer id, or that names more, is remembered without that.
const MAX_ID_BYTES: usize = 256;
const MAX_SUBJECT_BYTES: usize = 4 << 10;

/// Follows one exchange.
#[derive(Clone)]
pub(crate) struct Watch(Rc<Watched>);

struct Watched {
    work: Arc<Work>,
    owner: Sha256,
    credential: Arc<Live>,
    address: Arc<Address>,
    /// The session whose replies this exchange carries.
    key: Cell<Sha256>,
    method: Method,
    ticket: u64,
    /// What the request names, for a task that it may turn into.
    subjects: RefCell<Option<Vec<Subject>>>,
    /// The calls that the client has itself cancelled, once the origin has taken that.
    cancelled: RefCell<Vec<Box<str>>>,
}

struct Observed {
    source: Source,
    watch: Watch,
    is_events: bool,
    /// The line so far, or all of a JSON reply. `None` once it is too long.
    text: Option<Vec<u8>>,
    /// Whether the stream held something that may have been a reply, and could not be read.
    is_unsure: bool,
}

impl Work {
    /// Refuses a request that could start work which there is no room to remember.
    pub(crate) fn ensure_room(&self, permit: &Permit<'_>) -> Result<(), Refusal> {
        let head = permit.head();
        let is_watched =
            || permit.pinned_origin().is_some() || head.headers.contains_key(headers::VERSION);
        if head.method == Method::POST && is_watched() && !self.table.has_room(permit.owner()) {
            let message =
                "this agent has too many sessions with unanswered calls, or too many tasks";
            return Err(Refusal::new(Code::AgentLimit, message));
        }
        Ok(())
    }

    /// To be called just before a request is sent to `target`. `None` if it can start nothing that
    /// would outlive its socket.
    pub(crate) fn watch<D: Destination + 'static>(
        self: &Arc<Self>,
        permit: &mut Permit<'_>,
        destination: &Arc<D>,
        target: &Uri,
    ) -> Option<Watch> {
        let head = permit.head();
        let transport = if permit.legacy_target().is_some() {
            Transport::Legacy
        } else if permit.pinned_origin().is_some() && head.headers.contains_key(headers::SESSION) {
            Transport::Session
        } else if headers::wants_events(head) {
            Transport::Legacy
        } else if head.method == Method::POST && head.headers.contains_key(headers::VERSION) {
            Transport::Stateless
        } else {
            return None;
        };
        let watch =
            self.begin(permit, Arc::clone(destination) as _, transport, target, &head.headers)?;
        if let (Method::POST, Some(body)) = (watch.0.method.clone(), &mut permit.request().body) {
            let watch = watch.clone();
            body.listen(move |messages| watch.note_requests(messages));
        }
        Some(watch)
    }

    /// Remembers the session that a response opens, if it opens one.
    pub(crate) fn note_session<D: Destination + 'static>(
        self: &Arc<Self>,
        permit: &Permit<'_>,
        destination: &Arc<D>,
        target: &Uri,
        response: &HeaderMap,
    ) {
        if permit.pinned_origin().is_none()
            && response.contains_key(headers::SESSION)
            && let Some(watch) = self.begin(
                permit,
                Arc::clone(destination) as _,
                Transport::Session,
                target,
                response,
            )
        {
            watch.add(true, Vec::new());
        }
    }

    fn begin(
        self: &Arc<Self>,
        permit: &Permit<'_>,
        destination: Arc<dyn Destination>,
        transport: Transport,
        target: &Uri,
        named: &HeaderMap,
    ) -> Option<Watch> {
        let holder = permit.holder()?;
        // Copies, since each original keeps its whole read buffer alive.
        let copy = |value: &HeaderValue| HeaderValue::from_bytes(value.as_bytes()).ok();
        let kept = [headers::SESSION, headers::VERSION, header::AUTHORIZATION];
        let kept: HeaderMap = kept
            .into_iter()
            .filter_map(|name| Some((name.clone(), copy(named.get(name)?)?)))
            .collect();
        let target = target.to_string();
        let session = kept.get(headers::SESSION).map_or(&[][..], HeaderValue::as_bytes);
        let key = key(&*destination, &target, session);
        let address = Address {
            key,
            transport,
            destination,
            host: copy(permit.host())?,
            path: permit.head().uri.path().to_owned(),
            target: target.parse().ok()?,
            headers: kept,
        };
        Some(Watch(Rc::new(Watched {
            work: Arc::clone(self),
            owner: holder.owner,
            credential: Arc::clone(&holder.live),
            address: Arc::new(address),
            key: Cell::new(key),
            method: permit.head().method.clone(),
            ticket: self.table.ticket(),
            subjects: RefCell::default(),
            cancelled: RefCell::default(),
        })))
    }
}

impl Watch {
    /// For a stream of the 2024-11-05 transport, which carries the replies to posts to `target`.
    pub(crate) fn follow_legacy_session(&self, target: &Uri) {
        self.0.key.set(key(&*self.0.address.destination, &target.to_string(), &[]));
    }

    pub(crate) fn observe(self, response: Response<Source>) -> Response<Source> {
        let status = response.status();
        // A gateway before the origin may give up on a call that is still running.
        let may_be_running = status.is_success() || matches!(status.as_u16(), 502 | 504);
        let is_gone = self.0.method == Method::DELETE && status.is_success();
        let is_events =
            headers::lists(response.headers(), &header::CONTENT_TYPE, "text/event-stream");
        if is_gone {
            self.edit(|_| false);
        } else if !may_be_running {
            self.finish_own();
        } else if status.is_success() {
            if self.0.address.transport == Transport::Session {
                self.add(true, Vec::new());
            }
            if status == StatusCode::ACCEPTED {
                self.0.cancelled.take().iter().for_each(|id| self.finish(id));
            }
        }
        if is_gone || status != StatusCode::OK {
            return response;
        }
        response.map(|source| {
            Source::stream(Observed {
                source,
                watch: self,
                is_events,
                text: Some(Vec::new()),
                is_unsure: false,
            })
        })
    }

    /// `None` for a body that could not be read, though the origin may be able to.
    fn note_requests(&self, messages: Option<&[Message<'_>]>) {
        let (mut calls, mut all_subjects) = (Vec::new(), messages.map(|_| Vec::new()));
        for message in messages.unwrap_or_default() {
            self.0.cancelled.borrow_mut().extend(message.cancelled().map(Box::from));
            let name = match message.request_id() {
                Ok(None) => continue,
                Ok(Some(id)) if id.get().len() <= MAX_ID_BYTES => Name::Request(id.get().into()),
                _ => Name::Unknown,
            };
            let is_small = |all: &Vec<Subject>| {
                all.iter().map(|it| it.name.len()).sum::<usize>() <= MAX_SUBJECT_BYTES
            };
            let subjects = message.subjects().ok().filter(is_small);
            all_subjects = all_subjects
                .zip(subjects.clone())
                .map(|both| <[_; 2]>::from(both).concat())
                .filter(is_small);
            calls.push(self.call(name, subjects));
        }
        self.0.subjects.replace(all_subjects);
        calls.extend(messages.is_none().then(|| self.call(Name::Unknown, None)));
        if self.0.address.transport != Transport::Stateless && !calls.is_empty() {
            self.add(false, calls);
        }
    }

    fn call(&self, name: Name, subjects: Option<Vec<Subject>>) -> Call {
        let Watched { ticket, credential, address, .. } = &*self.0;
        let (credential, address) = (Arc::clone(credential), Arc::clone(address));
        Call { ticket: *ticket, name, subjects, credential, address }
    }

    /// Whether the text could be read.
    fn note_replies(&self, text: &[u8]) -> bool {
        let has = |part: &[u8]| memchr::memmem::find(text, part).is_some();
        let is_stateless = self.0.address.transport == Transport::Stateless;
        if !has(if is_stateless { br#""taskId""# } else { br#""id""# }) {
            return true;
        }
        let messages = message::skim(text);
        for reply in messages.iter().filter(|message| message.method().is_none()) {
            let task = |key| reply.text(&["result", "task", key]).or(reply.text(&["result", key]));
            if let Some(id) = task("taskId") {
                let is_new = reply.text(&["result", "task", "taskId"]).is_some()
                    || reply.text(&["result", "resultType"]) == Some("task");
                let is_running =
                    !matches!(task("status"), Some("completed" | "failed" | "cancelled"));
                self.note_task(id, is_new, is_running);
            }
            if let (Some(id), false) = (reply.id(), is_stateless) {
                self.finish(id.get());
            }
        }
        !messages.is_empty()
    }

    fn note_task(&self, task: &str, is_new: bool, runs: bool) {
        let Watched { work, owner, address, subjects, .. } = &*self.0;
        if is_new {
            let binding = work.tasks.bind(task, address.destination.id(), *owner);
            let name = Name::Task {
                id: task.into(),
                is_running: runs,
                since: Instant::now(),
                _binding: binding,
            };
            self.add(true, vec![self.call(name, subjects.borrow().clone())]);
        } else if !runs {
            self.edit(|calls| {
                for call in calls {
                    if matches!(&call.name, Name::Task { id, .. } if **id == *task) {
                        call.cancel();
                    }
                }
                true
            });
        }
    }

    /// Of two calls with one id, the one that this exchange made has ended, or else the newer.
    fn finish(&self, id: &str) {
        self.edit(|calls| {
            let is_named = |call: &Call| matches!(&call.name, Name::Request(own) if **own == *id);
            let own = calls.iter().position(|call| is_named(call) && call.ticket == self.0.ticket);
            own.or_else(|| calls.iter().rposition(is_named)).map(|index| calls.remove(index));
            true
        });
    }

    fn finish_own(&self) {
        if self.0.method == Method::POST && self.0.address.transport != Transport::Stateless {
            self.edit(|calls| {
                calls.retain(|call| {
                    call.ticket != self.0.ticket || matches!(call.name, Name::Task { .. })
                });
                true
            });
        }
    }

    fn add(&self, is_accepted: bool, calls: Vec<Call>) {
        let Watched { work, owner, address, credential, .. } = &*self.0;
        work.table.add(*owner, address, credential, is_accepted, calls);
        // Asked afterwards: either the review that follows a change sees this entry, or this does.
        if credential.is_stale() {
            work.is_due.store(true, Ordering::SeqCst);
        }
    }

    fn edit(&self, change: impl FnOnce(&mut Vec<Call>) -> bool) {
        self.0.work.table.edit(self.0.owner, self.0.key.get(), change);
    }
}

impl Observed {
    fn feed(&mut self, mut data: &[u8]) {
        while self.is_events
            && let Some(end) = memchr::memchr2(b'\n', b'\r', data)
        {
            self.append(&data[..end]);
            let line = self.text.replace(Vec::new());
            let is_read = line.is_none_or(|line| {
                line.strip_prefix(b"data:").is_none_or(|it| self.watch.note_replies(it))
            });
            self.is_unsure |= !is_read;
            data = &data[end + 1..];
        }
        self.append(data);
    }

    fn append(&mut self, data: &[u8]) {
        match &mut self.text {
            Some(text) if text.len() + data.len() <= MAX_REPLY_BYTES => {
                text.extend_from_slice(data);
            }
            Some(text) => {
                // A notification names its method before its long part, and ends no call.
                let start: Vec<_> = text.iter().chain(data).take(MAX_ID_BYTES).copied().collect();
                self.is_unsure |= memchr::memmem::find(&start, br#""method""#).is_none();
                self.text = None;
            }
            None => {}
        }
    }

    /// A server may close a stream before its reply, for the client to poll. That call runs on.
    fn end(&mut self) {
        if let (false, Some(text)) = (self.is_events, self.text.take()) {
            self.watch.note_replies(&text);
        }
        if !self.is_events || self.is_unsure {
            self.watch.finish_own();
        }
    }
}

impl Body for Observed {
    type Data = Bytes;
    type Error = Broken;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let frame = ready!(self.source.poll_frame(cx)).transpose()?;
        if let Some(data) = frame.as_ref().and_then(|frame| frame.data_ref()) {
            self.feed(data);
        }
        if frame.is_none() || self.source.is_finished() {
            self.end();
        }
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.source.is_finished()
    }

    fn size_hint(&self) -> SizeHint {
        self.source.size_hint()
    }
}

fn key(destination: &dyn Destination, target: &str, session: &[u8]) -> Sha256 {
    Sha256::of_parts(&[&destination.id().0, target.as_bytes(), session])
}
