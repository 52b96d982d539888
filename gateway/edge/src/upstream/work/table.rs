//! The sessions, calls and tasks that each agent has at the origins, within a budget of memory.

use std::collections::HashMap;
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
const SESSION_BYTES: usize = 768;
const CALL_BYTES: usize = 160;
/// A session with nothing running is forgotten after this long without a request.
pub(super) const IDLE: Duration = Duration::from_hours(24);

#[derive(Default)]
pub(super) struct Table {
    /// By owner.
    agents: DashMap<Sha256, Agent>,
    bytes: AtomicUsize,
    tickets: AtomicU64,
}

#[derive(Default)]
pub(super) struct Agent {
    /// By [`Address::key`].
    pub(super) sessions: HashMap<Sha256, Session>,
    bytes: usize,
}

pub(super) struct Session {
    pub(super) address: Arc<Address>,
    /// The credential that used it last, or that one's successor.
    pub(super) credential: Arc<Live>,
    pub(super) used: Instant,
    /// Oldest first.
    pub(super) calls: Vec<Call>,
}

/// All that is needed to send a message into a session.
pub(super) struct Address {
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
    /// What the call needs permission for.
    pub(super) subjects: Vec<Subject>,
    pub(super) credential: Arc<Live>,
}

pub(super) enum Name {
    /// Its id, as JSON.
    Request(Box<str>),
    /// A task that has ended stays bound to its agent, who has yet to fetch the result.
    Task { id: Box<str>, is_running: bool, _binding: Option<TaskBinding> },
}

/// What to tell the origin about one session.
pub(super) struct Job {
    pub(super) address: Arc<Address>,
    pub(super) caller: Arc<Live>,
    pub(super) cancels: Vec<Cancel>,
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

    /// Changes a session, which is made first if it is new. Returns what had to make room.
    pub(super) fn update(
        &self,
        owner: Sha256,
        address: &Arc<Address>,
        credential: &Arc<Live>,
        change: impl FnOnce(&mut Vec<Call>),
    ) -> Vec<Job> {
        let mut agent = self.agents.entry(owner).or_default();
        let before = agent.bytes;
        let old = agent.sessions.remove(&address.key);
        agent.bytes -= old.as_ref().map_or(0, Session::bytes);
        let mut session = Session {
            address: Arc::clone(address),
            credential: Arc::clone(credential),
            used: Instant::now(),
            calls: old.map(|old| old.calls).unwrap_or_default(),
        };
        change(&mut session.calls);
        agent.put(session);
        let evicted = agent.shrink(AGENT_BYTES);
        self.account(before, agent.bytes);
        evicted
    }

    /// Changes a session if it is known. Returning `false` forgets it.
    pub(super) fn edit(
        &self,
        owner: Sha256,
        key: Sha256,
        change: impl FnOnce(&mut Vec<Call>) -> bool,
    ) {
        let Some(mut agent) = self.agents.get_mut(&owner) else { return };
        let Some(mut session) = agent.sessions.remove(&key) else { return };
        let before = agent.bytes;
        agent.bytes -= session.bytes();
        if change(&mut session.calls) {
            agent.put(session);
        }
        self.account(before, agent.bytes);
    }

    /// Visits every session. Returning `false` forgets it.
    pub(super) fn retain(&self, mut visit: impl FnMut(Sha256, &mut Session) -> bool) {
        self.agents.retain(|owner, agent| {
            let before = agent.bytes;
            agent
                .sessions
                .retain(|_, session| visit(*owner, session) && session.is_worth_keeping());
            agent.bytes = agent.sessions.values().map(Session::bytes).sum();
            self.account(before, agent.bytes);
            !agent.sessions.is_empty()
        });
    }

    /// Brings the total within its budget, at the expense of the agents that hold the most.
    pub(super) fn trim(&self) -> Vec<Job> {
        let (mut evicted, mut share) = (Vec::new(), AGENT_BYTES);
        while self.bytes.load(Ordering::Relaxed) > TOTAL_BYTES && share > 0 {
            share = share * 3 / 4;
            for mut agent in self.agents.iter_mut() {
                let before = agent.bytes;
                evicted.extend(agent.shrink(share));
                self.account(before, agent.bytes);
            }
        }
        evicted
    }

    fn account(&self, before: usize, after: usize) {
        self.bytes.fetch_add(after.wrapping_sub(before), Ordering::Relaxed);
    }
}

impl Agent {
    fn put(&mut self, session: Session) {
        if session.is_worth_keeping() {
            self.bytes += session.bytes();
            self.sessions.insert(session.address.key, session);
        }
    }

    /// Forgets idle sessions first, and then the oldest calls. A call that is forgotten is
    /// cancelled, or an agent could hide one behind a flood of others.
    fn shrink(&mut self, limit: usize) -> Vec<Job> {
        let mut evicted = Vec::new();
        while self.bytes > limit {
            let oldest = self
                .sessions
                .values()
                .min_by_key(|it| (it.calls.first().map(|call| call.ticket), it.used));
            let Some(mut session) =
                oldest.map(|it| it.address.key).and_then(|key| self.sessions.remove(&key))
            else {
                break;
            };
            self.bytes -= session.bytes();
            if !session.calls.is_empty() {
                let cancels = Vec::from_iter(session.calls.remove(0).cancel());
                if !cancels.is_empty() {
                    evicted.push(session.job(cancels, false));
                }
                self.put(session);
            }
        }
        evicted
    }
}

impl Session {
    pub(super) fn job(&self, cancels: Vec<Cancel>, ends_session: bool) -> Job {
        let (address, caller) = (Arc::clone(&self.address), Arc::clone(&self.credential));
        Job { address, caller, cancels, ends_session }
    }

    fn is_worth_keeping(&self) -> bool {
        self.address.transport == Transport::Session || !self.calls.is_empty()
    }

    fn bytes(&self) -> usize {
        let Address { path, target, headers, .. } = &*self.address;
        let target = target.path_and_query().map_or(0, |target| target.as_str().len());
        let texts = path.len() + target + headers.values().map(HeaderValue::len).sum::<usize>();
        SESSION_BYTES + texts + self.calls.iter().map(Call::bytes).sum::<usize>()
    }
}

impl Call {
    /// What stops the call, if it is running. It no longer counts as running after that.
    pub(super) fn cancel(&mut self) -> Option<Cancel> {
        match &mut self.name {
            Name::Request(id) => Some(Cancel::Request(id.clone())),
            Name::Task { id, is_running, .. } => {
                std::mem::take(is_running).then(|| Cancel::Task(id.clone()))
            }
        }
    }

    fn bytes(&self) -> usize {
        let (Name::Request(id) | Name::Task { id, .. }) = &self.name;
        let subjects =
            self.subjects.iter().map(|subject| size_of::<Subject>() + subject.name.len());
        CALL_BYTES + id.len() + subjects.sum::<usize>()
    }
}
