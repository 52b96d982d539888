//! Counts of calls since start-up, which the call store has replaced. They are kept only for a
//! program that starts its log with [`AccessLog::start`].

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use drawbridge_certs::AgentName;
use drawbridge_revocation::calls::{Batch, Call, Outcome};
use parking_lot::Mutex;

use super::Metrics;
use super::access_log::{AccessLog, Destination};
use super::queue::{Queue, Sink};

/// Further tools are counted under an empty name, and further agents not at all.
const MAX_AGENTS: usize = 10_000;
const MAX_TOOLS_PER_AGENT: usize = 64;

pub(crate) type SharedActivity = Arc<Mutex<Activity>>;

#[derive(Clone, Default)]
pub struct Activity(HashMap<AgentName, HashMap<Box<str>, Tally>>);

#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub allowed: u64,
    pub denied: u64,
}

impl AccessLog {
    pub fn start(destination: Destination, metrics: &Metrics) -> io::Result<Self> {
        let mut log = Self::with_call_store(destination, None, metrics)?;
        log.calls = Some(Queue::start("activity", Box::new(Arc::clone(&log.activity)), drop)?);
        Ok(log)
    }
}

impl Activity {
    /// The tool's name is empty for requests that name none.
    pub fn iter(&self) -> impl Iterator<Item = (&AgentName, &str, Tally)> {
        self.0.iter().flat_map(|(agent, tools)| {
            tools.iter().map(move |(tool, tally)| (agent, &**tool, *tally))
        })
    }

    fn count(&mut self, agent: AgentName, call: &Call) {
        if self.0.len() >= MAX_AGENTS && !self.0.contains_key(&agent) {
            return;
        }
        let tools = self.0.entry(agent).or_default();
        let tool = call.tool.as_deref().unwrap_or_default();
        let has_room = tools.len() < MAX_TOOLS_PER_AGENT || tools.contains_key(tool);
        let tally = tools.entry(if has_room { tool } else { "" }.into()).or_default();
        match call.outcome {
            Outcome::Denied => tally.denied += 1,
            Outcome::Allowed | Outcome::Failed => tally.allowed += 1,
        }
    }
}

impl Sink for SharedActivity {
    fn write(&mut self, batch: &Batch) -> io::Result<()> {
        let mut activity = self.lock();
        for call in serde_json::Deserializer::from_slice(batch.text()).into_iter::<Call>() {
            let call = call?;
            if let (Some(agent), Some(_)) = (&call.agent, &call.route)
                && let Ok(agent) = agent.parse()
            {
                activity.count(agent, &call);
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use drawbridge_certs::Timestamp;
    use drawbridge_revocation::calls::{Measures, Series};

    use super::*;

    #[test]
    fn routed_calls_are_counted_by_agent_and_tool() {
        let mut batch = Batch::default();
        for action in [
            r#""route":"/","tool":"send","outcome":"allowed""#,
            r#""route":"/","tool":"send","outcome":"denied""#,
            r#""route":null,"outcome":"denied""#,
        ] {
            batch.push(
                Series::Admitted,
                Measures { began: Timestamp::now(), duration: Duration::ZERO, bytes: 0 },
                |line| line.extend(br#""agent":"bot""#),
                |_| {},
                |line| line.extend(action.bytes()),
            );
        }
        let mut activity = SharedActivity::default();
        activity.write(&batch).unwrap();
        let activity = activity.lock();
        let counts =
            activity.iter().map(|(agent, tool, n)| (agent.as_str(), tool, n.allowed, n.denied));
        assert_eq!(counts.collect::<Vec<_>>(), [("bot", "send", 1, 1)]);
    }
}
