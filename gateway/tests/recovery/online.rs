//! `restore` while the gateway runs: it steps aside, and comes back in the same process.

use std::fs::File;

use rustix::process::Signal;
use serde_json::Value;

use crate::kit::{Gateway, get, wait_until};
use crate::recovery::steps::{STORE, assert_admitted, assert_refused, stage, stage_with};

#[track_caller]
fn restore(gateway: &mut Gateway, flags: &str) -> Value {
    let restored = gateway.json(&format!("restore backup {flags}"));
    gateway.follow_restart();
    assert!(!gateway.path("data/restore.lock").exists());
    restored
}

#[test]
fn a_running_gateway_serves_the_restored_directory_and_keeps_its_revocations() {
    let (_origin, mut gateway, _) = stage();
    let [good, revoked] = ["good", "revoked"].map(|name| gateway.issue(name));
    gateway.run("backup backup").succeeds();
    let later = gateway.issue("later");
    gateway.revoke(&revoked);

    assert_eq!(restore(&mut gateway, "")["stage"], "holding");
    assert_admitted(&gateway, &good);
    assert_refused(&gateway, &revoked, "revoked");
    assert_refused(&gateway, &later, "suspended");
    gateway.run("audit verify").succeeds();
    gateway.stop(Signal::TERM).succeeds();
}

#[test]
fn what_is_revoked_while_it_drains_stays_revoked() {
    let (_origin, mut gateway, _) = stage_with("limits.drain_timeout = '1h'");
    let agent = gateway.issue("agent");
    gateway.run("backup backup").succeeds();
    let _stream = gateway.client(&agent).connect().open(get("/sse"));
    let mut restore = gateway.spawn("restore backup");
    wait_until("the gateway drains", || gateway.process.stderr().contains("draining"));
    gateway.run("restore backup").fails("another restore is under way");

    gateway.revoke(&agent);
    restore.finish().succeeds().prints("serving again");
    gateway.follow_restart();
    assert_refused(&gateway, &agent, "revoked");
}

#[test]
fn a_new_gateway_takes_over_a_lost_one_without_being_stopped() {
    let (_origin, lost, _) = stage();
    let agent = lost.issue("agent");
    lost.run("backup backup").succeeds();
    let (_origin, mut gateway, _) = stage();
    gateway.run("ca rotate").succeeds();
    assert!(gateway.path("data/authorities.crt").exists());
    std::fs::copy(lost.path("backup"), gateway.path("backup")).unwrap();

    gateway.run("restore backup").fails("of another gateway").fails("--hold");
    assert_eq!(restore(&mut gateway, "--hold")["stage"], "closed");
    assert!(!gateway.path("data/authorities.crt").exists());
    assert_refused(&gateway, &agent, "suspended");
    gateway.run("recovery release").succeeds();
    assert_admitted(&gateway, &agent);
}

#[test]
fn a_gateway_is_not_interrupted_in_vain() {
    let (_origin, gateway, _) = stage();
    let agent = gateway.issue("agent");
    gateway.run("backup backup").succeeds();
    gateway.write("bad", "text");
    gateway.run("restore bad").fails("not a Drawbridge backup");
    let config = gateway.read("drawbridge.toml");
    for (line, cause) in [
        ("no_such_key = 1", "no_such_key"),
        ("limits.header_size = '1KiB'", "header_size"),
        ("workers = 7", "workers needs a restart"),
    ] {
        gateway.configure(&format!("{line}\n{config}"));
        gateway.run("restore backup").fails("might not start again").fails(cause);
    }
    std::fs::remove_file(gateway.path(STORE)).unwrap();
    gateway.run("restore backup").fails("take a new `backup`");
    assert!(!gateway.process.stderr().contains("draining"));
    assert_admitted(&gateway, &agent);
}

#[test]
fn a_gateway_waits_for_a_restore_only_while_that_lives() {
    let (_origin, mut gateway, _) = stage();
    let agent = gateway.issue("agent");
    let restore = File::create(gateway.path("data/restore.lock")).unwrap();
    restore.lock().unwrap();
    gateway.admin("POST", "/v1/restart", "").is_ok();
    wait_until("it waits", || gateway.process.stderr().contains("waiting for a restore"));
    gateway.run("status").fails("no gateway is running");

    restore.unlock().unwrap();
    gateway.follow_restart();
    assert_admitted(&gateway, &agent);
}

#[test]
fn a_gateway_that_waits_for_a_restore_can_be_stopped() {
    let (_origin, mut gateway, _) = stage();
    let restore = File::create(gateway.path("data/restore.lock")).unwrap();
    restore.lock().unwrap();
    gateway.admin("POST", "/v1/restart", "").is_ok();
    wait_until("it waits", || gateway.process.stderr().contains("waiting for a restore"));
    gateway.stop(Signal::TERM).succeeds();
}

#[test]
fn a_gateway_that_dies_while_it_drains_is_not_believed() {
    let (_origin, mut gateway, _) = stage_with("limits.drain_timeout = '1h'");
    let agent = gateway.issue("agent");
    gateway.run("backup backup").succeeds();
    let _stream = gateway.client(&agent).connect().open(get("/sse"));
    let mut restore = gateway.spawn("restore backup");
    wait_until("the gateway drains", || gateway.process.stderr().contains("draining"));

    let _ = gateway.stop(Signal::KILL);
    gateway.start_again();
    restore.finish().succeeds().prints("did not close its store in good order");
    assert_refused(&gateway, &agent, "suspended");
}
