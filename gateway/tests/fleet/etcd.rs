//! Members of etcd. They listen on Unix sockets behind links, so no port is ever given up.

use std::path::PathBuf;
use std::process::Command;

use rustix::process::Signal;

use crate::fleet::link::{Flow, Link, Switch, reserve};
use crate::kit::{Background, Home, Outcome, wait_for, wait_until};

/// etcd wants a socket's name to look like an address.
const CLIENT_SOCKET: &str = "localhost:1";
const PEER_SOCKET: &str = "localhost:2";

pub(crate) struct Etcd {
    pub(crate) members: Vec<Member>,
    /// What `etcdctl` needs to be let in.
    pub(crate) credentials: String,
    pub(crate) scheme: &'static str,
}

pub(crate) struct Member {
    process: Option<Background>,
    /// Cuts it off from the other members.
    pub(crate) peers: Switch,
    /// Its name and its place in the cluster.
    identity: String,
    flags: String,
    direct: Link,
    _peer_link: Link,
    home: Home,
}

impl Etcd {
    pub(crate) fn start(size: usize) -> Self {
        Self::start_with(size, "http", "", "")
    }

    pub(crate) fn start_with(
        size: usize,
        scheme: &'static str,
        flags: &str,
        credentials: &str,
    ) -> Self {
        let listeners: Vec<_> = (0..size).map(|_| reserve()).collect();
        let urls = listeners.iter().map(|it| format!("http://{}", it.local_addr().unwrap()));
        // A member names itself by that URL in a header of its requests to the others.
        let peers: Vec<_> = urls.map(|url| (url, Switch::new(Flow::Open))).collect();
        let cluster: Vec<_> =
            (0..).zip(&peers).map(|(n, (url, _))| format!("m{n}={url}")).collect();
        let members = (0..).zip(listeners).zip(&peers).map(|((number, listener), (url, switch))| {
            let home = Home::new();
            let direct = Link::to(home.path(CLIENT_SOCKET), &Switch::default());
            let unix = scheme.replace("http", "unix");
            let mut member = Member {
                process: None,
                peers: switch.clone(),
                identity: format!(
                    "--name m{number} --data-dir data --initial-cluster {} --initial-advertise-peer-urls {url}",
                    cluster.join(",")
                ),
                flags: format!(
                    "--listen-client-urls {unix}://{CLIENT_SOCKET} --listen-peer-urls unix://{PEER_SOCKET} \
                     --advertise-client-urls {scheme}://127.0.0.1:{} --enable-grpc-gateway=false \
                     --logger zap --log-level error {flags}",
                    direct.port
                ),
                direct,
                _peer_link: Link::on(listener, home.path(PEER_SOCKET), switch, peers.clone()),
                home,
            };
            member.start();
            member
        });
        let etcd = Self { members: members.collect(), credentials: credentials.to_owned(), scheme };
        etcd.wait_healthy();
        etcd
    }

    pub(crate) fn wait_healthy(&self) {
        wait_until("etcd is up", || self.try_ctl("endpoint health").status == Some(0));
    }

    /// Runs `etcdctl` in the first member's directory. It must succeed.
    #[track_caller]
    pub(crate) fn ctl(&self, line: &str) -> String {
        self.try_ctl(line).succeeds().stdout.clone()
    }

    /// Those under the default prefix that start with `start`, without that prefix.
    pub(crate) fn keys(&self, start: &str) -> Vec<String> {
        let listed = self.ctl(&format!("get --prefix --keys-only /drawbridge/{start}"));
        listed.lines().filter_map(|key| key.strip_prefix("/drawbridge/")).map(Into::into).collect()
    }

    pub(crate) fn leader(&self) -> usize {
        wait_for("etcd has a leader", || {
            let status = self.try_ctl("endpoint status").stdout;
            let row = status.lines().find(|row| row.split(", ").nth(4) == Some("true"))?;
            self.members.iter().position(|it| row.contains(&format!(":{},", it.direct.port)))
        })
    }

    /// Writes until the quota is exceeded.
    pub(crate) fn fill(&self) {
        let put = format!("put /filler {}", "x".repeat(100_000));
        wait_until("etcd is full", || self.try_ctl(&put).stderr.contains("space exceeded"));
    }

    pub(crate) fn is_compacted(&self) -> bool {
        self.try_ctl("get --rev 2 /drawbridge/head").stderr.contains("has been compacted")
    }

    /// For a cluster of one.
    pub(crate) fn back_up(&self) {
        self.ctl("snapshot save backup");
    }

    pub(crate) fn restore(&mut self) {
        self.members[0].kill();
        std::fs::remove_dir_all(self.members[0].home.path("data")).unwrap();
        self.ctl(&format!("snapshot restore backup {}", self.members[0].identity));
        self.members[0].start();
        self.wait_healthy();
    }

    fn try_ctl(&self, line: &str) -> Outcome {
        let urls =
            self.members.iter().map(|it| format!("{}://127.0.0.1:{}", self.scheme, it.direct.port));
        let mut command = Command::new("etcdctl");
        command.args(["--endpoints", &urls.collect::<Vec<_>>().join(",")]);
        command.args(["--dial-timeout=10s", "--command-timeout=10s"]);
        command.args(self.credentials.split_whitespace().chain(line.split_whitespace()));
        Outcome::of(command.current_dir(self.members[0].home.path(".")))
    }
}

impl Member {
    pub(crate) fn socket(&self) -> PathBuf {
        self.home.path(CLIENT_SOCKET)
    }

    pub(crate) fn start(&mut self) {
        let mut command = Command::new("etcd");
        command.args(self.identity.split_whitespace().chain(self.flags.split_whitespace()));
        self.process = Some(Background::start(command.current_dir(self.home.path("."))));
    }

    pub(crate) fn kill(&mut self) {
        self.process = None;
        for socket in [CLIENT_SOCKET, PEER_SOCKET] {
            std::fs::remove_file(self.home.path(socket)).unwrap();
        }
    }

    pub(crate) fn signal(&self, signal: Signal) {
        self.process.as_ref().unwrap().signal(signal);
    }
}
