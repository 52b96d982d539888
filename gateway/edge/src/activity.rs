//! Calls and denials by agent and tool since start-up, for the console. Names that peers choose
//! would make unbounded metric labels, so they are counted here, under a limit.

use std::collections::HashMap;

use drawbridge_certs::AgentName;

/// Further tools are counted under an empty name, and further agents not at all.
const MAX_AGENTS: usize = 10_000;
const MAX_TOOLS_PER_AGENT: usize = 64;

#[derive(Clone, Default)]
pub struct Activity(HashMap<AgentName, HashMap<Box<str>, Tally>>);

#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub allowed: u64,
    pub denied: u64,
}

impl Activity {
    /// The tool's name is empty for requests that name none.
    pub fn iter(&self) -> impl Iterator<Item = (&AgentName, &str, Tally)> {
        self.0.iter().flat_map(|(agent, tools)| {
            tools.iter().map(move |(tool, tally)| (agent, &**tool, *tally))
        })
    }

    pub(crate) fn count(&mut self, agent: &AgentName, tool: &str, more: Tally) {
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

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Moves a worker's counts into the total.
    pub(crate) fn absorb(&mut self, recent: &mut Self) {
        for (agent, tool, tally) in std::mem::take(recent).iter() {
            self.count(agent, tool, tally);
        }
    }
}
