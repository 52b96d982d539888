//! Founding, joining, coming back after a long time, and keeping etcd small.

use rustix::process::Signal;
use serde_json::json;

use crate::enrollment::steps::{Token, call, config, new_key};
use crate::fleet::etcd::Etcd;
use crate::fleet::nodes::{
    Fleet, LONG_LEASE, Node, SECRET, assert_one_chain, home, stage, together,
};
use crate::kit::{Gateway, OutsideCa, as_people_save_it, assert_contains, route, wait_until};

const SERVE: &str = "serve --listen 127.0.0.1:0 --config drawbridge.toml";

#[test]
fn nodes_that_start_together_found_one_fleet() {
    let fleet = Fleet::on(Etcd::start(1), LONG_LEASE);
    let nodes = together(["a", "b", "c"], |name| fleet.node(name));
    let agent = nodes[0].issue("agent");
    for node in &nodes {
        node.client(&agent).get("/").is_ok();
        assert!(!node.path("data/ca-candidate").exists());
    }
    assert_eq!(nodes.iter().filter(|node| node.path("data/ca/root.key").exists()).count(), 1);
}

#[test]
fn a_single_node_becomes_a_fleet_by_being_started_in_one() {
    let fleet = Fleet::on(Etcd::start(1), LONG_LEASE);
    let alone = config(&fleet.origin, "");
    let mut single = Gateway::start_in(home(), &alone);
    let token = Token::mint(&single, "--scope create --max-uses 2");
    let (good, bad) = (token.enroll(&single, "good", &new_key()), single.issue("bad"));
    single.client(&good).send(call("create")).is_ok();
    single.run("revoke --agent bad").succeeds();
    let events = single.json("audit");
    single.stop(Signal::TERM).succeeds();
    single.write("data/ca/offline.pem", single.read("data/ca/root.key"));

    let wiring = fleet.wire("a");
    single.configure(&fleet.config(&wiring, ""));
    single.start_again();
    let (mut a, b) = (Node::new(single, wiring), fleet.node("b"));
    assert_eq!(b.json("audit"), events);
    assert!(!b.path("data/ca/offline.pem").exists(), "a copy of the root's key has travelled");
    b.client(&bad).get("/").is_refused("certificate_revoked");
    b.run("issue bad --sponsor alice --out again").fails("is banned");
    b.client(&good).send(call("create")).is_ok();
    a.client(&good).send(call("create")).is_refused("enrollment_token_exhausted");

    // Alone it would not hear of revocations, and once it has been alone it cannot come back.
    a.stop(Signal::TERM).succeeds();
    let in_fleet = a.read("drawbridge.toml");
    a.configure(&alone);
    a.try_to_start().fails("belongs to a fleet");
    std::fs::remove_file(a.path("data/fleet.id")).unwrap();
    a.start_again();
    a.revoke(&good);
    a.stop(Signal::TERM).succeeds();
    a.configure(&in_fleet);
    a.try_to_start().fails("has changes that the fleet in etcd lacks");
}

#[test]
fn a_node_joins_only_with_the_secret_and_without_a_ca_of_its_own() {
    let (fleet, [a]) = stage(LONG_LEASE);
    let (wiring, stranger) = (fleet.wire("stranger"), home());
    stranger.write("drawbridge.toml", fleet.config(&wiring, ""));
    stranger.write("fleet.secret", SECRET.replace('0', "x"));
    stranger.run(SERVE).fails("the secret differs");
    assert!(!stranger.path("data/ca").exists());

    let mut other = Gateway::start_in(home(), &fleet.origin.routes());
    other.stop(Signal::TERM).succeeds();
    other.configure(&fleet.config(&wiring, ""));
    other.try_to_start().fails("whose CA is not the one in");

    let agent = a.issue("agent");
    for (number, secret) in as_people_save_it(SECRET).into_iter().enumerate() {
        let home = home();
        home.write("fleet.secret", secret);
        let mut node = fleet.start(home, &format!("n{number}"), "");
        node.answer_to(&agent).is_ok();
        node.stop(Signal::TERM).succeeds();
    }
}

#[test]
fn mistakes_in_the_table_are_named() {
    let home = home();
    home.write("short", "too short\n");
    let (members, secret) = ("etcd = ['http://127.0.0.1:2379']", "secret_file = 'fleet.secret'");
    let check = |table: &str| {
        home.write("drawbridge.toml", format!("{}[fleet]\n{table}", route("/", "unix:unused")));
        home.run("check-config drawbridge.toml")
    };
    check(&format!("{members}\n{secret}")).succeeds();
    check(members).fails("missing key `secret_file`");
    check(&format!("{members}\nsecret_file = 'short'")).fails("at least 32 bytes");
    check(&format!("{members}\nsecret_file = 'absent'")).fails("absent");
    for (urls, error) in [
        ("", "at least one member"),
        ("'127.0.0.1:2379'", "a URL with a port"),
        ("'http://127.0.0.1:1', 'https://127.0.0.1:2'", "mixes http and https"),
        ("'https://root:hunter2@127.0.0.1:2379'", "not in the URL"),
    ] {
        assert!(
            !check(&format!("etcd = [{urls}]\n{secret}")).fails(error).stderr.contains("hunter2")
        );
    }
    for (line, error) in [
        ("lease = '1s'", "between 2s and 5m"),
        ("prefix = 'no-slash'", "ends in /"),
        ("name = 'two words'", "without spaces"),
        ("etcd_user = 'drawbridge'", "go together"),
        ("etcd_ca = 'ca.pem'", "need https"),
        ("danger_serve_stale = '2d'", "at most 24h"),
        ("leese = '5s'", "line 7: unknown key"),
    ] {
        check(&format!("{members}\n{secret}\n{line}")).fails(error);
    }
}

#[test]
fn a_node_that_was_away_past_a_compaction_catches_up_before_it_serves() {
    let (fleet, [a, mut b]) = stage(&format!("{LONG_LEASE}\nsnapshot_after = '4KiB'"));
    let [kept, revoked] = ["kept", "revoked"].map(|name| a.issue(name));
    b.stop(Signal::TERM).succeeds();
    a.revoke(&revoked);
    // So many events are more than a snapshot of this size holds.
    let far_on = format!("log/{:016x}", a.fleet()["commit"].as_u64().unwrap() + 80);
    let churn = |action: &str| {
        a.admin("POST", action, &json!({ "serial": kept.serial }).to_string()).is_ok();
    };
    wait_until("the log is trimmed", || {
        (0..10).for_each(|_| ["/v1/suspend", "/v1/resume"].into_iter().for_each(churn));
        fleet.etcd.keys("log/").first().is_some_and(|first| *first > far_on)
    });
    let late = a.issue("late");
    wait_until("the history is compacted", || fleet.etcd.is_compacted());
    wait_until("one snapshot is left", || fleet.etcd.keys("snapshots/").len() == 1);

    b.start_again();
    for node in [&b, &fleet.node("c")] {
        node.answer_to(&revoked).is_refused("certificate_revoked");
        node.client(&kept).get("/").is_ok();
        node.client(&late).get("/").is_ok();
        assert_one_chain(&[&a, node]);
        assert_eq!(node.json("list"), a.json("list"));
        assert_contains(&node.run("audit verify").succeeds().stderr, "this node lacks events");
    }
    assert!(!a.run("audit verify").succeeds().stderr.contains("lacks"));

    b.stop(Signal::TERM).succeeds();
    assert_contains(&b.run("audit verify").succeeds().stderr, "this node lacks events 3 to");
    std::fs::remove_file(b.path("data/store.redb")).unwrap();
    b.start_again();
    b.answer_to(&kept).is_ok();
    assert_eq!(b.json("bans"), json!([]));
}

#[test]
fn the_history_of_a_shared_etcd_is_left_alone() {
    let fleet = Fleet::on(Etcd::start(1), &format!("{LONG_LEASE}\nsnapshot_after = '4KiB'"));
    fleet.etcd.ctl("put /another/program value");
    let a = fleet.node("a");
    (0..8).for_each(|number| drop(a.issue(&format!("agent-{number}"))));
    wait_until("it warns", || a.process.stderr().contains("keys outside the fleet's prefix"));
    assert!(!fleet.etcd.is_compacted());
}

#[test]
fn a_mass_revocation_fits_what_etcd_takes_in_one_request() {
    const SERIALS: usize = 25_000;
    let (fleet, ca) = (Fleet::on(Etcd::start(1), LONG_LEASE), OutsideCa::new("Corp"));
    let start = |name| {
        let home = home();
        home.write("clients.pem", &ca.pem);
        fleet.start(home, name, "client_ca.file = 'clients.pem'")
    };
    let (a, b, agent) = (start("a"), start("b"), ca.issue("agent"));
    let stream = b.client(&agent).connect().open(crate::kit::get("/sse"));
    let others = (1..SERIALS).map(|number| format!("{:032x}", (1 << 120) + number as u128));
    a.write("all.crl", ca.crl(&others.chain([agent.serial.clone()]).collect::<Vec<_>>()));
    let reason = "r".repeat(100);
    assert_eq!(a.json(&format!("import-crl all.crl --reason {reason}"))["changed"], SERIALS);
    stream.is_cut();
    assert!(fleet.etcd.keys("parts/").len() > 6, "no commit was beyond etcd's 1.5 MiB");
    for node in [&b, &start("c")] {
        node.answer_to(&agent).is_refused("certificate_revoked");
        assert_eq!(node.json("status")["credentials"]["revoked"], SERIALS);
    }
}
