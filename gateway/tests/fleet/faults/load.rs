//! Operators and agents that go on whatever happens, and write down what they are told.

use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::{Scope, sleep};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde_json::{Value, json};

use super::history::{History, PHASES, QUOTA, Request};
use crate::enrollment::steps::{Token, call, csr, identity, new_key, rotation, text};
use crate::fleet::nodes::Node;
use crate::kit::{Call, Client, Connection, Identity, PATIENCE, Raw, Reply, get};

/// It keeps the load from starving a small machine, and bounds the history.
const PAUSE: Duration = Duration::from_millis(20);
/// The agents that were issued last are tried again and again, revoked or not.
const PROBED: usize = 6;

pub(super) struct Load {
    pub(super) history: Mutex<History>,
    pub(super) tokens: [Token; PHASES],
    pub(super) phase: AtomicUsize,
    is_over: AtomicBool,
    clients: [Mutex<Client>; 3],
    sockets: [PathBuf; 3],
    spenders: [Identity; PHASES],
    agents: Mutex<Vec<(String, Identity)>>,
    turn: AtomicUsize,
}

/// Dropping it ends the load.
pub(super) struct Stops<'a>(&'a AtomicBool);

impl Load {
    pub(super) fn new(nodes: &[Node; 3]) -> Self {
        let flags = format!("--scope create --max-uses {QUOTA}");
        let tokens: [_; PHASES] = std::array::from_fn(|_| Token::mint(&nodes[0], &flags));
        let enroll =
            |phase: usize| tokens[phase].enroll(&nodes[1], &format!("spender-{phase}"), &new_key());
        nodes[1].wait_serving();
        Self {
            spenders: std::array::from_fn(enroll),
            tokens,
            phase: AtomicUsize::new(0),
            history: Mutex::default(),
            is_over: AtomicBool::new(false),
            clients: nodes.each_ref().map(|node| Mutex::new(node.anonymous())),
            sockets: nodes.each_ref().map(|node| node.path("data/admin.sock")),
            agents: Mutex::default(),
            turn: AtomicUsize::new(0),
        }
    }

    /// Each node has threads of its own, so that a paused one holds up only those.
    pub(super) fn start<'a>(&'a self, scope: &'a Scope<'a, '_>) -> Stops<'a> {
        for node in 0..3 {
            scope.spawn(move || self.repeat(PAUSE, || _ = self.issue_renew_and_revoke(node)));
            scope.spawn(move || self.repeat(PAUSE * 50, || self.spend(node)));
            let mut open = Vec::new();
            scope.spawn(move || self.repeat(PAUSE, || self.probe(node, &mut open)));
        }
        Stops(&self.is_over)
    }

    pub(super) fn readdress(&self, number: usize, node: &Node) {
        *self.clients[number].lock() = node.anonymous();
    }

    pub(super) fn revocations(&self) -> usize {
        self.history.lock().revoked.len()
    }

    fn repeat(&self, pause: Duration, mut work: impl FnMut()) {
        while !self.is_over.load(Ordering::SeqCst) {
            work();
            sleep(pause);
        }
    }

    /// The renewal goes to another node, and races the revocation.
    fn issue_renew_and_revoke(&self, node: usize) -> Option<()> {
        let (turn, key) = (self.turn.fetch_add(1, Ordering::Relaxed), new_key());
        let name = format!("agent-{turn}");
        let request = json!({ "agent": name, "sponsor": "alice", "csr": csr(&key) });
        let issued = self.command(node, "/v1/issue", &request)?;
        let agent = Identity::new(text(&issued["cert_pem"]), key.to_pem());
        self.acknowledged(&name, &agent);
        sleep(PAUSE * 8);
        let renewal = || {
            let key = new_key();
            let reply = self.send((node + 1 + turn % 2) % 3, &agent, rotation(&name, &key))?;
            (reply.status == 200).then(|| self.acknowledged(&name, &identity(&reply, &key)))
        };
        std::thread::scope(|scope| {
            scope.spawn(renewal);
            sleep(PAUSE * u32::try_from(turn % 4).unwrap());
            let request = json!({ "select": { "serials": { "serials": [agent.serial] } } });
            let done = self.command(node, "/v1/revoke", &request)?;
            let mut history = self.history.lock();
            history.revoked.insert(name.clone(), Instant::now());
            history.counted_out += usize::from(done["fleet"]["counted_out"] != json!([]));
            Some(())
        })
    }

    fn acknowledged(&self, name: &str, certificate: &Identity) {
        self.history.lock().issued.push(certificate.serial.clone());
        self.agents.lock().push((name.to_owned(), certificate.clone()));
    }

    fn spend(&self, node: usize) {
        let phase = self.phase.load(Ordering::SeqCst).min(PHASES - 1);
        let reply = self.send(node, &self.spenders[phase], call("create"));
        let (status, mut history) = (reply.map(|reply| reply.status), self.history.lock());
        history.spent[phase] += usize::from(status == Some(200));
        history.exhausted[phase] += usize::from(status == Some(403));
    }

    /// Over connections that were opened before the revocation where there are some.
    fn probe(&self, node: usize, open: &mut Vec<(String, Connection)>) {
        let pick = self.turn.fetch_add(1, Ordering::Relaxed) % PROBED;
        let Some((agent, certificate)) = self.agents.lock().iter().rev().nth(pick).cloned() else {
            return;
        };
        let kept = open.iter().position(|(serial, _)| *serial == certificate.serial);
        let kept = kept.map(|place| open.remove(place).1).filter(|it| !it.is_closed());
        let Some(mut connection) = kept.or_else(|| self.connect(node, &certificate)) else {
            return;
        };
        let number = {
            let requests = &mut self.history.lock().requests;
            requests.push(Request { agent, sent: Instant::now(), node, answer: None });
            requests.len() - 1
        };
        let Ok(reply) = connection.try_send(get(&format!("/probe/{number}"))) else { return };
        let error = reply.header("drawbridge-error").unwrap_or_default().to_owned();
        self.history.lock().requests[number].answer = Some((reply.status, error));
        open.insert(0, (certificate.serial, connection));
        open.truncate(PROBED);
    }

    fn connect(&self, node: usize, agent: &Identity) -> Option<Connection> {
        let client = self.clients[node].lock().clone();
        client.presenting(agent).try_connect().ok()
    }

    fn send(&self, node: usize, agent: &Identity, call: Call) -> Option<Reply> {
        self.connect(node, agent)?.try_send(call).ok()
    }

    /// The answer, if it is a success. The node may die at any point.
    fn command(&self, node: usize, path: &str, body: &Value) -> Option<Value> {
        let (socket, body) = (UnixStream::connect(&self.sockets[node]).ok()?, body.to_string());
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut raw = Raw::new(socket);
        let head =
            "HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nContent-Type: application/json";
        raw.try_send(format!("POST {path} {head}\r\nContent-Length: {}\r\n\r\n{body}", body.len()))
            .ok()?;
        let answer = raw.rest();
        serde_json::from_str(answer.strip_prefix("HTTP/1.1 200")?.split_once("\r\n\r\n")?.1).ok()
    }
}

impl Drop for Stops<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::SeqCst);
    }
}
