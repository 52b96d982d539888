//! The gateway must size itself to the cores it is given.

use anyhow::Result;

use super::traffic::CONNECTIONS;
use crate::lab::Lab;
use crate::load;
use crate::proxy::Kind;
use crate::report::{Goal, Sheet};
use crate::stats::float;

/// A thread counts as working if it did this much of an even share.
const WORKING_SHARE: f64 = 0.25;

pub(super) async fn run(lab: &Lab, sheet: &mut Sheet) -> Result<()> {
    let pinned = lab.start(Kind::Drawbridge).await?.admin().await?.status().await?.workers;
    sheet.record_own("Workers when pinned to one core", Goal::Exactly(1.0), float(pinned));

    let cores = float(lab.machine.parallelism);
    let gateway = lab.start_unpinned_gateway().await?;
    let workers = gateway.admin().await?.status().await?.workers;
    sheet.record_own("Workers when not pinned", Goal::Exactly(cores), float(workers));

    let clients = load::connect(&gateway, &lab.agents, CONNECTIONS * workers).await?;
    load::saturate(&gateway, clients, lab.sizes.window).await?;
    let threads = gateway.process.thread_cpu_seconds()?;
    let threshold = WORKING_SHARE * threads.iter().sum::<f64>() / cores;
    let working = threads.iter().filter(|seconds| **seconds >= threshold).count();
    sheet.record_own(
        "Threads that share the load when not pinned",
        Goal::AtLeast(cores),
        float(working),
    );
    Ok(())
}
