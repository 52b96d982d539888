//! Counts of calls since start-up, for a program that gives the console no call store.

use drawbridge_certs::AgentName;
use drawbridge_revocation::calls::{Call, Tally, Totals};

use super::Traffic;

pub struct Calls {
    pub agent: AgentName,
    /// Empty for requests that name none. It is the agent's own text.
    pub tool: String,
    pub allowed: u64,
    pub denied: u64,
}

impl Traffic {
    pub(super) fn totals(&self) -> Totals {
        let mut totals = Totals::default();
        for Calls { agent, tool, allowed, denied } in &self.calls {
            let call = Call {
                agent: Some(agent.to_string()),
                tool: Some(tool.clone()),
                ..Call::default()
            };
            let tally = Tally { allowed: *allowed, denied: *denied, failed: 0 };
            totals.count_caller(&call, tally);
            totals.count_action(&call, tally);
        }
        totals
    }
}
