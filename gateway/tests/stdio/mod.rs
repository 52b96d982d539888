//! Stdio servers, as far as a shell can play one. The interop tests have the real ones.

use std::path::Path;

use crate::kit::{Client, Gateway, Reply, post};

/// The server answers every request with its own process id, and that of a child that has left
/// its session. It is unconfined, so that these tests need no particular kernel.
pub(crate) const ROUTE: &str = r#"
[[route]]
path = "/stdio"
confine = false
command = ["sh", "-c", '''
setsid sleep 600 &
while read -r line; do
    id=${line##*'"id":'}
    echo "{\"jsonrpc\":\"2.0\",\"id\":${id%'}'},\"result\":{\"pids\":[$$,$!]}}"
done
''']
"#;

pub(crate) struct Session {
    id: String,
    pids: Vec<u32>,
}

impl Session {
    pub(crate) fn open(client: &Client) -> Self {
        let reply =
            client.send(post("/stdio", r#"{"jsonrpc":"2.0","id":1,"method":"initialize"}"#));
        let session = Self {
            id: reply.is_ok().header("mcp-session-id").unwrap().to_owned(),
            pids: serde_json::from_value(reply.json()["result"]["pids"].take()).unwrap(),
        };
        assert_eq!(session.processes(), 2);
        session
    }

    pub(crate) fn ping(&self, client: &Client) -> Reply {
        let ping = post("/stdio", r#"{"jsonrpc":"2.0","id":2,"method":"ping"}"#);
        client.send(ping.header("mcp-session-id", &self.id))
    }

    /// How many of its two are left.
    pub(crate) fn processes(&self) -> usize {
        self.pids.iter().filter(|pid| Path::new(&format!("/proc/{pid}")).exists()).count()
    }
}

#[test]
fn every_selector_kills_the_processes_of_those_it_names_and_no_others() {
    let gateway = Gateway::start(ROUTE);
    let bystander = gateway.issue_with("bystander --sponsor other");
    let spared = Session::open(&gateway.client(&bystander));
    for (name, selector) in [("a", "--agent a"), ("b", "--sponsor of-b")] {
        let agent = gateway.issue_with(&format!("{name} --sponsor of-{name}"));
        let session = Session::open(&gateway.client(&agent));
        gateway.run(&format!("revoke {selector}")).succeeds();
        assert_eq!(session.processes(), 0, "{selector}");
    }
    spared.ping(&gateway.client(&bystander)).is_ok();
}

#[test]
fn revoking_a_second_certificate_kills_the_process_that_it_has_used() {
    let gateway = Gateway::start(ROUTE);
    let [first, second] = ["agent"; 2].map(|name| gateway.issue(name));
    let session = Session::open(&gateway.client(&first));
    session.ping(&gateway.client(&second)).is_ok();
    gateway.revoke(&second);
    assert_eq!(session.processes(), 0);
    session.ping(&gateway.client(&first)).is_error(404, "session_unknown");
}

#[test]
fn a_restore_ends_the_processes_and_new_ones_start() {
    let mut gateway = Gateway::start(ROUTE);
    let agent = gateway.issue("agent");
    gateway.run("backup backup").succeeds();
    let session = Session::open(&gateway.client(&agent));
    gateway.run("restore backup").succeeds();
    gateway.follow_restart();
    assert_eq!(session.processes(), 0);
    session.ping(&gateway.client(&agent)).is_error(404, "session_unknown");
    Session::open(&gateway.client(&agent));
}
