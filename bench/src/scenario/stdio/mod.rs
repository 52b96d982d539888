//! Calls to a stdio server through Drawbridge, supergateway and the two programs called mcp-proxy.

mod bridge;
pub(crate) mod server;
mod session;

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;

use self::bridge::Bridge;
use self::session::Session;
use crate::client::Agent;
use crate::lab::Lab;
use crate::load::patiently;
use crate::proxy::Kind;
use crate::report::{Goal, Sheet};
use crate::stats::float;

const SESSIONS: usize = 32;
const TURNS: u32 = 8;

struct Contender {
    bridge: Bridge,
    sessions: Vec<Session>,
    calls: u64,
    cpu_seconds: f64,
}

pub(super) async fn run(lab: &Lab, sheet: &mut Sheet) -> Result<()> {
    let kinds = if lab.programs.len() > 1 { &Kind::BRIDGES[..] } else { &[Kind::Drawbridge] };
    for round in 0..lab.sizes.rounds {
        let mut contenders = Vec::new();
        for &kind in kinds.iter().cycle().skip(round).take(kinds.len()) {
            let mut contender =
                Contender::start(lab, kind, sheet).await.with_context(|| kind.to_string())?;
            // Node.js compiles what is hot, and gets time for that.
            contender.saturate(lab, lab.sizes.window * 2).await?;
            (contender.calls, contender.cpu_seconds) = (0, 0.0);
            contenders.push(contender);
        }
        for _ in 0..TURNS {
            for contender in &mut contenders {
                contender.saturate(lab, lab.sizes.window / TURNS).await?;
            }
        }
        for Contender { bridge, calls, cpu_seconds, .. } in &contenders {
            ensure!(*calls > 0 && *cpu_seconds > 0.0, "{} did no work", bridge.kind);
            let label = format!("Stdio calls per CPU-second of the bridge, {SESSIONS} sessions");
            sheet.record(&label, Goal::TimesAtLeast(5.0), bridge.kind, float(*calls) / cpu_seconds);
            let label =
                format!("Memory of the bridge with {SESSIONS} sessions, after the calls, MiB");
            sheet.record(&label, Goal::Lower, bridge.kind, bridge.process().mebibytes()?);
        }
    }
    Ok(())
}

impl Contender {
    /// Opens the sessions, and records what each after the first adds to the bridge's memory.
    async fn start(lab: &Lab, kind: Kind, sheet: &mut Sheet) -> Result<Self> {
        let bridge = Bridge::start(lab, kind).await?;
        let open =
            |number| patiently(Session::open(bridge.port, bridge.path(), agent(lab, kind, number)));
        let mut sessions = vec![open(0).await?];
        let before = bridge.process().mebibytes()?;
        for number in 1..SESSIONS {
            sessions.push(open(number).await?);
        }
        let each = (bridge.process().mebibytes()? - before) * 1024.0 / float(SESSIONS - 1);
        sheet.record("Memory of the bridge per stdio session, KiB", Goal::Lower, kind, each);
        Ok(Self { bridge, sessions, calls: 0, cpu_seconds: 0.0 })
    }

    /// Keeps one call open in every session for `time`.
    async fn saturate(&mut self, lab: &Lab, time: Duration) -> Result<()> {
        let kind = self.bridge.kind;
        for (number, session) in self.sessions.iter_mut().enumerate() {
            session.reconnect(agent(lab, kind, number)).await?;
        }
        // The first call of a connection pays for setting it up.
        patiently(try_join_all(self.sessions.iter_mut().map(Session::call))).await?;
        let (cpu_before, end) = (self.bridge.process().cpu_seconds()?, Instant::now() + time);
        let calling = self.sessions.iter_mut().map(async |session| {
            let mut calls = 0;
            while Instant::now() < end {
                patiently(session.call()).await?;
                calls += 1;
            }
            anyhow::Ok(calls)
        });
        self.calls +=
            try_join_all(calling).await.with_context(|| kind.to_string())?.iter().sum::<u64>();
        self.cpu_seconds += self.bridge.process().cpu_seconds()? - cpu_before;
        Ok(())
    }
}

/// Only Drawbridge is called over mTLS.
fn agent(lab: &Lab, kind: Kind, number: usize) -> Option<&Agent> {
    (kind == Kind::Drawbridge).then(|| &lab.agents[number])
}
