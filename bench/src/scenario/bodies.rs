//! Bodies must pass through the gateway without collecting in it.

use std::pin::pin;
use std::time::Duration;

use anyhow::Result;
use tokio::time::{interval, timeout};

use crate::client::{Client, Protocol, Request};
use crate::lab::Lab;
use crate::proxy::{Kind, Proxy};
use crate::report::{Goal, Sheet, count};

/// Room for buffers and the allocator's slack, in mebibytes: far less than the body.
const CONSTANT: Goal = Goal::AtMost(16.0);
const SAMPLE_INTERVAL: Duration = Duration::from_millis(25);
/// Between reads of at most 64 KiB.
const SLOW_READ_PAUSE: Duration = Duration::from_millis(50);

pub(super) async fn run(lab: &Lab, sheet: &mut Sheet) -> Result<()> {
    let size = lab.sizes.body_mebibytes;
    let slow = Request::transfer(0, size)?.read_slowly(SLOW_READ_PAUSE);
    for protocol in [Protocol::Http1, Protocol::Http2] {
        for (name, request, give_up) in [
            ("upload", Request::transfer(size, 0)?, None),
            ("download", Request::transfer(0, size)?, None),
            ("download to a slow reader", slow.clone(), Some(lab.sizes.window * 2)),
        ] {
            let gateway = lab.start(Kind::Drawbridge).await?;
            let mut client = Client::connect(gateway.port, &lab.agents[0], protocol).await?;
            client.send(&Request::call()?).await?;
            let transfer = async {
                match give_up {
                    Some(after) => timeout(after, client.send(&request)).await.unwrap_or(Ok(())),
                    None => client.send(&request).await,
                }
            };
            let label = format!("Peak memory growth, {} MiB {protocol} {name}, MiB", count(size));
            sheet.record_own(&label, CONSTANT, peak_growth(&gateway, transfer).await?);
        }
    }
    Ok(())
}

async fn peak_growth(proxy: &Proxy, work: impl Future<Output = Result<()>>) -> Result<f64> {
    let before = proxy.process.mebibytes()?;
    let mut peak = before;
    let mut work = pin!(work);
    let mut ticks = interval(SAMPLE_INTERVAL);
    loop {
        let outcome = tokio::select! {
            outcome = &mut work => Some(outcome),
            _ = ticks.tick() => None,
        };
        peak = peak.max(proxy.process.mebibytes()?);
        if let Some(outcome) = outcome {
            return outcome.map(|()| peak - before);
        }
    }
}
