//! Tests that own the clock and the disk.

mod details;
mod disk;
mod durability;
mod hanging;
mod lineage;
mod model;
mod rules;

use std::sync::{Arc, mpsc};
use std::time::Duration;

use drawbridge_certs::{IssuerId, Serial, Sha256, Timestamp};

use self::disk::{FakeDisk, Hang};
use crate::actor::{self, Command, Inbox, Reply, Verdict};
use crate::ledger::Ledger;
use crate::*;

const ISSUER: IssuerId = IssuerId([7; 8]);
const GRACE: Duration = Duration::from_secs(30);

/// The actor's work without its thread.
struct Rig {
    disk: Arc<FakeDisk>,
    ledger: Ledger,
    inbox: Arc<Inbox>,
    now: Timestamp,
}

#[derive(Debug, PartialEq, Eq)]
enum Failed<E> {
    Refused(E),
    Disk,
}

type Outcome<T, E> = Result<T, Failed<E>>;

impl Rig {
    fn new() -> Self {
        let disk = Arc::new(FakeDisk::default());
        Store::format(disk.clone()).unwrap();
        Self::on(disk, Timestamp::from_seconds(1_800_000_000))
    }

    fn on(disk: Arc<FakeDisk>, now: Timestamp) -> Self {
        let ledger = Ledger::load(Store::on_disk(disk.clone()).unwrap()).unwrap();
        ledger.store.set_patience(Duration::MAX);
        Self { ledger, disk, inbox: Arc::default(), now }
    }

    fn after_power_loss(&self) -> Self {
        Self::on(Arc::new(self.disk.synced()), self.now)
    }

    fn after_kill(&self) -> Self {
        Self::on(Arc::new(self.disk.written()), self.now)
    }

    fn settle(&mut self, withdrawals: Vec<Command>, grants: Vec<Command>) {
        let now = self.now;
        for (reply, settled) in
            actor::settle(&mut self.ledger, &self.inbox, withdrawals, grants, &|| now)
        {
            reply(settled);
        }
        let arrived = self.inbox.take_withdrawals();
        if !arrived.is_empty() {
            self.settle(arrived, vec![]);
        }
    }

    /// The next commit hangs, and is given up as soon as it does.
    fn hang(&self, hang: Hang) {
        self.disk.hang(hang);
        self.ledger.store.set_patience(Duration::ZERO);
    }

    /// Ends a hang or a shortage, and lets the store catch up.
    fn heal(&mut self) {
        self.disk.heal();
        self.ledger.store.set_patience(Duration::MAX);
        wait_until(|| !self.ledger.is_writing());
        self.advance(0);
    }

    fn advance(&mut self, seconds: u64) {
        self.now = self.now + Duration::from_secs(seconds);
        self.settle(vec![], vec![]);
    }

    fn grant<T: Send + 'static, E: Send + 'static>(
        &mut self,
        decide: impl FnOnce(&mut Draft<'_>) -> Result<T, E> + Send + 'static,
    ) -> Outcome<T, E> {
        let (command, outcome) = command(decide);
        self.settle(vec![], vec![command]);
        outcome.recv().unwrap()
    }

    fn withdraw<T: Send + 'static, E: Send + 'static>(
        &mut self,
        decide: impl FnOnce(&mut Draft<'_>) -> Result<T, E> + Send + 'static,
    ) -> Outcome<T, E> {
        let (command, outcome) = command(decide);
        self.settle(vec![command], vec![]);
        outcome.recv().unwrap()
    }

    fn issue(&mut self, number: usize, agent: &str, seconds: u64) -> Outcome<Record, IssueError> {
        let terms = self.terms(agent, seconds);
        self.grant(move |draft| draft.issue(id(number), terms))
    }

    fn derive(
        &mut self,
        parent: usize,
        number: usize,
        agent: &str,
        seconds: u64,
    ) -> Outcome<Record, IssueError> {
        let terms = self.terms(agent, seconds);
        self.grant(move |draft| draft.derive(id(parent), id(number), terms))
    }

    fn renew(&mut self, old: usize, number: usize, seconds: u64) -> Outcome<Record, RenewError> {
        let terms = self.terms("taken-from-the-predecessor", seconds);
        self.grant(move |draft| draft.renew(id(old), id(number), terms, GRACE))
    }

    fn revoke(&mut self, selection: Selection) -> Outcome<Report, RevokeError> {
        self.withdraw(move |draft| draft.revoke(&Revoke { selection, detail: None, since: None }))
    }

    fn phase(&self, number: usize) -> Option<Phase> {
        match self.ledger.index.standing(id(number)) {
            Standing::Live(live) => Some(live.state.phase()),
            Standing::Dead(phase) => Some(phase),
            Standing::Unknown => None,
        }
    }

    fn terms(&self, agent: &str, seconds: u64) -> Terms {
        let grant = Grant {
            agent: agent.parse().unwrap(),
            sponsor: "ops@example.com".parse().unwrap(),
            scopes: vec!["read".parse().unwrap()],
        };
        let not_after = self.now + Duration::from_secs(seconds);
        Terms::new(Kind::Bridge, grant, Sha256::of(b"certificate"), not_after, self.now)
    }
}

fn command<T: Send + 'static, E: Send + 'static>(
    decide: impl FnOnce(&mut Draft<'_>) -> Result<T, E> + Send + 'static,
) -> (Command, mpsc::Receiver<Outcome<T, E>>) {
    let (answer, outcome) = mpsc::channel();
    let decide = Box::new(move |draft: &mut Draft<'_>| {
        let decided = decide(draft).map_err(Failed::Refused);
        let verdict = if decided.is_ok() { Verdict::Keep } else { Verdict::Discard };
        let reply: Reply = Box::new(move |settled| {
            let committed = settled.committed.map_err(|_| Failed::Disk);
            answer.send(decided.and_then(|value| committed.map(|()| value))).unwrap();
        });
        (verdict, reply)
    });
    (Command { cause: Caller::new("unix", "tester").into(), decide, again: None }, outcome)
}

fn wait_until(condition: impl Fn() -> bool) {
    let began = std::time::Instant::now();
    while !condition() {
        assert!(began.elapsed() < Duration::from_mins(1), "gave up waiting");
        std::thread::sleep(Duration::from_millis(1));
    }
}

fn id(number: usize) -> CredentialId {
    CredentialId { issuer: ISSUER, serial: Serial::from_bytes(&number.to_be_bytes()).unwrap() }
}

fn serial(number: usize) -> Selection {
    Selection::Serials {
        serials: vec![id(number).serial],
        issuer: None,
        unknown: UnknownSerials::Refuse,
    }
}

fn agent(name: &str) -> Selection {
    let subject = Subject::Agent(name.parse().unwrap());
    Selection::Holder { subject, ban: BanPolicy::BanEvenIfUnknown, expired: vec![] }
}
