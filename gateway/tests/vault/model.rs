//! Random commands, from a fixed seed, must agree with a simple model of access and flags.

use std::collections::BTreeSet;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::vault::steps::{SECRET, Stage};

const AGENTS: [&str; 2] = ["a", "b"];

#[derive(Clone, Copy, Debug)]
enum Step {
    /// These three add what is absent, and remove what is present.
    Direct(usize),
    Member(usize),
    Project,
    Put(u8),
    Rekey,
    Rotate(usize),
    Reset(usize),
    Wrap,
}

#[derive(Default)]
struct Model {
    direct: [bool; 2],
    member: [bool; 2],
    is_project_granted: bool,
    is_pinned: [bool; 2],
    /// How many keys each agent has had before its present one.
    key: [u32; 2],
    wrapped_for: BTreeSet<(usize, u32)>,
    value: String,
}

impl Model {
    fn allows(&self, agent: usize) -> bool {
        self.direct[agent] || (self.member[agent] && self.is_project_granted)
    }

    fn reads(&self, agent: usize) -> bool {
        self.allows(agent) && self.wrapped_for.contains(&(agent, self.key[agent]))
    }

    fn is_flagged(&self) -> bool {
        self.wrapped_for.iter().any(|&(agent, key)| !self.allows(agent) || key != self.key[agent])
    }

    fn wrap(&mut self) {
        for agent in 0..AGENTS.len() {
            if self.allows(agent) && self.is_pinned[agent] {
                self.wrapped_for.insert((agent, self.key[agent]));
            }
        }
    }

    fn apply(&mut self, stage: &Stage, step: Step) {
        let toggle = |is_on: &mut bool, [on, off]: [&str; 2], rest: &str| {
            *is_on = !*is_on;
            stage.vault(&format!("{} {rest}", if *is_on { on } else { off })).succeeds();
            *is_on
        };
        match step {
            Step::Direct(agent) => {
                if toggle(
                    &mut self.direct[agent],
                    ["grant", "withdraw"],
                    &format!("db --agent {}", AGENTS[agent]),
                ) {
                    self.is_pinned[agent] = true;
                }
            }
            Step::Member(agent) => {
                if toggle(
                    &mut self.member[agent],
                    ["group add", "group remove"],
                    &format!("g {}", AGENTS[agent]),
                ) {
                    self.is_pinned[agent] = true;
                }
            }
            Step::Project => {
                _ = toggle(
                    &mut self.is_project_granted,
                    ["grant", "withdraw"],
                    "--project p --group g",
                );
            }
            Step::Put(value) => {
                self.value = value.to_string();
                stage.put("db PASSWORD", &self.value).succeeds();
            }
            Step::Rekey => {
                stage.vault("rekey db").succeeds();
                self.wrapped_for.clear();
            }
            Step::Rotate(agent) => {
                stage.agent(AGENTS[agent], "rotate-key --bits 2048").succeeds();
                if self.reads(agent) {
                    self.wrapped_for.remove(&(agent, self.key[agent]));
                }
                self.key[agent] += 1;
            }
            Step::Reset(agent) => {
                stage.vault(&format!("reset {}", AGENTS[agent])).succeeds();
                stage.agent(AGENTS[agent], "register --bits 2048").succeeds();
                (self.is_pinned[agent], self.key[agent]) = (false, self.key[agent] + 1);
            }
            Step::Wrap => {
                for (agent, name) in AGENTS.iter().enumerate() {
                    let is_done = stage.vault(&format!("wrap --agent {name}")).status == Some(0);
                    assert_eq!(is_done, self.allows(agent));
                    self.is_pinned[agent] |= is_done;
                }
            }
        }
        // No command leaves out an agent that is allowed and pinned.
        self.wrap();
    }
}

fn step() -> impl Strategy<Value = Step> {
    let agent = || 0..AGENTS.len();
    prop_oneof![
        3 => agent().prop_map(Step::Direct),
        3 => agent().prop_map(Step::Member),
        2 => Just(Step::Project),
        1 => any::<u8>().prop_map(Step::Put),
        2 => Just(Step::Rekey),
        2 => agent().prop_map(Step::Rotate),
        1 => agent().prop_map(Step::Reset),
        1 => Just(Step::Wrap),
    ]
}

proptest! {
    #![proptest_config(Config {
        cases: 2,
        max_shrink_iters: 0,
        rng_seed: RngSeed::Fixed(8),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn access_and_flags_follow_the_model(steps in vec(step(), 20)) {
        let stage = Stage::new();
        stage.fill("db --project p");
        stage.vault("group add g never-enrolled").succeeds();
        for agent in AGENTS {
            stage.join(agent);
        }
        let mut model = Model { value: SECRET.to_owned(), ..Model::default() };
        for step in steps {
            model.apply(&stage, step);
            prop_assert_eq!(!stage.flags("db").is_empty(), model.is_flagged(), "after {:?}", step);
            for (agent, name) in AGENTS.iter().enumerate() {
                let expected = if model.reads(agent) { model.value.as_str() } else { "" };
                prop_assert_eq!(stage.agent(name, "get db PASSWORD").stdout, expected, "after {:?}", step);
            }
        }
    }
}
