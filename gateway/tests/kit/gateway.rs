//! A running gateway on a free port.

use std::net::{SocketAddr, TcpStream};
use std::ops::Deref;
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering};

use rustix::process::Signal;
use serde_json::Value;

use super::{Background, Client, Home, Identity, Origin, Outcome, PATIENCE, Raw, Reply, wait_for};

const CONFIG: &str = "drawbridge.toml";

/// It dereferences to its [`Home`], to run commands and write files.
pub(crate) struct Gateway {
    pub(crate) process: Background,
    /// A restart changes it, so make new clients then.
    pub(crate) address: SocketAddr,
    home: Home,
    command: String,
    issued: AtomicUsize,
}

/// A `[[route]]` table. Lines that follow it belong to it.
pub(crate) fn route(path: &str, origin: &str) -> String {
    format!("[[route]]\npath = '{path}'\norigin = '{origin}'\n")
}

impl Gateway {
    /// With the routes of [`Origin::routes`].
    pub(crate) fn before(origin: &Origin) -> Self {
        Self::start(&origin.routes())
    }

    pub(crate) fn start(config: &str) -> Self {
        Self::start_in(Home::new(), config)
    }

    /// For a configuration that names files.
    pub(crate) fn start_in(home: Home, config: &str) -> Self {
        home.write(CONFIG, config);
        Self::serve(home, &format!("--config {CONFIG}"))
    }

    /// Runs `serve` with these flags.
    pub(crate) fn serve(home: Home, flags: &str) -> Self {
        let command = format!("serve --listen 127.0.0.1:0 {flags}");
        let (process, address) = listening(home.spawn(&command));
        Self { process, address, home, command, issued: AtomicUsize::new(0) }
    }

    /// Under a `ulimit` for each of `limits`, like `-n 400`, until it is started again.
    pub(crate) fn start_limited(limits: &[&str], config: &str) -> Self {
        let limits = limits.join(" && ulimit ");
        let mut gateway = Self::start(config);
        gateway.stop(Signal::TERM).succeeds();
        let mut shell = Command::new("sh");
        shell
            .arg("-c")
            .arg(format!(r#"ulimit {limits} && exec "$0" {} --data-dir data"#, gateway.command));
        shell.arg(env!("CARGO_BIN_EXE_drawbridge")).current_dir(gateway.path("."));
        (gateway.process, gateway.address) = listening(Background::start(&mut shell));
        gateway
    }

    /// Starts again on a disk whose syncs hang while the file `hang` exists. See `hanging_disk.c`.
    #[cfg(target_os = "linux")]
    pub(crate) fn restart_on_a_disk_that_can_hang(&mut self) {
        self.write("disk.c", include_str!("hanging_disk.c"));
        let mut cc = Command::new("cc");
        cc.args(["-shared", "-fPIC", "-o", "disk.so", "disk.c"]).current_dir(self.path("."));
        Outcome::of(&mut cc).succeeds();
        self.stop(Signal::TERM).succeeds();
        let mut preload = self.path("disk.so").into_os_string();
        preload.extend([" ".into(), std::env::var_os("LD_PRELOAD").unwrap_or_default()]);
        let mut serve = self.home.command(&self.command);
        (self.process, self.address) =
            listening(Background::start(serve.env("LD_PRELOAD", preload)));
    }

    /// Rewrites the configuration file, without reloading it.
    pub(crate) fn configure(&self, config: &str) {
        self.write(CONFIG, config);
    }

    #[track_caller]
    pub(crate) fn reload(&self, config: &str) -> Outcome {
        self.configure(config);
        self.run("reload")
    }

    #[track_caller]
    pub(crate) fn stop(&mut self, signal: Signal) -> Outcome {
        self.process.signal(signal);
        self.process.finish()
    }

    /// Starts a gateway that has stopped.
    pub(crate) fn start_again(&mut self) {
        (self.process, self.address) = listening(self.spawn(&self.command));
    }

    /// Finds the new port of a gateway that has started again by itself, once.
    pub(crate) fn follow_restart(&mut self) {
        self.address = address_of(&mut self.process, 1);
    }

    /// Runs `serve` once more, where it is expected to refuse.
    #[track_caller]
    pub(crate) fn try_to_start(&self) -> Outcome {
        self.run(&self.command)
    }

    #[track_caller]
    pub(crate) fn restart(&mut self) {
        self.stop(Signal::TERM).succeeds();
        self.start_again();
    }

    /// Issues an identity that `alice` sponsors.
    #[track_caller]
    pub(crate) fn issue(&self, agent: &str) -> Identity {
        self.issue_with(&format!("{agent} --sponsor alice"))
    }

    /// `arguments` are those of `issue`, but for `--out`.
    #[track_caller]
    pub(crate) fn issue_with(&self, arguments: &str) -> Identity {
        let directory = format!("identity-{}", self.issued.fetch_add(1, Ordering::Relaxed));
        self.run(&format!("issue {arguments} --out {directory}")).succeeds();
        Identity::load(&self.path(directory))
    }

    #[track_caller]
    pub(crate) fn revoke(&self, identity: &Identity) -> Value {
        self.json(&format!("revoke {}", identity.serial))
    }

    /// As `show` names it.
    #[track_caller]
    pub(crate) fn state(&self, serial: &str) -> String {
        self.json(&format!("show {serial}"))["state"].as_str().unwrap().to_owned()
    }

    /// A connection on which nothing has been sent.
    #[track_caller]
    pub(crate) fn tcp(&self) -> Raw<TcpStream> {
        Raw::new(super::client::tcp(self.address).unwrap())
    }

    pub(crate) fn anonymous(&self) -> Client {
        Client::new(self.address, &self.read("data/ca.crt"))
    }

    pub(crate) fn client(&self, identity: &Identity) -> Client {
        self.anonymous().presenting(identity)
    }

    /// One request on the admin socket.
    pub(crate) fn admin(&self, method: &str, path: &str, json: &str) -> Reply {
        let socket = UnixStream::connect(self.path("data/admin.sock")).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut raw = Raw::new(socket);
        raw.send(format!(
            "{method} {path} HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n\
             Content-Length: {}\r\n\r\n{json}",
            json.len()
        ));
        raw.reply()
    }

    /// A whole-numbered series, like `drawbridge_refusals_total{reason="no_route"}`. Zero if absent.
    pub(crate) fn metric(&self, series: &str) -> u64 {
        let metrics = self.admin("GET", "/metrics", "").text();
        let value = metrics.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
        value.map_or(0, |value| value.parse().unwrap())
    }

    /// The whole lines that are in the access log by now.
    pub(crate) fn access_log(&self) -> Vec<Value> {
        let text = self.read("data/access.log");
        let lines = text.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        lines.map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// Waits for the first line of the access log about `path`.
    #[track_caller]
    pub(crate) fn logged(&self, path: &str) -> Value {
        wait_for(&format!("a log line for {path}"), || {
            self.access_log().into_iter().find(|line| line["path"] == path)
        })
    }
}

impl Deref for Gateway {
    type Target = Home;

    fn deref(&self) -> &Home {
        &self.home
    }
}

fn listening(mut process: Background) -> (Background, SocketAddr) {
    let address = address_of(&mut process, 0);
    (process, address)
}

fn address_of(process: &mut Background, restarts: usize) -> SocketAddr {
    wait_for("the gateway listens", || {
        assert!(process.is_running(), "the gateway did not start");
        let printed = process.stdout();
        let (_, rest) = printed.split("listening on ").nth(restarts + 1)?.split_once('(')?;
        rest.split_once(')')?.0.parse().ok()
    })
}
