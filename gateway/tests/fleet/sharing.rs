//! A healthy fleet behaves as one gateway.

use rustix::process::Signal;
use serde_json::json;

use crate::api::servers::verified_assertion;
use crate::api::stopping::{open_legacy, open_session, start_call, wait_told};
use crate::enrollment::steps::{Asked, Token, call, identity, new_key, rotation, text};
use crate::fleet::nodes::{Fleet, LONG_LEASE, assert_one_chain, home, stage, together};
use crate::kit::{assert_contains, column, get, post, route, wait_until};
use crate::restart::browser::Browser;

#[test]
fn what_one_node_issues_works_on_all_and_is_gone_from_all_when_revoke_returns() {
    let (fleet, nodes) = stage::<3>(LONG_LEASE);
    let [a, b, c] = &nodes;
    let agent = a.issue("agent");
    let streams = nodes.each_ref().map(|node| node.client(&agent).connect().open(get("/sse")));
    assert!(streams.iter().all(|stream| stream.head.status == 200));

    let done = b.revoke(&agent);
    assert_eq!(done["fleet"]["confirmed"], json!(["a", "b", "c"]));
    assert_eq!(done["fleet"]["counted_out"], json!([]));
    assert_eq!(done["connections_closed"], 3);
    for node in &nodes {
        node.client(&agent).get("/").is_refused("certificate_revoked");
    }
    for (stream, seen) in streams.into_iter().zip(fleet.origin.requests()) {
        stream.is_cut();
        seen.wait_ended();
    }
    let again = c.run(&format!("revoke {}", agent.serial));
    again.succeeds().prints("Already revoked").prints("Confirmed by: a, b, c");
    assert_one_chain(&[a, b, c]);
    assert_eq!(column(&c.json("audit"), "action"), ["issue", "revoke"]);
}

#[test]
fn suspension_scopes_bans_and_sessions_hold_on_every_node() {
    let (fleet, [a, b]) = stage(LONG_LEASE);
    let agent = a.issue_with("agent --sponsor alice --scope read --scope send");
    let opened = a.client(&agent).send(post("/", "").header("reply-mcp-session-id", "inner"));
    let session = opened.is_ok().header("mcp-session-id").unwrap();
    b.client(&agent).send(post("/", "").header("mcp-session-id", session)).is_ok();
    assert_eq!(fleet.origin.last().header("mcp-session-id"), Some("inner"));

    b.run(&format!("suspend {}", agent.serial)).succeeds().prints("Confirmed by: a, b");
    a.client(&agent).get("/").is_refused("certificate_suspended");
    a.run(&format!("resume {}", agent.serial)).succeeds();
    b.client(&agent).send(call("send")).is_ok();
    a.run(&format!("set-scopes {} --scope read", agent.serial)).succeeds();
    b.client(&agent).send(call("send")).is_refused("scope_denied");
    b.run("revoke --agent agent").succeeds();
    a.run("issue agent --sponsor alice --out again").fails("is banned");
}

#[test]
fn quotas_single_use_tokens_and_approvals_hold_across_nodes() {
    let (fleet, nodes) = stage::<3>(LONG_LEASE);
    let token = Token::mint(&nodes[0], "--scope create --max-uses 10");
    let agent = token.enroll(&nodes[1], "spender", &new_key());
    let spend = |number: usize| nodes[number % 3].client(&agent).send(call("create")).status;
    let passed = together(0..30, spend).into_iter().filter(|status| *status == 200).count();
    assert_eq!((passed, fleet.origin.requests().len()), (10, 10));
    assert_eq!(token.listed(&nodes[2])["used_count"], 10);

    let once = Token::mint(&nodes[2], "--single-use");
    let redeem = |number: usize| once.ask_key(&nodes[number % 3], &format!("one-{number}")).status;
    assert_eq!(together(0..9, redeem).into_iter().filter(|status| *status == 200).count(), 1);

    let asked = Asked::new(&nodes[0]);
    let approve = |number: usize| {
        nodes[number].run(&format!("enrollments approve {} --agent bot-{number}", asked.id)).status
    };
    assert_eq!(together(0..3, approve).into_iter().filter(|status| *status == Some(0)).count(), 1);
    nodes[1].client(&identity(&asked.poll(&nodes[2]), &asked.key)).get("/").is_ok();
}

#[test]
fn a_renewal_on_one_node_does_not_escape_a_revocation_on_another() {
    let (_fleet, [a, b]) = stage(LONG_LEASE);
    for round in 0..12 {
        let name = format!("agent-{round}");
        let agent = a.issue(&name);
        let mut connection = b.client(&agent).connect();
        let renewal = rotation(&name, &new_key());
        let request = json!({ "select": { "serials": { "serials": [agent.serial] } } }).to_string();
        std::thread::scope(|scope| {
            scope.spawn(|| drop(connection.try_send(renewal)));
            std::thread::sleep(std::time::Duration::from_millis(round));
            a.admin("POST", "/v1/revoke", &request).is_ok();
        });
    }
    for node in [&a, &b] {
        assert!(column(&node.json("list"), "state").iter().all(|state| *state == "revoked"));
    }
}

#[test]
fn an_expiry_and_a_purge_are_recorded_once() {
    let fleet = Fleet::on(crate::fleet::etcd::Etcd::start(1), LONG_LEASE);
    let nodes = ["a", "b", "c"].map(|name| fleet.start(home(), name, "retention = '1s'"));
    let agent = nodes[0].issue_with("brief --sponsor alice --ttl 2s");
    for node in &nodes {
        wait_until("the record is purged", || node.json("list") == json!([]));
        node.client(&agent).get("/").is_refused("certificate_expired");
    }
    assert_eq!(column(&nodes[1].json("audit"), "action"), ["issue", "expire", "purge"]);
    assert_one_chain(&nodes.each_ref());
}

#[test]
fn status_and_metrics_show_each_node_and_a_node_that_stops_is_not_waited_for() {
    let (_fleet, [a, mut b]) = stage(LONG_LEASE);
    let agent = b.issue("agent");
    let commit = b.fleet()["commit"].clone();
    let row = |name| json!({ "name": name, "state": "serving", "commit": commit, "lag": 0 });
    wait_until("a has heard", || a.fleet()["nodes"] == json!([row("a"), row("b")]));
    let status = a.run("status");
    status.succeeds().prints("NODE  STATE    COMMIT  LAG").prints(&text(&a.fleet()["id"]));
    assert_eq!(a.metric(r#"drawbridge_fleet_nodes{state="serving"}"#), 2);
    assert_eq!(a.metric("drawbridge_fleet_commit"), commit);
    assert_eq!(a.metric("drawbridge_fleet_serving"), 1);

    b.stop(Signal::TERM).succeeds();
    let done = a.revoke(&agent)["fleet"].take();
    assert_eq!((&done["confirmed"], &done["counted_out"]), (&json!(["a"]), &json!([])));
    b.start_again();
    b.answer_to(&agent).is_refused("certificate_revoked");
}

#[test]
fn etcd_holds_nothing_readable_and_only_the_founder_has_the_root_key() {
    let (fleet, [a, b]) = stage(LONG_LEASE);
    a.issue_with("a-rare-name --sponsor a-rare-sponsor");
    let all = fleet.etcd.ctl("get --prefix /");
    assert_contains(&all, "/drawbridge/log/");
    for secret in ["a-rare", "PRIVATE KEY", "root.crt", a.read("data/session.key").trim()] {
        assert!(!all.contains(secret), "{secret}");
    }
    for file in ["ca.crt", "ca/bridge-ca.key", "session.key", "fleet.id"] {
        assert_eq!(a.read(&format!("data/{file}")), b.read(&format!("data/{file}")));
    }
    assert!(a.path("data/ca/root.key").exists() && !b.path("data/ca/root.key").exists());
}

#[test]
fn the_console_shows_each_node_and_which_confirmed_a_revocation() {
    let (_fleet, [a, b]) = stage(LONG_LEASE);
    let (agent, mut browser) = (a.issue("agent"), Browser::operator(&a));
    b.wait_seeing(&["a:serving", "b:serving"]);
    let overview = browser.get(&b, "").is_ok().text();
    for part in ["<h2>Fleet</h2>", ">Lag<", "<bdi>a</bdi></td>", "<bdi>b</bdi><span"] {
        assert_contains(&overview, part);
    }
    let issuer = text(&a.json(&format!("show {}", agent.serial))["issuer"]);
    let form = format!("{}&issuer={issuer}&serial={}", browser.csrf(&b), agent.serial);
    assert_eq!(browser.post(&b, "suspend", &form).status, 303);
    assert_contains(&browser.get(&a, "agents").text(), "Confirmed by: a, b");
}

#[test]
fn an_answer_about_calls_says_which_node_it_covers() {
    let (_fleet, [a, b]) = stage(LONG_LEASE);
    let agent = a.issue("agent");
    a.wait_seeing(&["a:serving", "b:serving"]);
    a.client(&agent).get("/on-a").is_ok();
    b.client(&agent).get("/on-b").is_ok();
    a.logged("/on-a");
    let answer = a.run("calls --agent agent --json");
    assert_eq!(column(&answer.succeeds().json(), "path"), ["/on-a"]);
    assert_contains(&answer.stderr, "covers the node a only, and not b");
    assert_contains(&Browser::operator(&a).get(&a, "calls").text(), "node a only, and not b");
    let coverage = a.json("calls --totals")["coverage"].take();
    assert_eq!((&coverage["node"], &coverage["missing_nodes"]), (&json!("a"), &json!(["b"])));
}

#[test]
fn revoking_at_one_node_stops_the_work_that_went_through_another() {
    let (fleet, [a, b]) = stage(LONG_LEASE);
    let agent = a.issue("agent");
    let session = open_session(&a.client(&agent), "/mcp", "s");
    drop(start_call(&a.client(&agent), "/mcp", &session, "ping", &json!(1)));
    b.revoke(&agent);
    wait_told(&fleet.origin, &["s notifications/cancelled 1", "s DELETE"]);
}

#[test]
fn assertions_and_2024_sessions_hold_on_every_node() {
    let (fleet, [a, b]) = stage(LONG_LEASE);
    let (agent, other) = (a.issue("agent"), a.issue("other"));
    let (_stream, url) = open_legacy(&a.client(&agent), &fleet.origin, "/sse", "/messages?id=1");
    assert!(!url.contains("id=1"), "{url}");
    b.client(&other).send(post(&url, "{}")).is_error(404, "session_unknown");
    b.client(&agent).send(post(&url, "{}")).is_ok();

    let signing = route("/signed", &fleet.origin.url) + "assertion = true\n";
    a.reload(&format!("{}\n{signing}", a.read("drawbridge.toml"))).succeeds();
    a.client(&agent).get("/signed").is_ok();
    assert_eq!(verified_assertion(&b, &fleet.origin.last())["agent"], "agent");
}
