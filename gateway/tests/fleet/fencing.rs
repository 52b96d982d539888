//! A node that is cut off, paused or broken stops serving before the others count it out.

use std::time::{Duration, Instant};

use rustix::process::Signal;
use serde_json::json;

use crate::enrollment::steps::{Token, new_key, renew, rotation};
use crate::fleet::etcd::Etcd;
use crate::fleet::link::Flow;
use crate::fleet::nodes::{Fleet, LONG_LEASE, SHORT_LEASE, assert_one_chain, stage};
use crate::kit::{assert_contains, column, get, wait_until};
use crate::restart::browser::Browser;

#[test]
fn a_node_that_is_cut_off_closes_before_it_is_counted_out_and_keeps_its_public_paths() {
    let (fleet, [a, b]) = stage(SHORT_LEASE);
    let [agent, other] = ["agent", "other"].map(|name| a.issue(name));
    b.wait_serving();
    let stream = b.client(&other).connect().open(get("/protected/sse"));
    let mut public = b.anonymous().connect().open(get("/public/sse"));
    let mut kept_alive = b.client(&other).connect();
    kept_alive.get("/").is_ok();
    let mut browser = Browser::operator(&a);
    b.link(Flow::Cut);

    a.run(&format!("revoke {}", agent.serial)).succeeds().prints("Counted out, lease lost: b");
    b.client(&agent).get("/").is_error(503, "not_ready");
    kept_alive.get("/").is_error(503, "not_ready");
    b.client(&other).send(rotation("other", &new_key())).is_error(503, "not_ready");
    b.anonymous().get("/v1/signing/status").is_error(503, "not_ready");
    assert_eq!(browser.get(&b, "").status, 503);
    stream.is_cut();
    fleet.origin.request("/protected/sse").wait_ended();
    fleet.origin.push("still here\n");
    public.read_through("still here\n");
    b.client(&agent).get("/public").is_ok();
    assert_eq!(fleet.origin.last().header("drawbridge-agent"), None);
    assert_eq!(b.admin("GET", "/readyz", "").status, 503);
    b.admin("GET", "/healthz", "").is_ok();
    b.run("issue late --sponsor alice --out late")
        .fails("nothing was changed: etcd cannot be used");
    a.wait_seeing(&["a:serving", "b:lost"]);
    assert_eq!(a.revoke(&agent)["fleet"]["counted_out"], json!(["b"]));

    b.link(Flow::Open);
    b.answer_to(&agent).is_refused("certificate_revoked");
    b.answer_to(&other).is_ok();
    a.wait_seeing(&["a:serving", "b:serving"]);
}

#[test]
fn a_paused_node_forwards_nothing_when_it_wakes() {
    let (fleet, [a, b]) = stage(SHORT_LEASE);
    let agent = a.issue("agent");
    b.wait_serving();
    let (mut stream, mut waiting) = (b.client(&agent).raw(), b.client(&agent).raw());
    stream.request("GET /sse", &[]);
    stream.head();
    let mut socket = b.client(&agent).raw();
    assert_eq!(socket.upgrade("/ws").status, 101);
    waiting.request("GET /before", &[]);
    waiting.reply().is_ok();
    b.process.signal(Signal::STOP);
    // Even if it could not hear of the revocation, and had its timers to go by.
    b.link(Flow::Cut);

    assert_eq!(a.revoke(&agent)["fleet"]["counted_out"], json!(["b"]));
    waiting.request("GET /after", &[]);
    socket.send("after the revocation");
    fleet.origin.push("after the revocation");
    b.process.signal(Signal::CONT);
    assert!(!waiting.rest().contains("200 OK"));
    assert!(!(stream.rest() + &socket.rest()).contains("after the revocation"));
    assert!(fleet.origin.requests().iter().all(|seen| seen.target != "/after"));
}

#[test]
fn deleting_a_lease_by_hand_neither_counts_a_node_out_early_nor_fences_a_sound_one() {
    let (fleet, [a, b]) = stage("lease = '6s'");
    let agent = a.issue("agent");
    let revoke_leases = || {
        for lease in fleet.etcd.ctl("lease list").lines().skip(1) {
            fleet.etcd.ctl(&format!("lease revoke {lease}"));
        }
    };
    let (mut stream, seats) =
        (b.client(&agent).connect().open(get("/sse")), fleet.etcd.keys("nodes/"));
    revoke_leases();
    wait_until("both have new seats", || {
        fleet.etcd.keys("nodes/").iter().filter(|seat| !seats.contains(seat)).count() == 2
    });
    fleet.origin.push("still here\n");
    stream.read_through("still here\n");

    b.link(Flow::Cut);
    fleet.etcd.ctl("del --prefix /drawbridge/nodes/");
    assert_eq!(a.revoke(&agent)["fleet"]["counted_out"], json!(["b"]));
    b.client(&agent).get("/").is_error(503, "not_ready");
}

#[test]
fn without_etcd_a_revocation_holds_here_at_once_and_later_reaches_a_renewal_made_elsewhere() {
    // The option keeps both serving, so that it is the revocation that refuses and not the fence.
    let (_fleet, [a, b]) = stage(&format!("{SHORT_LEASE}\ndanger_serve_stale = '10m'"));
    let [agent, other] = ["agent", "other"].map(|name| a.issue(name));
    let stream = b.client(&agent).connect().open(get("/sse"));
    b.link(Flow::Cut);
    let mut revoking = b.spawn(&format!("revoke {}", agent.serial));
    stream.is_cut();
    b.client(&agent).get("/").is_refused("certificate_revoked");
    let successor = renew(&a, "agent", &agent, &new_key());
    revoking.finish().fails("in force on this node only");
    assert_eq!((b.state(&agent.serial), &b.fleet()["uncommitted"]), ("revoked".into(), &json!(1)));
    b.run(&format!("revoke {}", successor.serial)).fails("nothing was changed");
    a.client(&successor).get("/").is_ok();

    // What the option costs.
    let stale = a.run(&format!("revoke {}", other.serial));
    stale.succeeds().prints("Counted out, lease lost: b");
    assert_contains(&stale.stderr, "b is set to serve stale, and may ignore this change until");
    b.client(&other).get("/").is_ok();

    b.link(Flow::Open);
    wait_until("the revocation is committed", || b.fleet()["uncommitted"] == 0);
    for node in [&a, &b] {
        wait_until("it has reached the successor", || node.state(&successor.serial) == "revoked");
        node.client(&successor).get("/").is_refused("certificate_revoked");
        node.client(&other).get("/").is_refused("certificate_revoked");
    }
    assert_one_chain(&[&a, &b]);
}

#[test]
fn serving_stale_ends_too() {
    let (_fleet, [a]) = stage("lease = '2s'\ndanger_serve_stale = '3s'");
    let agent = a.issue("agent");
    let (stream, cut_at) = (a.client(&agent).connect().open(get("/sse")), Instant::now());
    a.link(Flow::Cut);
    stream.is_cut();
    assert!(cut_at.elapsed() > Duration::from_secs(2), "it closed when its lease ended");
    a.client(&agent).get("/").is_error(503, "not_ready");
}

#[test]
fn a_commit_whose_answer_is_lost_is_neither_denied_nor_made_twice() {
    let (_fleet, [a, b]) = stage(LONG_LEASE);
    // Only an append compares the head: in protobuf, the key and then the field of a value.
    let deaf = Flow::DeafAfter("\u{1a}\u{10}/drawbridge/head:");
    let token = Token::mint(&a, "--max-agents 5");
    b.link(deaf);
    let mut issuing = b.spawn("issue slow --sponsor alice --out slow");
    wait_until("it is committed", || a.json("list --agent slow") != json!([]));
    b.link(Flow::Open);
    issuing.finish().succeeds();

    b.link(deaf);
    b.run("issue lost --sponsor alice --out lost").fails("may or may not take effect");
    b.link(Flow::Open);
    b.wait_serving();
    token.ask_key(&b, "later").is_ok();
    assert_one_chain(&[&a, &b]);
    for name in ["slow", "lost"] {
        assert_eq!(column(&b.json(&format!("list --agent {name}")), "state"), ["active"]);
    }
}

#[test]
fn a_node_that_starts_without_etcd_serves_only_public_paths() {
    let (mut fleet, [mut a]) = stage(SHORT_LEASE);
    let agent = a.issue("agent");
    fleet.etcd.members[0].kill();
    a.wait_fenced("etcd cannot be used");
    a.run("revoke --all").fails("in force on this node only");
    a.stop(Signal::TERM).fails("repeat the revocations that failed");
    a.start_again();
    a.anonymous().get("/public").is_ok();
    a.client(&agent).get("/").is_error(503, "not_ready");
    fleet.etcd.members[0].start();
    a.answer_to(&agent).is_ok();
}

#[test]
fn a_full_etcd_fails_commands_until_there_is_room_again() {
    let etcd = Etcd::start_with(1, "http", "--quota-backend-bytes 1000000", "");
    let fleet = Fleet::on(etcd, LONG_LEASE);
    let [a, b] = fleet.nodes();
    let agent = a.issue("agent");
    fleet.etcd.fill();
    a.run("issue more --sponsor alice --out more").fails("database space exceeded");
    a.run(&format!("revoke {}", agent.serial)).fails("in force on this node only");
    assert_ne!(a.client(&agent).get("/").status, 200);

    let deleted: serde_json::Value =
        serde_json::from_str(&fleet.etcd.ctl("del /filler --write-out json")).unwrap();
    let compact = format!("compact --physical {}", deleted["header"]["revision"]);
    for line in [&compact, "defrag", "alarm disarm"] {
        fleet.etcd.ctl(line);
    }
    wait_until("the revocation arrives", || b.state(&agent.serial) == "revoked");
    b.answer_to(&agent).is_refused("certificate_revoked");
}

#[test]
fn a_connection_made_while_the_node_was_behind_is_told_to_try_again() {
    let (_fleet, [a, b]) = stage(SHORT_LEASE);
    b.link(Flow::Cut);
    let agent = a.issue("agent");
    let mut early = b.client(&agent).connect();
    early.get("/public").is_ok();
    b.link(Flow::Open);
    b.answer_to(&agent).is_ok();
    early.get("/").is_error(503, "not_ready");
    early.wait_closed();
}

#[cfg(target_os = "linux")]
#[test]
fn a_node_whose_disk_fails_steps_out_and_comes_back_with_it() {
    use rustix::process::{Resource, Rlimit, getrlimit, prlimit};

    let (_fleet, [a, b]) = stage(LONG_LEASE);
    let limit_files = |current| {
        let limit = Rlimit { current, ..getrlimit(Resource::Fsize) };
        prlimit(Some(b.process.pid()), Resource::Fsize, limit).unwrap();
    };
    let [agent, other] = ["agent", "other"].map(|name| a.issue(name));
    limit_files(Some(4096));
    assert_eq!(a.revoke(&agent)["fleet"]["counted_out"], json!(["b"]));
    b.client(&other).get("/").is_error(503, "not_ready");
    b.wait_fenced("the store failed");
    a.wait_seeing(&["a:serving", "b:fenced"]);
    let late = a.issue("late");
    wait_until("its lag shows", || a.fleet()["nodes"][1]["lag"] == 2);

    limit_files(getrlimit(Resource::Fsize).current);
    b.answer_to(&late).is_ok();
    b.client(&agent).get("/").is_refused("certificate_revoked");
    assert_one_chain(&[&a, &b]);
}

#[test]
fn an_election_in_etcd_does_not_trip_the_default_lease() {
    let mut fleet = Fleet::on(Etcd::start(3), "");
    let nodes = fleet.nodes::<2>();
    let agent = nodes[0].issue("agent");
    let mut streams = nodes.each_ref().map(|node| node.client(&agent).connect().open(get("/sse")));
    let outlast_lease = |fleet: &Fleet, sign: &str, streams: &mut [crate::kit::Stream]| {
        let began = Instant::now();
        while began.elapsed() < Duration::from_secs(6) {
            for node in &nodes {
                node.client(&agent).get("/").is_ok();
            }
            std::thread::sleep(Duration::from_millis(100));
        }
        fleet.origin.push(sign);
        for stream in streams {
            stream.read_through(sign);
        }
    };
    let leader = fleet.etcd.leader();
    fleet.etcd.members[leader].signal(Signal::STOP);
    outlast_lease(&fleet, "after a pause\n", &mut streams);
    fleet.etcd.members[leader].signal(Signal::CONT);
    fleet.etcd.wait_healthy();
    let leader = fleet.etcd.leader();
    fleet.etcd.members[leader].kill();
    outlast_lease(&fleet, "after a crash\n", &mut streams);
    assert_eq!(nodes[1].revoke(&agent)["fleet"]["confirmed"], json!(["a", "b"]));
}

#[cfg(target_os = "linux")]
#[test]
fn a_node_whose_disk_hangs_still_revokes_says_so_and_commits_it_later() {
    let (_fleet, [mut a, b]) = stage(crate::fleet::nodes::SHORT_LEASE);
    a.restart_on_a_disk_that_can_hang();
    a.wait_serving();
    let agent = crate::kit::wait_for("an agent is issued", || {
        let issued = a.run("issue agent --sponsor alice --out agent").status == Some(0);
        issued.then(|| crate::kit::Identity::load(&a.path("agent")))
    });
    a.write("hang", "");
    let _issuing = b.spawn("issue other --sponsor alice --out other");
    wait_until("a sync hangs", || a.path("hanging").exists());

    a.run(&format!("revoke {}", agent.serial)).fails("in force on this node only");
    assert_eq!(a.state(&agent.serial), "revoked");
    assert_eq!(a.admin("GET", "/readyz", "").status, 503);
    std::fs::remove_file(a.path("hang")).unwrap();
    wait_until("the other node has it", || b.state(&agent.serial) == "revoked");
    a.wait_serving();
    a.run("audit verify").succeeds();
}
