//! A gateway with little to spare, and the proof that it still does its job.

use std::ops::Deref;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::process::{Resource, Rlimit};

use crate::kit::{
    Client, Connection, Gateway, Identity, Origin, Stream, get, proxy_line, route, wait_until,
};

/// The kernel refuses the gateway more memory than this, stacks and unused heap included.
const MEMORY_KIB: usize = 256 << 10;
/// What the gateway gives anonymous connections of that, by default.
pub(crate) const ANONYMOUS_MEMORY: usize = 32 << 20;
/// Of these the edge gets about 130.
pub(crate) const FEW_DESCRIPTORS: usize = 300;
pub(crate) const MANY_DESCRIPTORS: usize = 4000;
/// Connections from the tests' address begin with a PROXY header, which can name any client.
pub(crate) const BALANCED: &str = "proxy_protocol.from = ['127.0.0.1']";

/// It dereferences to its gateway.
pub(crate) struct Siege {
    pub(crate) origin: Origin,
    gateway: Gateway,
    agent: Identity,
    client: Client,
    /// Opened before the flood, so it is older than all of that.
    veteran: (Connection, Stream),
}

/// `/rules` is public and has its bodies inspected, and `/keys` takes agent keys. Nothing times
/// out unless `settings` say so, so it is never the clock that makes room.
fn config(origin: &Origin, settings: &str) -> String {
    let timeouts = ["handshake", "header", "body"].map(|name| format!("limits.{name}_timeout"));
    let patient = timeouts.iter().filter(|key| !settings.contains(*key));
    let patient: Vec<_> = patient.map(|key| format!("{key} = '1h'")).collect();
    let (rules, keys) = (route("/rules", &origin.url), route("/keys", &origin.url));
    format!(
        "workers = 2\n{}\n{settings}\n\
         {rules}access = 'public'\ntool = [{{ name = '*' }}]\n{keys}accept = ['agent_key']\n{}",
        patient.join("\n"),
        origin.routes()
    )
}

impl Siege {
    pub(crate) fn start(descriptors: usize, settings: &str) -> Self {
        let maximum = rustix::process::getrlimit(Resource::Nofile).maximum;
        rustix::process::setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
        let origin = Origin::start();
        let limits = [&*format!("-n {descriptors}"), &*format!("-d {MEMORY_KIB}")];
        let gateway = Gateway::start_limited(&limits, &config(&origin, settings));
        let agent = gateway.issue("agent");
        let header = if settings.contains(BALANCED) { proxy_line("192.0.2.1") } else { Vec::new() };
        let client = gateway.client(&agent).behind(&header);
        let mut connection = client.clone().http2().connect();
        let stream = connection.open(get("/veteran/sse"));
        Self { origin, gateway, agent, client, veteran: (connection, stream) }
    }

    pub(crate) fn agent(&self) -> Client {
        self.client.clone()
    }

    pub(crate) fn reconfigure(&self, settings: &str) {
        self.reload(&config(&self.origin, settings)).succeeds();
    }

    pub(crate) fn cut(&self, reason: &str) -> u64 {
        self.metric(&format!(r#"drawbridge_connections_cut_total{{reason="{reason}"}}"#))
    }

    /// Waits until no more than `survivors` are left of a crowd of `size`.
    #[track_caller]
    pub(crate) fn wait_evicted(&self, size: usize, survivors: usize) {
        wait_until("the crowd is thinned", || self.cut("evicted") >= (size - survivors) as u64);
    }

    /// Runs `flood`, and all the while has the agent served on new connections.
    pub(crate) fn during<T>(&self, flood: impl FnOnce() -> T) -> T {
        let (agent, is_over) = (self.agent(), AtomicBool::new(false));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while !is_over.load(Ordering::Relaxed) {
                    agent.get("/mcp").is_ok();
                }
            });
            let outcome = catch_unwind(AssertUnwindSafe(flood));
            is_over.store(true, Ordering::Relaxed);
            outcome.unwrap_or_else(|failure| resume_unwind(failure))
        })
    }

    /// The agent is served on new connections and on its old one, and can be revoked.
    #[track_caller]
    pub(crate) fn holds(self) {
        for client in self.agent().both_protocols() {
            client.get("/mcp").is_ok();
        }
        self.holds_for_the_veteran();
    }

    #[track_caller]
    pub(crate) fn holds_for_the_veteran(self) {
        let (mut connection, mut stream) = self.veteran;
        connection.get("/mcp").is_ok();
        self.origin.push("data: still here\n\n");
        stream.read_through("still here");
        self.gateway.revoke(&self.agent);
        stream.is_cut();
        assert!(!self.gateway.process.stderr().contains("panicked"));
    }
}

impl Deref for Siege {
    type Target = Gateway;

    fn deref(&self) -> &Gateway {
        &self.gateway
    }
}
