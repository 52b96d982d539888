//! The sessions, calls and tasks that each agent has at the origins, within a budget of memory.
//! Nothing that may be running is forgotten to make room, or an agent could hide a call in a flood.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use dashmap::DashMap;
use drawbridge_certs::Sha256;
use drawbridge_revocation::Live;
use http::{HeaderMap, HeaderValue, Uri};

use super::Destination;
use crate::policy::TaskBinding;
use crate::request::message::Subject;

/// About 2,000 sessions or 10,000 calls for an agent, and 64 times that in all.
const AGENT_BYTES: usize = 2 << 20;
const TOTAL_BYTES: usize = 64 * AGENT_BYTES;
/// What each agent may hold while the total is used up.
const SCARCE_BYTES: usize = 64 << 10;
const ADDRESS_BYTES: usize = 768;
const CALL_BYTES: usize = 160;
/// A session is forgotten after this long without a request, and so is a task.
pub(super) const IDLE: Duration = Duration::from_hours(24);

#[derive(Default)]
pub(super) struct Table {
    /// By owner.
    agents: DashMap<Sha256, Agent>,
    bytes: AtomicUsize,
    tickets: AtomicU64,
}

#[derive(Default)]
struct Agent {
    /// By [`Address::key`].
    sessions: HashMap<Sha256, Session>,
    bytes: usize,
}

pub(super) struct Session {
    /// That of the last request that the origin accepted, if it has accepted one.
    pub(super) address: Arc<Address>,
    is_accepted: bool,
    /// The credential that used it last, or that one's successor.
    pub(super) credential: Arc<Live>,
    pub(super) used: Instant,
    /// Oldest first.
    pub(super) calls: Vec<Call>,
}

/// All that is needed to send a message into a session.
pub(super) struct Address {
    /// It covers the target too, so that a request elsewhere cannot redirect a cancellation.
    pub(super) key: Sha256,
    pub(super) transport: Transport,
    pub(super) destination: Arc<dyn Destination>,
    /// As the client named them, to find the route again.
    pub(super) host: HeaderValue,
    pub(super) path: String,
    /// As the origin names it.
    pub(super) target: Uri,
    /// The session's id, the protocol's version, and the client's own login to the origin.
    pub(super) headers: HeaderMap,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Transport {
    /// With an `Mcp-Session-Id`, which DELETE ends.
    Session,
    /// That of 2024-11-05, whose session ends with its stream.
    Legacy,
    /// Closing the socket cancels a call, so only tasks are remembered.
    Stateless,
}

pub(super) struct Call {
    /// Names the exchange that made it, since a client may give two calls one id.
    pub(super) ticket: u64,
    pub(super) name: Name,
    /// What the call needs permission for. `None` if that is not known.
    pub(super) subjects: Option<Vec<Subject>>,
    pub(super) credential: Arc<Live>,
    /// A cancellation goes the way that the call itself went.
    pub(super) address: Arc<Address>,
}

pub(super) enum Name {
    /// Its id, as JSON.
    Request(Box<str>),
    /// A task that has ended stays bound to its agent, who has yet to fetch the result.
    Task { id: Box<str>, is_running: bool, since: Instant, _binding: TaskBinding },
    /// Its id could not be read or kept, so only the end of its session stops it.
    Unknown,
}

/// What to tell the origin about one session.
pub(super) struct Job {
    pub(super) address: Arc<Address>,
    pub(super) caller: Arc<Live>,
    pub(super) cancels: Vec<(Arc<Address>, Cancel)>,
    pub(super) ends_session: bool,
}

pub(super) enum Cancel {
    Request(Box<str>),
    Task(Box<str>),
}

impl Table {
    pub(super) fn ticket(&self) -> u64 {
        self.tickets.fetch_add(1, Ordering::Relaxed)
    }

    /// Whether the agent may start more, once all that can go has made room.
    pub(super) fn has_room(&self, owner: Sha256) -> bool {
        let limit = self.limit();
        if self.agents.get(&owner).is_none_or(|agent| agent.bytes <= limit) {
            return true;
        }
        self.change(owner, |agent| agent.shrink(limit)).is_none_or(|bytes| bytes <= limit)
    }

    /// Adds calls to a session, which is made first if it is new. `is_accepted` says that the origin
    /// has taken a request at this address.
    pub(super) fn add(
        &self,
        owner: Sha256,
        address: &Arc<Address>,
        credential: &Arc<Live>,
        is_accepted: bool,
        calls: Vec<Call>,
    ) {
        let mut agent = self.agents.entry(owner).or_default();
        let before = agent.bytes;
        let mut session = agent.take(address.key).unwrap_or_else(|| Session {
            address: Arc::clone(address),
            is_accepted,
            credential: Arc::clone(credential),
            used: Instant::now(),
            calls: Vec::new(),
        });
        (session.credential, session.used) = (Arc::clone(credential), Instant::now());
        session.is_accepted |= is_accepted;
        let is_usual = session.address.headers == address.headers;
        if is_accepted && !is_usual {
            session.address = Arc::clone(address);
        }
        let address = if is_usual { &session.address } else { address };
        session
            .calls
            .extend(calls.into_iter().map(|call| Call { address: Arc::clone(address), ..call }));
        agent.put(session);
        self.account(before, agent.bytes);
    }

    /// Changes a session if it is known. Returning `false` forgets it.
    pub(super) fn edit(
        &self,
        owner: Sha256,
        key: Sha256,
        change: impl FnOnce(&mut Vec<Call>) -> bool,
    ) {
        self.change(owner, |agent| {
            if let Some(mut session) = agent.take(key)
                && change(&mut session.calls)
            {
                agent.put(session);
            }
        });
    }

    /// Visits every session. Returning `false` forgets it.
    pub(super) fn retain(&self, mut visit: impl FnMut(Sha256, &mut Session) -> bool) {
        self.agents.retain(|owner, agent| {
            let before = agent.bytes;
            agent
                .sessions
                .retain(|_, session| visit(*owner, session) && session.is_worth_keeping());
            agent.count();
            self.account(before, agent.bytes);
            !agent.sessions.is_empty()
        });
    }

    /// Returns what the agent holds afterwards.
    fn change(&self, owner: Sha256, change: impl FnOnce(&mut Agent)) -> Option<usize> {
        let mut agent = self.agents.get_mut(&owner)?;
        let before = agent.bytes;
        change(&mut agent);
        self.account(before, agent.bytes);
        Some(agent.bytes)
    }

    fn limit(&self) -> usize {
        if self.bytes.load(Ordering::Relaxed) > TOTAL_BYTES { SCARCE_BYTES } else { AGENT_BYTES }
    }

    fn account(&self, before: usize, after: usize) {
        self.bytes.fetch_add(after.wrapping_sub(before), Ordering::Relaxed);
    }
}

impl Agent {
    fn take(&mut self, key: Sha256) -> Option<Session> {
        self.sessions.remove(&key).inspect(|session| self.bytes -= session.bytes())
    }

    fn put(&mut self, session: Session) {
        if session.is_worth_keeping() {
            self.bytes += session.bytes();
            self.sessions.insert(session.address.key, session);
        }
    }

    fn count(&mut self) {
        self.bytes = self.sessions.values().map(Session::bytes).sum();
    }

    /// Gives up the older half of what has ended or is idle. If that is not enough, the calls of
    /// each session are remembered as one, whose id is unknown.
    fn shrink(&mut self, limit: usize) {
        let is_idle = |session: &Session| session.calls.is_empty();
        let mut uses: Vec<_> =
            self.sessions.values().filter(|it| is_idle(it)).map(|it| it.used).collect();
        uses.sort_unstable();
        let median = uses.get(uses.len() / 2);
        self.sessions.retain(|_, session| !is_idle(session) || Some(&session.used) > median);
        for session in self.sessions.values_mut() {
            let mut spare =
                session.calls.iter().filter(|call| !call.is_running()).count().div_ceil(2);
            session.calls.retain(|call| {
                call.is_running() || spare.checked_sub(1).map(|left| spare = left).is_none()
            });
        }
        self.count();
        if self.bytes > limit {
            self.sessions.values_mut().for_each(Session::merge_calls);
            self.count();
        }
    }
}

impl Session {
    /// Until the origin has accepted a request, a call that it is working on shows the way.
    pub(super) fn surest_address(&self) -> &Arc<Address> {
        match self.calls.first() {
            Some(call) if !self.is_accepted => &call.address,
            _ => &self.address,
        }
    }

    fn merge_calls(&mut self) {
        let mut credentials = HashSet::new();
        self.calls.retain_mut(|call| {
            if matches!(call.name, Name::Task { .. }) {
                return true;
            }
            (call.name, call.subjects, call.ticket) = (Name::Unknown, None, u64::MAX);
            credentials.insert(call.credential.id)
        });
    }

    fn is_worth_keeping(&self) -> bool {
        (self.is_accepted && self.address.transport == Transport::Session) || !self.calls.is_empty()
    }

    fn bytes(&self) -> usize {
        let (mut bytes, mut last) = (self.address.bytes(), &self.address);
        for call in &self.calls {
            let is_counted =
                Arc::ptr_eq(&call.address, &self.address) || Arc::ptr_eq(&call.address, last);
            bytes += call.bytes() + if is_counted { 0 } else { call.address.bytes() };
            last = &call.address;
        }
        bytes
    }
}

impl Address {
    fn bytes(&self) -> usize {
        let target = self.target.path_and_query().map_or(0, |target| target.as_str().len());
        let headers: usize = self.headers.values().map(HeaderValue::len).sum();
        ADDRESS_BYTES + self.host.len() + self.path.len() + target + headers
    }
}

impl Call {
    pub(super) fn is_running(&self) -> bool {
        !matches!(self.name, Name::Task { is_running: false, .. })
    }

    /// What stops the call, if it is running and has a name. A task no longer counts as running.
    pub(super) fn cancel(&mut self) -> Option<(Arc<Address>, Cancel)> {
        let cancel = match &mut self.name {
            Name::Request(id) => Cancel::Request(id.clone()),
            Name::Task { id, is_running, .. } => {
                std::mem::take(is_running).then(|| Cancel::Task(id.clone()))?
            }
            Name::Unknown => return None,
        };
        Some((Arc::clone(&self.address), cancel))
    }

    fn bytes(&self) -> usize {
        let id = match &self.name {
            Name::Request(id) | Name::Task { id, .. } => id.len(),
            Name::Unknown => 0,
        };
        let subjects = self.subjects.iter().flatten();
        CALL_BYTES + id + subjects.map(|it| size_of::<Subject>() + it.name.len()).sum::<usize>()
    }
}
