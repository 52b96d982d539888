//! Finding what one agent did, in a call store that real traffic has filled.

use std::time::Instant;

use anyhow::{Result, ensure};
use serde::de::IgnoredAny;
use serde_json::Value;
use tokio::task::JoinSet;

use crate::client::Request;
use crate::lab::Lab;
use crate::load::{self, finish};
use crate::proxy::Kind;
use crate::report::{Goal, Sheet, count};
use crate::stats::milliseconds;

const AGENTS: usize = 200;

/// Every call falls in the last hour. That is the worst case, since no segment can be skipped.
pub(super) async fn run(lab: &Lab, sheet: &mut Sheet) -> Result<()> {
    let gateway = lab.start(Kind::Drawbridge).await?;
    let (agents, each) = (lab.pki.agents("caller", AGENTS)?, lab.sizes.calls / AGENTS);
    let mut tasks = JoinSet::new();
    // Connecting makes the first call.
    for mut client in load::connect(&gateway, &agents, AGENTS).await? {
        tasks.spawn(async move {
            let request = Request::call()?;
            for _ in 1..each {
                client.send(&request).await?;
            }
            Ok(())
        });
    }
    finish(tasks).await?;
    let gateway = lab.restart(gateway.stop().await?).await?;

    let all = count(lab.sizes.calls);
    for agent in agents.iter().take(lab.sizes.rounds) {
        let start = Instant::now();
        let printed = gateway.output(&["calls", "--agent", &agent.name, "--since", "1h"]).await?;
        let took = milliseconds(start.elapsed());
        let found = serde_json::from_slice::<Vec<IgnoredAny>>(&printed)?.len();
        ensure!(found == each, "{} made {each} calls, and {found} were found", agent.name);
        let label = format!("One agent's last hour, {} calls among {all}, ms", count(each));
        sheet.record_own(&label, Goal::AtMost(1000.0), took);

        let start = Instant::now();
        let printed = gateway.output(&["calls", "--totals"]).await?;
        let took = milliseconds(start.elapsed());
        let allowed = serde_json::from_slice::<Value>(&printed)?["all"]["allowed"].as_u64();
        ensure!(allowed >= Some(lab.sizes.calls.try_into()?), "only {allowed:?} calls were kept");
        sheet.record_own(&format!("Totals of {all} calls, ms"), Goal::None, took);
    }
    Ok(())
}
