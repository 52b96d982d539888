//! An etcd that was restored, emptied or altered closes the fleet, and un-revokes nothing.

use rustix::process::Signal;
use serde_json::json;

use crate::enrollment::steps::{Token, call, new_key, renew, wait_expired};
use crate::fleet::nodes::{LONG_LEASE, SHORT_LEASE, assert_one_chain, home, stage};
use crate::kit::{column, wait_until};

const REWOUND: &str = "as after a restore from a backup; run `drawbridge fleet repair`";

#[test]
fn a_restore_closes_every_node_until_the_most_advanced_one_repairs_it() {
    let (mut fleet, [a, mut b]) = stage(SHORT_LEASE);
    let [agent, kept] = ["agent", "kept"].map(|name| a.issue(name));
    a.run("fleet repair").fails("finds nothing wrong");
    b.stop(Signal::TERM).succeeds();
    fleet.etcd.back_up();
    a.revoke(&agent);
    let late = a.issue("late");
    fleet.etcd.restore();
    a.wait_fenced(REWOUND);

    // Neither of these two has any sign of its own that something is missing.
    wait_until("the alarm is up", || !fleet.etcd.keys("alarm").is_empty());
    b.start_again();
    let c = fleet.start(home(), "c", "");
    for node in [&a, &b, &c] {
        node.wait_fenced(REWOUND);
        node.client(&agent).get("/").is_error(503, "not_ready");
    }
    b.run("issue more --sponsor alice --out more").fails(REWOUND);
    b.wait_seeing(&["a:fenced", "b:fenced", "c:fenced"]);
    b.run("fleet repair").fails("a has commit");
    c.run("fleet repair").fails("has never had the fleet's state");

    a.run("fleet repair").succeeds().prints("Repaired the fleet");
    for node in [&a, &b, &c] {
        node.answer_to(&agent).is_refused("certificate_revoked");
        node.answer_to(&late).is_ok();
        node.answer_to(&kept).is_ok();
    }
    c.revoke(&kept);
    assert_one_chain(&[&a, &b, &c]);
    assert_eq!(column(&b.json("audit"), "action"), ["issue", "issue", "revoke", "issue", "revoke"]);
}

#[test]
fn a_fork_is_found_behind_a_compaction_and_a_repair_from_its_other_side_keeps_every_withdrawal() {
    let (mut fleet, [mut a, mut b]) =
        stage(&format!("{LONG_LEASE}\nsnapshot_after = '4KiB'\n[renewal]\ngrace = '1s'"));
    let [revoked, suspended, banned, spare] =
        ["revoked", "suspended", "banned", "spare"].map(|name| a.issue(name));
    let narrowed = a.issue_with("narrowed --sponsor alice --scope read --scope send");
    let token = Token::mint(&a, "--scope create --max-uses 1");
    let door = Token::mint(&a, "");
    let paused = a.issue("paused");
    let spender = token.enroll(&a, "spender", &new_key());
    a.stop(Signal::TERM).succeeds();
    b.stop(Signal::TERM).succeeds();
    fleet.etcd.back_up();

    a.start_again();
    a.wait_serving();
    // The other side will know only the certificates that have expired here.
    let renewed = [("revoked", &revoked), ("narrowed", &narrowed)]
        .map(|(name, old)| renew(&a, name, old, &new_key()));
    for old in [&revoked, &narrowed] {
        wait_expired(&a, &old.serial);
    }
    a.revoke(&renewed[0]);
    a.revoke(&door.enroll(&a, "unwanted", &new_key()));
    a.run(&format!("suspend {}", suspended.serial)).succeeds();
    a.run("revoke --agent banned --reason key-compromise").succeeds();
    a.run("suspend --agent paused").succeeds();
    a.run(&format!("set-scopes {} --scope read", renewed[1].serial)).succeeds();
    a.client(&spender).send(call("create")).is_ok();
    let lost = a.issue("lost");
    let needed = format!("log/{:016x}", a.fleet()["commit"].as_u64().unwrap() + 1);
    a.stop(Signal::TERM).succeeds();

    // With the only witness away, nothing can tell. The other side moves on, past a compaction.
    fleet.etcd.restore();
    b.start_again();
    b.wait_serving();
    let successor = renew(&b, "revoked", &revoked, &new_key());
    wait_until("the log is trimmed", || {
        for action in ["/v1/suspend", "/v1/resume"].repeat(10) {
            b.admin("POST", action, &json!({ "serial": spare.serial }).to_string()).is_ok();
        }
        fleet.etcd.keys("log/").first().is_some_and(|first| *first > needed)
    });
    a.start_again();
    a.wait_fenced(REWOUND);
    b.wait_fenced(REWOUND);

    b.run("fleet repair").succeeds();
    for node in [&b, &a] {
        for agent in [&revoked, &successor, &banned] {
            node.answer_to(agent).is_refused("certificate_revoked");
        }
        node.client(&suspended).get("/").is_refused("certificate_suspended");
        node.client(&paused).get("/").is_refused("certificate_suspended");
        node.run("issue paused --sponsor alice --out again").fails("is suspended");
        node.client(&narrowed).send(call("send")).is_refused("scope_denied");
        node.client(&spender).send(call("create")).is_refused("enrollment_token_exhausted");
        node.client(&lost).get("/").is_refused("certificate_unknown");
        assert_ne!(door.ask_certificate(node, "unwanted", &new_key()).status, 200);
        node.client(&spare).get("/").is_ok();
        node.run("issue banned --sponsor alice --out again").fails("is banned");
        assert!(column(&node.json("audit"), "action").contains(&"compromise"));
    }
    a.run("audit verify").fails("cut or rewritten");
    a.stop(Signal::TERM).succeeds();
    std::fs::remove_file(a.path("data/audit.checkpoints")).unwrap();
    a.start_again();
    assert_one_chain(&[&a, &b]);

    // It is carried once: what is lifted afterwards stays lifted.
    b.run(&format!("resume {}", suspended.serial)).succeeds();
    a.restart();
    a.answer_to(&suspended).is_ok();
}

#[test]
fn an_emptied_etcd_is_filled_again_from_the_highest_node_and_not_by_a_new_one() {
    let (fleet, [mut a, b]) = stage(SHORT_LEASE);
    let [agent, kept] = ["agent", "kept"].map(|name| a.issue(name));
    a.stop(Signal::TERM).succeeds();
    b.revoke(&agent);
    fleet.etcd.ctl("del --prefix /drawbridge/");
    a.start_again();
    for node in [&a, &b] {
        node.wait_fenced("etcd has lost the fleet's head");
    }
    let (newcomer, wiring) = (home(), fleet.wire("c"));
    newcomer.write("drawbridge.toml", fleet.config(&wiring, ""));
    newcomer.run("serve --listen 127.0.0.1:0 --config drawbridge.toml").fails("etcd has lost");
    a.wait_seeing(&["a:fenced", "b:fenced"]);
    a.run("fleet repair").fails("b has commit");
    b.run("fleet repair").succeeds();
    for node in [&a, &b, &fleet.node("c")] {
        node.answer_to(&agent).is_refused("certificate_revoked");
        node.answer_to(&kept).is_ok();
    }
}

#[test]
fn a_repair_does_not_go_back_behind_a_witness_that_has_gone() {
    let (mut fleet, [mut a, mut b]) = stage(SHORT_LEASE);
    let [first, second] = ["first", "second"].map(|name| a.issue(name));
    b.stop(Signal::TERM).succeeds();
    a.revoke(&first);
    fleet.etcd.back_up();
    a.revoke(&second);
    fleet.etcd.restore();
    wait_until("the alarm is up", || !fleet.etcd.keys("alarm").is_empty());
    a.stop(Signal::TERM).succeeds();
    b.start_again();
    b.run("fleet repair").fails("a has commit");
    b.client(&first).get("/").is_error(503, "not_ready");
}

#[test]
fn an_entry_that_the_fleet_did_not_seal_is_not_applied() {
    let (fleet, [a, mut b]) = stage(LONG_LEASE);
    let agent = a.issue("agent");
    b.stop(Signal::TERM).succeeds();
    a.revoke(&agent);
    let entry = fleet.etcd.keys("log/").pop().unwrap();
    fleet.etcd.ctl(&format!("put /drawbridge/{entry} forged"));
    b.start_again();
    b.wait_fenced("was not sealed by this fleet");
    b.client(&agent).get("/").is_error(503, "not_ready");
    a.run("fleet repair --force").succeeds();
    b.answer_to(&agent).is_refused("certificate_revoked");
}
