//! Random commands, restarts, clock steps and disk faults must agree with a naive model.

use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::sample::Index as Pick;
use proptest::test_runner::RngSeed;

use super::*;

const AGENTS: [&str; 3] = ["a", "b", "c"];

#[derive(Clone, Debug)]
enum Step {
    Issue { agent: usize, seconds: u64 },
    Derive { parent: Pick, agent: usize, seconds: u64 },
    Renew { old: Pick, seconds: u64 },
    Revoke(Pick),
    BanAgent(usize),
    Unban(usize),
    Suspend(Pick),
    Resume(Pick),
    Advance(u64),
    ClockBack(u64),
    DiskFull,
    DiskHangs,
    DiskHealed,
    PowerLoss,
}

#[derive(Clone, Default)]
struct Model {
    credentials: Vec<Credential>,
    banned: BTreeSet<usize>,
}

#[derive(Clone, Default)]
struct Credential {
    agent: usize,
    line: usize,
    parent: Option<usize>,
    ends: Timestamp,
    renewed: bool,
    expired: bool,
    revoked: bool,
    holds: BTreeSet<usize>,
}

impl Credential {
    fn phase(&self) -> Phase {
        match self {
            Self { revoked: true, .. } => Phase::Revoked,
            Self { expired: true, .. } => Phase::Expired,
            Self { holds, .. } if !holds.is_empty() => Phase::Suspended,
            Self { renewed: true, .. } => Phase::Superseded,
            Self { .. } => Phase::Active,
        }
    }
}

impl Model {
    fn descends(&self, number: usize, line: usize) -> bool {
        let credential = &self.credentials[number];
        credential.line == line
            || credential.parent.is_some_and(|parent| self.descends(parent, line))
    }

    fn each_live_relative(&mut self, number: usize, change: impl Fn(&mut Credential, usize)) {
        let line = self.credentials[number].line;
        for other in 0..self.credentials.len() {
            if self.descends(other, line) && self.credentials[other].phase().is_live() {
                change(&mut self.credentials[other], line);
            }
        }
    }

    fn revoke(&mut self, number: usize) {
        self.each_live_relative(number, |relative, _| relative.revoked = true);
        self.credentials[number].revoked = true;
    }

    /// Adds the credential if it is `allowed` and its agent is not banned.
    fn add(&mut self, allowed: bool, credential: Credential) -> bool {
        let added = allowed && !self.banned.contains(&credential.agent);
        self.credentials.extend(added.then_some(credential));
        added
    }
}

#[expect(clippy::too_many_lines, reason = "one arm per step reads best as one table")]
fn play(steps: Vec<Step>) {
    let mut rig = Rig::new();
    let (mut model, mut durable) = (Model::default(), Model::default());
    let mut healthy = true;
    rig.issue(0, AGENTS[0], 100).unwrap();
    model.add(
        true,
        Credential { ends: rig.now + Duration::from_secs(100), ..Credential::default() },
    );
    durable.clone_from(&model);

    for step in steps {
        let next = model.credentials.len();
        let now = rig.now;
        let new = |agent, seconds| Credential {
            agent,
            line: next,
            ends: now + Duration::from_secs(seconds),
            ..Credential::default()
        };
        match step {
            Step::Issue { agent, seconds } => {
                let expected = model.add(healthy, new(agent, seconds));
                assert_eq!(rig.issue(next, AGENTS[agent], seconds).is_ok(), expected);
            }
            Step::Derive { parent, agent, seconds } => {
                let parent = parent.index(next);
                let allowed = healthy && model.credentials[parent].phase() == Phase::Active;
                let child = Credential { parent: Some(parent), ..new(agent, seconds) };
                let expected = model.add(allowed, child);
                assert_eq!(rig.derive(parent, next, AGENTS[agent], seconds).is_ok(), expected);
            }
            Step::Renew { old, seconds } => {
                let number = old.index(next);
                let Credential { agent, line, parent, .. } = model.credentials[number];
                let allowed = healthy && model.credentials[number].phase() == Phase::Active;
                let expected =
                    model.add(allowed, Credential { line, parent, ..new(agent, seconds) });
                assert_eq!(rig.renew(number, next, seconds).is_ok(), expected);
                if expected {
                    let old = &mut model.credentials[number];
                    (old.renewed, old.ends) = (true, old.ends.min(now + GRACE));
                }
            }
            Step::Revoke(pick) => {
                let number = pick.index(next);
                // With the store unreadable, a dead record's line is out of reach, and reported so.
                if healthy || model.credentials[number].phase().is_live() {
                    model.revoke(number);
                    assert_eq!(rig.revoke(serial(number)).is_ok(), healthy);
                }
            }
            Step::BanAgent(name) => {
                let held = |c: &Credential| c.agent == name && c.phase().is_live();
                let hit: Vec<_> = (0..next).filter(|n| held(&model.credentials[*n])).collect();
                for number in hit {
                    model.revoke(number);
                }
                model.banned.insert(name);
                let outcome = rig.revoke(agent(AGENTS[name]));
                assert!(outcome.is_ok() || !healthy);
            }
            Step::Unban(name) => {
                let subject = Subject::Agent(AGENTS[name].parse().unwrap());
                let lifted = rig.grant(move |draft| draft.lift_ban(&subject)) == Ok(true);
                assert_eq!(lifted, healthy && model.banned.remove(&name));
            }
            Step::Suspend(pick) => {
                let number = pick.index(next);
                if healthy || model.credentials[number].phase().is_live() {
                    model.each_live_relative(number, |relative, line| {
                        relative.holds.insert(line);
                    });
                    let _ = rig.withdraw(move |draft| draft.suspend(id(number).serial, None));
                }
            }
            Step::Resume(pick) => {
                let number = pick.index(next);
                if healthy {
                    model.each_live_relative(number, |relative, line| {
                        relative.holds.remove(&line);
                    });
                }
                let _ = rig.grant(move |draft| draft.resume(id(number).serial, None));
            }
            Step::Advance(seconds) => rig.advance(seconds),
            Step::ClockBack(seconds) => rig.now = now - Duration::from_secs(seconds),
            Step::DiskFull => {
                rig.disk.fail_after(0);
                healthy = false;
            }
            Step::DiskHangs => {
                rig.hang(Hang::Syncs);
                healthy = false;
            }
            Step::DiskHealed => {
                rig.heal();
                healthy = true;
            }
            Step::PowerLoss => {
                let restarted = rig.after_power_loss();
                rig.disk.heal();
                rig = restarted;
                rig.advance(0);
                (model, healthy) = (durable.clone(), true);
            }
        }
        for credential in &mut model.credentials {
            credential.expired |= credential.ends <= rig.now;
        }
        if healthy {
            durable.clone_from(&model);
        }
        agree(&rig, &model);
    }
    rig.after_power_loss().ledger.store.verify_audit().unwrap();
    rig.disk.heal();
}

fn agree(rig: &Rig, model: &Model) {
    let expected: Vec<_> =
        model.credentials.iter().map(|c| Some(c.phase())).chain([None]).collect();
    let actual: Vec<_> = (0..expected.len()).map(|number| rig.phase(number)).collect();
    assert_eq!(actual, expected);
    for (phase, count) in rig.ledger.index.counts() {
        assert_eq!(count, expected.iter().filter(|other| **other == Some(phase)).count() as u64);
    }
}

fn step() -> impl Strategy<Value = Step> {
    let (agent, seconds, pick) = (0..AGENTS.len(), 1..300_u64, any::<Pick>);
    prop_oneof![
        5 => (agent.clone(), seconds.clone()).prop_map(|(agent, seconds)| Step::Issue { agent, seconds }),
        8 => (pick(), agent.clone(), seconds.clone())
            .prop_map(|(parent, agent, seconds)| Step::Derive { parent, agent, seconds }),
        8 => (pick(), seconds).prop_map(|(old, seconds)| Step::Renew { old, seconds }),
        3 => pick().prop_map(Step::Revoke),
        1 => agent.clone().prop_map(Step::BanAgent),
        2 => agent.prop_map(Step::Unban),
        4 => pick().prop_map(Step::Suspend),
        5 => pick().prop_map(Step::Resume),
        4 => (1..60_u64).prop_map(Step::Advance),
        1 => (1..60_u64).prop_map(Step::ClockBack),
        1 => Just(Step::DiskFull),
        1 => Just(Step::DiskHangs),
        4 => Just(Step::DiskHealed),
        1 => Just(Step::PowerLoss),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 96,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_ledger_agrees_with_the_model(steps in prop::collection::vec(step(), 1..60)) {
        play(steps);
    }
}
