//! The gateway with many credentials: issuing them, holding them and losing them all at once.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::time::sleep;

use super::revocation;
use super::traffic::CONNECTIONS;
use crate::lab::Lab;
use crate::load::{self, patiently};
use crate::machine::{Placement, now};
use crate::proxy::{Admin, Home, Kind, Proxy, Validity};
use crate::report::{Goal, Sheet, count};
use crate::stats::{float, median, milliseconds, percentile};

/// The smallest store holds just the agents that make the calls.
const CALLERS: usize = 10;
/// A pause that an agent would notice, in milliseconds.
const STALL: f64 = 50.0;
const STATUS_INTERVAL: Duration = Duration::from_millis(250);

pub(super) async fn scale(lab: &Lab, sheet: &mut Sheet) -> Result<()> {
    let population = lab.sizes.population;
    let crl = lab.pki.crl([&lab.revoked], population - 1)?;
    let start_up = format!("Start-up with {} live (peers: a CRL as long), ms", count(population));
    let mut all =
        [CALLERS, population / 10, population].map(|size| Samples { size, ..Samples::default() });
    let mut homes = Vec::new();
    for Samples { size, .. } in &all {
        homes.push(fill(lab, *size).await?);
    }
    let callers =
        async |gateway: &Proxy| load::connect(gateway, &lab.agents[..CALLERS], CONNECTIONS).await;
    for round in 0..lab.sizes.rounds {
        let mut gateways = Vec::new();
        for (home, samples) in homes.drain(..).zip(&mut all) {
            let gateway = lab.restart(home).await?;
            samples.take(&gateway).await?;
            gateways.push(gateway);
        }
        for kind in lab.order(round) {
            let time = match kind {
                Kind::Drawbridge => gateways[2].start_up,
                peer => lab.start_with(peer, &crl, Placement::Pinned).await?.start_up,
            };
            sheet.record(&start_up, Goal::TimesAtMost(1.0), kind, milliseconds(time));
        }
        let results = load::compare(&Vec::from_iter(&gateways), callers, lab.sizes.window).await?;
        for ((gateway, result), samples) in gateways.into_iter().zip(results).zip(&mut all) {
            samples.rates.push(result.per_cpu_second());
            homes.push(gateway.stop().await?);
        }
    }

    search(lab, sheet, homes.pop().context("no store")?).await?;

    let [few, some, many] = &all;
    let mut growth = |quantity: &str, goal, base: &Samples, series: fn(&Samples) -> &[f64]| {
        let value = |samples| median(series(samples)).context("no samples");
        for samples in [base, many] {
            let label = format!("{quantity} with {} live credentials", count(samples.size));
            sheet.record_own(&label, Goal::None, value(samples)?);
        }
        let label = format!("{quantity}: {} over {}", count(many.size), count(base.size));
        sheet.record_own(&label, goal, value(many)? / value(base)?);
        anyhow::Ok(())
    };
    let linear = Goal::AtMost(float(many.size) / float(some.size));
    growth("Requests per CPU-second", Goal::AtLeast(0.95), few, |samples| &samples.rates)?;
    growth("Memory in MiB", linear, some, |samples| &samples.mebibytes)?;
    growth("Start-up in ms", linear, some, |samples| &samples.start_ups)?;
    growth("Start-up and warm-up in ms", Goal::None, some, |samples| &samples.warm_ups)
}

/// Revoking by name looks at every live record, and start-up has put off decoding them.
async fn search(lab: &Lab, sheet: &mut Sheet, mut home: Home) -> Result<()> {
    let live = count(lab.sizes.population);
    let (victims, _) = lab.agents[CALLERS..].as_chunks();
    for [early, late] in victims.iter().take(lab.sizes.slow_rounds()) {
        let gateway = lab.restart(home).await?;
        for (victim, when) in [(early, "during warm-up"), (late, "after it")] {
            let label = format!("Revoking an agent by name among {live} live, {when}: the cut, ms");
            sheet.record_own(&label, Goal::None, revocation::by_name(lab, &gateway, victim).await?);
            patiently(gateway.process.settled()).await?;
        }
        home = gateway.stop().await?;
    }
    Ok(())
}

pub(super) async fn issuance(lab: &Lab, sheet: &mut Sheet) -> Result<()> {
    let population = lab.sizes.population;
    for _ in 0..lab.sizes.slow_rounds() {
        for (connections, amount) in
            [(1, population / 2_000 + 10), (Admin::MANY_CONNECTIONS, population / 50)]
        {
            let gateway = lab.start(Kind::Drawbridge).await?;
            let rate = Admin::issue(&gateway, 0..amount, Validity::EightHours, connections).await?;
            let label = format!("Certificates issued per second, {connections} at a time");
            sheet.record_own(&label, Goal::None, rate);
        }
    }
    Ok(())
}

pub(super) async fn expiry(lab: &Lab, sheet: &mut Sheet) -> Result<()> {
    let amount = lab.sizes.population / 10;
    let gateway = lab.start(Kind::Drawbridge).await?;
    let issue = |numbers, until| Admin::issue(&gateway, numbers, until, Admin::MANY_CONNECTIONS);

    // The common deadline must be chosen first, and must not pass before the last is issued.
    let rate = issue(amount..amount + amount / 10, Validity::EightHours).await?;
    let needed = Duration::from_secs_f64(2.0 * float(amount) / rate);
    let deadline = (now() + needed + Duration::from_secs(3)).replace_nanosecond(0)?;
    issue(0..amount, Validity::Until(deadline)).await?;
    let clients = load::connect(&gateway, &lab.agents, CONNECTIONS).await?;
    let lead = Duration::from_millis(500);
    sleep((deadline - now() - lead).try_into().context("issuing ran past the deadline")?).await;

    let all_expired = patiently(async {
        // Asking for the status is work too, so it waits until the timer should be done.
        sleep(lead + Duration::from_secs(1) + lab.sizes.window).await;
        while gateway.admin().await?.status().await?.credentials.expired < amount {
            sleep(STATUS_INTERVAL).await;
        }
        Ok(())
    });
    let latencies = load::pace(clients, lab.sizes.fixed_rate, all_expired).await?;
    for (name, percent, goal) in [("p99", 99, Goal::None), ("Worst", 100, Goal::AtMost(STALL))] {
        let label = format!("{name} latency as {} certificates expire at once, ms", count(amount));
        sheet.record_own(&label, goal, percentile(&latencies, percent).context("no calls")?);
    }
    Ok(())
}

/// What was seen of one store, round by round.
#[derive(Default)]
struct Samples {
    size: usize,
    start_ups: Vec<f64>,
    /// Until the work that start-up puts off is done too.
    warm_ups: Vec<f64>,
    mebibytes: Vec<f64>,
    rates: Vec<f64>,
}

impl Samples {
    async fn take(&mut self, gateway: &Proxy) -> Result<()> {
        patiently(gateway.process.settled()).await?;
        self.warm_ups.push(milliseconds(gateway.launched.elapsed()));
        let active = gateway.admin().await?.status().await?.credentials.active;
        ensure!(active == self.size, "{active} credentials are live, not {}", self.size);
        self.start_ups.push(milliseconds(gateway.start_up));
        self.mebibytes.push(gateway.process.mebibytes()?);
        Ok(())
    }
}

/// Makes a store of `size` live credentials. This is not timed, so it may use every core.
async fn fill(lab: &Lab, size: usize) -> Result<Home> {
    let gateway = lab.start_unpinned_gateway().await?;
    load::connect(&gateway, &lab.agents, CALLERS).await?;
    Admin::issue(&gateway, CALLERS..size, Validity::EightHours, Admin::MANY_CONNECTIONS).await?;
    gateway.stop().await
}
