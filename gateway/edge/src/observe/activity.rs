//! Calls and denials by agent and tool since start-up, for the console. Names that peers choose
//! would make unbounded metric labels, so they are counted here, under a limit.

use std::collections::HashMap;
use std::rc::Rc;

use drawbridge_certs::AgentName;

use super::{Attribution, Label};

/// Further tools are counted under an empty name, and further agents not at all.
const MAX_AGENTS: usize = 10_000;
const MAX_TOOLS_PER_AGENT: usize = 64;
const CALLS_PER_RUN: usize = 512;

#[derive(Clone, Default)]
pub struct Activity(HashMap<AgentName, HashMap<Box<str>, Tally>>);

#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub allowed: u64,
    pub denied: u64,
}

/// One worker's calls that are not in the total yet. They are counted in runs, since between two
/// requests the tables drop out of the processor's cache.
#[derive(Default)]
pub(crate) struct Recent {
    calls: Vec<(Rc<Attribution>, Option<Label>, Tally)>,
    counted: Activity,
}

impl Activity {
    /// The tool's name is empty for requests that name none.
    pub fn iter(&self) -> impl Iterator<Item = (&AgentName, &str, Tally)> {
        self.0.iter().flat_map(|(agent, tools)| {
            tools.iter().map(move |(tool, tally)| (agent, &**tool, *tally))
        })
    }

    fn count(&mut self, agent: &AgentName, tool: &str, more: Tally) {
        let is_full = self.0.len() >= MAX_AGENTS;
        let tools = match self.0.get_mut(agent) {
            Some(tools) => tools,
            None if is_full => return,
            None => self.0.entry(agent.clone()).or_default(),
        };
        let is_full = tools.len() >= MAX_TOOLS_PER_AGENT;
        let tally = match tools.get_mut(tool) {
            Some(tally) => tally,
            None => tools.entry(if is_full { "" } else { tool }.into()).or_default(),
        };
        tally.allowed += more.allowed;
        tally.denied += more.denied;
    }
}

impl Recent {
    pub(crate) fn note(&mut self, caller: Rc<Attribution>, label: Option<Label>, tally: Tally) {
        self.calls.push((caller, label, tally));
        if self.calls.len() >= CALLS_PER_RUN {
            self.count_calls();
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.calls.is_empty() && self.counted.0.is_empty()
    }

    pub(crate) fn move_into(&mut self, total: &mut Activity) {
        self.count_calls();
        for (agent, tool, tally) in std::mem::take(&mut self.counted).iter() {
            total.count(agent, tool, tally);
        }
    }

    fn count_calls(&mut self) {
        for (caller, label, tally) in self.calls.drain(..) {
            if let Some(agent) = &caller.agent {
                self.counted.count(
                    agent,
                    label.as_ref().and_then(Label::name).unwrap_or_default(),
                    tally,
                );
            }
        }
    }
}
