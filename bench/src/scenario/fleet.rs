//! Three gateways on three members of etcd, all on this machine.

use std::fs::{self, File};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use serde::Deserialize;
use tempfile::TempDir;
use tokio::time::sleep;

use super::traffic::CONNECTIONS;
use crate::client::{Http1, Verdict};
use crate::lab::Lab;
use crate::load::{self, patiently};
use crate::machine::Placement;
use crate::origin::listen;
use crate::proxy::{Admin, Group, Home, Kind, Proxy, Validity};
use crate::report::{Goal, Sheet, count};
use crate::stats::{float, milliseconds, percentile};

const NODES: usize = 3;
const POLL: Duration = Duration::from_millis(50);

struct Etcd {
    // Declared before `directory`, so that they end before their files are removed.
    _members: Vec<Group>,
    ports: Vec<u16>,
    directory: TempDir,
}

#[derive(Deserialize)]
struct Status {
    fleet: Log,
}

#[derive(Deserialize)]
struct Log {
    commit: u64,
    log_bytes: u64,
}

pub(super) async fn run(lab: &Lab, sheet: &mut Sheet) -> Result<()> {
    let etcd = Etcd::start(lab).await?;
    request_rate(lab, sheet, &etcd).await?;
    let mut nodes = Vec::new();
    for _ in 0..NODES {
        nodes.push(etcd.node(lab, Placement::AllCores).await?);
    }
    revocation(lab, sheet, &nodes).await?;
    commits(lab, sheet, &nodes).await
}

async fn request_rate(lab: &Lab, sheet: &mut Sheet, etcd: &Etcd) -> Result<()> {
    let clients = async |gateway: &Proxy| load::connect(gateway, &lab.agents, CONNECTIONS).await;
    for _ in 0..lab.sizes.rounds {
        let node = etcd.node(lab, Placement::Pinned).await?;
        let single = lab.start(Kind::Drawbridge).await?;
        let results = load::compare(&[&node, &single], clients, lab.sizes.window).await?;
        let [in_fleet, alone] = [0, 1].map(|index| results[index].per_cpu_second());
        // One that was killed would be waited for.
        node.stop().await?;
        sheet.record_own("Fleet: HTTP/1.1 requests per CPU-second of a node", Goal::None, in_fleet);
        let label = "Fleet: a node's rate over a single gateway's";
        sheet.record_own(label, Goal::AtLeast(0.97), in_fleet / alone);
    }
    Ok(())
}

/// Each victim has a stream on every node, and the nodes take turns to revoke.
async fn revocation(lab: &Lab, sheet: &mut Sheet, nodes: &[Proxy]) -> Result<()> {
    let victims = lab.pki.agents("fleet-victim", lab.sizes.held / 5)?;
    let mut admins = try_join_all(nodes.iter().map(Proxy::admin)).await?;
    let mut times = Vec::new();
    for (turn, victim) in victims.iter().enumerate() {
        let mut streams = Vec::new();
        for node in nodes {
            let mut connection = Http1::connect(node.port, victim).await?;
            connection.open_stream().await?;
            streams.push(connection);
        }
        let start = Instant::now();
        admins[turn % NODES].revoke(victim).await?;
        for stream in &mut streams {
            patiently(async {
                stream.closed().await;
                Ok(())
            })
            .await?;
        }
        lab.origin.streams_closed().await?;
        times.push(milliseconds(start.elapsed()));
        nodes[(turn + 1) % NODES].expect(victim, Verdict::Refused).await?;
    }
    for (percent, goal) in [(50, Goal::None), (99, Goal::AtMost(50.0))] {
        let label = format!(
            "Fleet: p{percent} of {} revocations, with a stream on each of {NODES} nodes, ms",
            count(times.len())
        );
        sheet.record_own(&label, goal, percentile(&times, percent).context("none was made")?);
    }
    Ok(())
}

async fn commits(lab: &Lab, sheet: &mut Sheet, nodes: &[Proxy]) -> Result<()> {
    let log = async || {
        anyhow::Ok(nodes[0].admin().await?.send::<Status>("GET /v1/status", "").await?.fleet)
    };
    let mut issued = 0;
    for (callers, each, manner) in [
        (1, lab.sizes.held / 20, "one caller on each node"),
        (Admin::MANY_CONNECTIONS, lab.sizes.held * 2, "many callers"),
    ] {
        let (before, start) = (log().await?, Instant::now());
        let firsts = (issued..).step_by(each);
        let issuing = nodes.iter().zip(firsts).map(|(node, first)| {
            Admin::issue(node, first..first + each, Validity::EightHours, callers)
        });
        try_join_all(issuing).await?;
        let (seconds, after) = (start.elapsed().as_secs_f64(), log().await?);
        let certificates = float(each * NODES);
        issued += each * NODES;
        for (what, value) in [
            ("commits a second", float(after.commit - before.commit) / seconds),
            ("certificates a second", certificates / seconds),
            (
                "bytes of log per certificate",
                float(after.log_bytes - before.log_bytes) / certificates,
            ),
        ] {
            sheet.record_own(&format!("Fleet, {manner}: {what}"), Goal::None, value);
        }
    }
    Ok(())
}

impl Etcd {
    async fn start(lab: &Lab) -> Result<Self> {
        let directory = TempDir::with_prefix_in("", &lab.scratch)?;
        fs::write(
            directory.path().join("secret"),
            "the secret of a fleet that lives for a minute",
        )?;
        let listeners = (0..2 * NODES).map(|_| listen()).collect::<Result<Vec<_>, _>>()?;
        let ports = listeners.into_iter().map(|listener| Ok(listener.local_addr()?.port()));
        let mut ports = ports.collect::<Result<Vec<_>>>()?;
        let peers = ports.split_off(NODES);
        let cluster: Vec<_> = peers.iter().map(|port| format!("m{port}={}", url(*port))).collect();
        let mut members = Vec::new();
        for (client, peer) in ports.iter().zip(&peers) {
            let mut command = Command::new("taskset");
            command
                .args(["--cpu-list", &lab.machine.cpu_list(Placement::AllCores), "etcd"])
                .args(["--name", &format!("m{peer}"), "--initial-cluster", &cluster.join(",")])
                .args([
                    "--listen-client-urls",
                    &url(*client),
                    "--advertise-client-urls",
                    &url(*client),
                ])
                .args([
                    "--listen-peer-urls",
                    &url(*peer),
                    "--initial-advertise-peer-urls",
                    &url(*peer),
                ])
                .current_dir(&directory)
                .stdin(Stdio::null())
                .stderr(File::create(directory.path().join(format!("m{peer}.log")))?);
            members.push(Group::spawn(&mut command)?);
        }
        let etcd = Self { _members: members, ports, directory };
        patiently(etcd.healthy()).await.context("etcd did not start; it needs etcd and etcdctl")?;
        Ok(etcd)
    }

    async fn healthy(&self) -> Result<()> {
        let mut command = tokio::process::Command::new("etcdctl");
        command.args(["--endpoints", &self.urls().join(","), "endpoint", "health"]);
        while !command.kill_on_drop(true).output().await?.status.success() {
            sleep(POLL).await;
        }
        Ok(())
    }

    fn urls(&self) -> Vec<String> {
        self.ports.iter().copied().map(url).collect()
    }

    async fn node(&self, lab: &Lab, placement: Placement) -> Result<Proxy> {
        let secret = self.directory.path().join("secret");
        let (members, secret) = (self.urls().join("', '"), secret.display());
        let table = format!("\n[fleet]\netcd = ['{members}']\nsecret_file = '{secret}'\n");
        let home = Home::new(lab, Kind::Drawbridge, &lab.short_crl)?.with_appendix(table);
        let node = Proxy::launch(lab, home, placement).await?;
        let status: Status = node.admin().await?.send("GET /v1/status", "").await?;
        ensure!(status.fleet.commit > 0, "the gateway has not joined the fleet");
        Ok(node)
    }
}

fn url(port: u16) -> String {
    format!("http://127.0.0.1:{port}")
}
