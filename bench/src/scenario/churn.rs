//! Agents come, call and are revoked for a long time. Nothing may be left behind but their records.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tokio::time::{MissedTickBehavior, interval};

use crate::client::{Http1, Request, Verdict};
use crate::lab::Lab;
use crate::load::patiently;
use crate::proxy::Kind;
use crate::report::{Goal, Sheet};
use crate::stats::{float, median};

/// A fixed pace, so that a faster gateway is not charged for holding more revocations.
const CYCLE: Duration = Duration::from_millis(20);
/// Memory is sampled this many times.
const SAMPLES: u32 = 100;
const FLAT: Goal = Goal::AtMost(1.1);

pub(super) async fn run(lab: &Lab, sheet: &mut Sheet) -> Result<()> {
    let gateway = lab.start(Kind::Drawbridge).await?;
    let mut admin = gateway.admin().await?;
    let request = Request::call()?;
    let mut ticks = interval(CYCLE);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);

    let start = Instant::now();
    let mut cycles = 0;
    let mut memory = Vec::new();
    for sample in 1..=SAMPLES {
        while start.elapsed() < lab.sizes.churn * sample / SAMPLES {
            ticks.tick().await;
            let agent = lab.pki.agent("churn", cycles)?;
            patiently(async {
                let mut connection = Http1::connect(gateway.port, &agent).await?;
                connection.send(&request).await?;
                connection.open_stream().await?;
                admin.revoke(&agent).await?;
                connection.closed().await;
                lab.origin.streams_closed().await
            })
            .await?;
            gateway.expect(&agent, Verdict::Refused).await?;
            cycles += 1;
        }
        memory.push(gateway.process.mebibytes()?);
    }

    // The first fifth is warm-up.
    let fifths: Vec<f64> = memory.chunks(memory.len() / 5).filter_map(median).collect();
    let (early, late) = fifths.get(1).zip(fifths.last()).context("too few samples")?;
    let label = format!("Cycles of connect, call, revoke in {} s", lab.sizes.churn.as_secs());
    sheet.record_own(&label, Goal::None, float(cycles));
    sheet.record_own("Memory in the second fifth of that churn, MiB", Goal::None, *early);
    sheet.record_own("Memory in the last fifth, MiB", Goal::None, *late);
    sheet.record_own("Memory: last fifth over second", FLAT, late / early);
    Ok(())
}
