//! How long it takes to put an agent out.

use std::path::Path;
use std::slice;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::client::{Agent, Http1, Verdict, probe};
use crate::lab::Lab;
use crate::load::{self, patiently};
use crate::machine::Placement;
use crate::pki::SPONSOR;
use crate::proxy::{Kind, Proxy};
use crate::report::{Goal, Sheet, count};
use crate::stats::milliseconds;

const POLL: Duration = Duration::from_millis(10);

pub(super) async fn one_more(lab: &Lab, sheet: &mut Sheet) -> Result<()> {
    let population = lab.sizes.population;
    // The gateway keeps its store between rounds, so each round needs a new victim.
    let victims = lab.pki.agents("victim", lab.sizes.slow_rounds())?;
    let second_victims = lab.pki.agents("second", victims.len())?;
    let crl = lab.pki.crl([&lab.revoked], population - 1)?;
    let next_crl = lab.pki.crl(victims.iter().chain([&lab.revoked]), population - 1)?;
    let revoked = format!("with {} revoked", count(population));

    let mut store = None;
    if lab.programs.contains_key(&Kind::Drawbridge) {
        let gateway = lab.start_with(Kind::Drawbridge, &crl, Placement::Pinned).await?;
        let known = gateway.admin().await?.status().await?.credentials.revoked;
        ensure!(known == population, "the gateway imported {known} revocations");
        let label = format!("Memory {revoked}, straight after the import, MiB");
        sheet.record_own(&label, Goal::None, gateway.process.mebibytes()?);
        store = Some(gateway.stop().await?);
    }

    for (round, victim) in victims.iter().enumerate() {
        for kind in lab.order(round) {
            let proxy = match store.take_if(|_| kind == Kind::Drawbridge) {
                Some(home) => lab.restart(home).await?,
                None => lab.start_with(kind, &crl, Placement::Pinned).await?,
            };
            proxy.expect(victim, Verdict::Admitted).await?;
            let (memory, start_up) = (proxy.process.mebibytes()?, milliseconds(proxy.start_up));

            let time = if kind == Kind::Drawbridge {
                let selection = hex::encode(victim.serial);
                revoke(lab, &proxy, slice::from_ref(victim), proxy.command(&["revoke", &selection]))
                    .await?
                    .all()
            } else {
                reload(&proxy, victim, &next_crl).await?
            };
            proxy.expect(&lab.agents[0], Verdict::Admitted).await?;

            for (label, goal, value) in [
                (format!("One more revocation {revoked}, ms"), Goal::TimesFaster(200.0), time),
                (format!("Memory {revoked}, MiB"), Goal::TimesAtMost(0.75), memory),
                (format!("Start-up {revoked}, ms"), Goal::TimesAtMost(1.0), start_up),
            ] {
                sheet.record(&label, goal, kind, value);
            }
            if kind == Kind::Drawbridge {
                let second = &second_victims[round];
                let command = async { proxy.admin().await?.revoke(second).await };
                let time = revoke(lab, &proxy, slice::from_ref(second), command).await?.all();
                let label =
                    format!("One more revocation {revoked}, straight on the admin socket, ms");
                sheet.record_own(&label, Goal::None, time);
                store = Some(proxy.stop().await?);
            }
        }
    }
    Ok(())
}

pub(super) async fn sponsor(lab: &Lab, sheet: &mut Sheet) -> Result<()> {
    let agents = lab.pki.agents("streamer", lab.sizes.held)?;
    let streams = format!("Revoking a sponsor with {} open streams", count(agents.len()));
    for is_pinned in (0..lab.sizes.slow_rounds()).flat_map(|_| [true, false]) {
        let (gateway, cores) = if is_pinned {
            (lab.start(Kind::Drawbridge).await?, "one core")
        } else {
            (lab.start_unpinned_gateway().await?, "all cores")
        };
        let times =
            revoke(lab, &gateway, &agents, gateway.command(&["revoke", "--sponsor", SPONSOR]))
                .await?;
        for (event, goal, time) in [
            ("the last agent sees its stream close", Goal::AtMost(250.0), times.agents),
            ("the origin sees the last one close", Goal::AtMost(250.0), times.origin),
            ("the command returns", Goal::None, times.command),
        ] {
            sheet.record_own(&format!("{streams}, {cores}: {event}, ms"), goal, time);
        }
    }
    Ok(())
}

/// Milliseconds until an agent's stream has closed at both ends, when it is revoked by name.
pub(super) async fn by_name(lab: &Lab, gateway: &Proxy, victim: &Agent) -> Result<f64> {
    let command = ["revoke", "--agent", &victim.name];
    let times = revoke(lab, gateway, slice::from_ref(victim), gateway.command(&command)).await?;
    Ok(times.agents.max(times.origin))
}

/// Milliseconds from the start of the command.
struct Times {
    command: f64,
    agents: f64,
    origin: f64,
}

impl Times {
    fn all(&self) -> f64 {
        self.command.max(self.agents).max(self.origin)
    }
}

/// Gives each agent a stream on a connection of its own, then runs `command` to revoke them.
async fn revoke(
    lab: &Lab,
    gateway: &Proxy,
    agents: &[Agent],
    command: impl Future<Output = Result<()>>,
) -> Result<Times> {
    let streams = load::several(agents.iter().map(async |agent| {
        let mut connection = Http1::connect(gateway.port, agent).await?;
        connection.open_stream().await?;
        Ok(connection)
    }));
    let mut watchers = JoinSet::new();
    for mut connection in streams.await? {
        watchers.spawn(async move {
            connection.closed().await;
            // Closing it here would delay the watchers still to run.
            Ok(connection)
        });
    }
    // Lets the watchers start and the gateway fall idle.
    sleep(lab.sizes.window / 8).await;
    let open = lab.origin.open_streams();
    ensure!(open == agents.len(), "only {open} streams are open at the origin");

    let start = Instant::now();
    let ((command, ()), (agents_time, _connections), (origin, ())) = tokio::try_join!(
        since(start, command),
        since(start, load::finish(watchers)),
        since(start, lab.origin.streams_closed()),
    )?;
    gateway.expect(&agents[0], Verdict::Refused).await?;
    Ok(Times { command, agents: agents_time, origin })
}

/// Milliseconds from handing a peer its new CRL until it refuses the victim.
async fn reload(peer: &Proxy, victim: &Agent, crl: &Path) -> Result<f64> {
    let start = Instant::now();
    peer.replace_crl(crl)?;
    let refusal = async {
        // A peer verifies its whole CRL in every handshake, so probing a busy one would slow its
        // reload. A probe may also break while one worker hands over to the next.
        while peer.process.is_busy()?
            || probe(peer.port, victim).await.ok() != Some(Verdict::Refused)
        {
            sleep(POLL).await;
        }
        Ok(())
    };
    Ok(since(start, refusal).await?.0)
}

async fn since<T>(start: Instant, job: impl Future<Output = Result<T>>) -> Result<(f64, T)> {
    let output = patiently(job).await?;
    Ok((milliseconds(start.elapsed()), output))
}
