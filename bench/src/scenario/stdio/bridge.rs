//! Starts a bridge before the stdio server, and measures it without that server.

use std::fs::{self, File};
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tokio::net::TcpStream;

use crate::lab::{Lab, repository};
use crate::load::patiently;
use crate::machine::Placement;
use crate::origin::listen;
use crate::proxy::{Group, Home, Kind, Proxy};

const SERVER_FLAG: &str = "--stdio-server";
const PATH: &str = "/mcp";
/// Its `/mcp` leads to the HTTP origin, as in every scenario.
const GATEWAY_PATH: &str = "/stdio";

pub(super) struct Bridge {
    pub(super) kind: Kind,
    pub(super) port: u16,
    running: Running,
}

enum Running {
    Gateway(Box<Proxy>),
    Peer(Group),
}

impl Bridge {
    pub(super) async fn start(lab: &Lab, kind: Kind) -> Result<Self> {
        let server = std::env::current_exe()?;
        if kind == Kind::Drawbridge {
            let command = serde_json::json!([server, SERVER_FLAG]);
            let route = format!("\n[[route]]\npath = \"{GATEWAY_PATH}\"\ncommand = {command}\n");
            let home = Home::new(lab, kind, &lab.short_crl)?.with_appendix(route);
            let proxy = Proxy::launch(lab, home, Placement::Pinned).await?;
            return Ok(Self { kind, port: proxy.port, running: Running::Gateway(Box::new(proxy)) });
        }
        let port = listen()?.local_addr()?.port();
        let log = lab.scratch.path().join("bridge.log");
        let mut command = Command::new("taskset");
        command.args(["--cpu-list", &lab.machine.cpu_list(Placement::Pinned)]);
        add_peer(&mut command, kind, port, &server)?;
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(File::create(&log)?);
        let mut process = Group::spawn(&mut command)?;
        let listening = patiently(async {
            while TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await.is_err() {
                if let Some(status) = process.exit_status()? {
                    bail!("{status}");
                }
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            Ok(())
        });
        let said = || fs::read_to_string(&log).unwrap_or_default();
        listening.await.with_context(|| format!("{kind} did not start\n{}", said()))?;
        Ok(Self { kind, port, running: Running::Peer(process) })
    }

    pub(super) fn path(&self) -> &'static str {
        if self.kind == Kind::Drawbridge { GATEWAY_PATH } else { PATH }
    }

    pub(super) fn process(&self) -> &Group {
        match &self.running {
            Running::Gateway(proxy) => &proxy.process,
            Running::Peer(process) => process,
        }
    }
}

/// Each keeps sessions, listens on loopback, and logs as little as it can be told to.
fn add_peer(command: &mut Command, kind: Kind, port: u16, server: &Path) -> Result<()> {
    let port = port.to_string();
    match kind {
        Kind::Supergateway => command
            .arg(installed("node/node_modules/.bin/node")?)
            .arg("--require")
            .arg(repository().join("bench/config/loopback.cjs"))
            .arg(installed("node/node_modules/.bin/supergateway")?)
            .args(["--stdio", &format!("exec '{}' {SERVER_FLAG}", server.display())])
            .args(["--outputTransport", "streamableHttp", "--stateful", "--logLevel", "none"])
            .args(["--port", &port, "--streamableHttpPath", PATH]),
        Kind::McpProxyNpm => command
            .arg(installed("node/node_modules/.bin/node")?)
            .arg(installed("node/node_modules/.bin/mcp-proxy")?)
            .args(["--host", "127.0.0.1", "--port", &port, "--streamEndpoint", PATH])
            .args(["--server", "stream", "--no-eventStore", "--"])
            .arg(server)
            .arg(SERVER_FLAG),
        Kind::McpProxyPypi => command
            .arg(installed("mcp-proxy/bin/mcp-proxy")?)
            .args(["--port", &port, "--log-level", "ERROR", "--"])
            .arg(server)
            .arg(SERVER_FLAG),
        _ => bail!("{kind} serves no stdio server"),
    };
    Ok(())
}

fn installed(path: &str) -> Result<PathBuf> {
    let path = repository().join("target/peers").join(path);
    ensure!(path.exists(), "{} is missing: run bench/install-peers", path.display());
    Ok(path)
}
