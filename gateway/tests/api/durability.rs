//! What was acknowledged survives, and what cannot be read denies.

use std::collections::BTreeMap;
use std::fs;

use parking_lot::Mutex;
use rustix::process::Signal;

use crate::kit::{Gateway, OutsideCa, column, get, stage, stage_trusting, wait_until};

const STORE: &str = "data/store.redb";

#[test]
fn every_state_and_the_expiry_timer_survive_a_restart() {
    let (_origin, mut gateway, active) = stage();
    let (revoked, suspended) = (gateway.issue("revoked"), gateway.issue("suspended"));
    gateway.revoke(&revoked);
    gateway.run(&format!("suspend {}", suspended.serial)).succeeds();
    let brief = gateway.issue_with("brief --sponsor alice --ttl 2s");
    gateway.restart();

    gateway.client(&active).get("/mcp").is_ok();
    gateway.client(&revoked).get("/mcp").is_refused("certificate_revoked");
    gateway.client(&suspended).get("/mcp").is_refused("certificate_suspended");
    wait_until("the timer fires", || {
        gateway.metric(r#"drawbridge_credentials{state="expired"}"#) == 1
    });
    gateway.client(&brief).get("/mcp").is_refused("certificate_expired");
}

/// Issues and revokes until the gateway is gone, and notes for each serial whether its
/// revocation was acknowledged.
fn write_until_killed(gateway: &Gateway, name: &str, acknowledged: &Mutex<BTreeMap<String, bool>>) {
    for _ in 0..200 {
        let issued = gateway.run(&format!("issue bot --sponsor alice --out {name} --force --json"));
        if issued.status != Some(0) {
            return;
        }
        let serial = issued.json()["serial"].as_str().unwrap().to_owned();
        let revoked = gateway.run(&format!("revoke {serial}")).status == Some(0);
        acknowledged.lock().insert(serial, revoked);
    }
}

#[test]
fn no_acknowledged_change_is_lost_to_kill_9_under_writes() {
    let (_origin, mut gateway, _) = stage();
    let acknowledged = Mutex::new(BTreeMap::new());
    for round in 0..4 {
        let goal = acknowledged.lock().len() + 5 + round;
        std::thread::scope(|scope| {
            for name in ["a", "b", "c", "d"] {
                scope.spawn(|| write_until_killed(&gateway, name, &acknowledged));
            }
            wait_until("writes are under way", || acknowledged.lock().len() >= goal);
            gateway.process.signal(Signal::KILL);
        });
        assert_eq!(gateway.process.finish().status, None);
        gateway.start_again();

        let list = gateway.json("list");
        let states: BTreeMap<_, _> =
            column(&list, "serial").into_iter().zip(column(&list, "state")).collect();
        for (serial, revoked) in &*acknowledged.lock() {
            let state = states.get(serial.as_str());
            assert!(
                state.is_some_and(|state| !revoked || *state == "revoked"),
                "{serial}: {state:?}"
            );
        }
        gateway.run("audit verify").succeeds();
    }
}

/// The limit covers every file of the process, and leaves room for its standard error.
#[cfg(target_os = "linux")]
pub(super) fn limit_file_size(gateway: &Gateway, bytes: Option<u64>) {
    use rustix::process::{Resource, Rlimit, getrlimit, prlimit};
    let maximum = getrlimit(Resource::Fsize).maximum;
    let limit = Rlimit { current: bytes.or(maximum), maximum };
    prlimit(Some(gateway.process.pid()), Resource::Fsize, limit).unwrap();
}

#[cfg(target_os = "linux")]
#[test]
fn on_a_failing_disk_access_is_still_taken_away_and_never_given() {
    let ca = OutsideCa::new("Corp");
    let (origin, mut gateway) = stage_trusting(&ca.pem);
    let [leaked, held, good] = ["leaked", "held", "good"].map(|name| gateway.issue(name));
    gateway.run(&format!("suspend {}", held.serial)).succeeds();
    let stream = gateway.client(&leaked).connect().open(get("/sse"));
    limit_file_size(&gateway, Some(4096));

    for _ in 0..2 {
        gateway.run(&format!("revoke {}", leaked.serial)).fails("in force, but is not on disk");
    }
    origin.last().wait_ended();
    stream.is_cut();
    gateway.client(&leaked).get("/mcp").is_refused("certificate_revoked");
    gateway.run(&format!("resume {}", held.serial)).fails("store cannot be");
    gateway.client(&held).get("/mcp").is_refused("certificate_suspended");
    gateway.run("issue new --sponsor alice --out new").fails("store cannot be");
    gateway.client(&ca.issue("unseen")).get("/mcp").is_refused("certificate_unknown");
    gateway.client(&good).get("/mcp").is_ok();
    gateway.anonymous().get("/.drawbridge/readyz").is_error(503, "not_ready");
    assert_eq!(gateway.metric("drawbridge_store_writable"), 0);

    limit_file_size(&gateway, None);
    wait_until("the store catches up", || gateway.admin("GET", "/readyz", "").status == 200);
    assert_eq!(gateway.stop(Signal::KILL).status, None);
    gateway.start_again();
    let states = [leaked, held, good].map(|agent| gateway.state(&agent.serial));
    assert_eq!(states, ["revoked", "suspended", "active"]);
    assert_eq!(gateway.json("audit verify")["events"], 5);
}

#[cfg(target_os = "linux")]
#[test]
fn on_a_failing_disk_every_selector_still_cuts_and_stopping_says_what_is_unsaved() {
    let (_origin, mut gateway, first) = stage();
    let agents =
        ["a --sponsor x", "b --sponsor bob", "c --sponsor x", "d --sponsor x", "e --sponsor x"]
            .map(|arguments| gateway.issue_with(arguments));
    gateway.write("c.pem", &agents[2].chain);
    let by_key = format!("--key {}", agents[3].leaf().key_fingerprint());
    limit_file_size(&gateway, Some(4096));
    gateway.run(&format!("suspend {}", first.serial)).fails("not on disk");
    gateway.client(&first).get("/mcp").is_refused("certificate_suspended");

    for (agent, selector) in
        agents.iter().zip(["--agent a", "--sponsor bob", "--cert c.pem", &by_key, "--all"])
    {
        let stream = gateway.client(agent).connect().open(get("/sse"));
        gateway.run(&format!("revoke {selector}")).fails("not on disk");
        stream.is_cut();
    }
    gateway.stop(Signal::TERM).fails("changes that are not on disk");
}

#[cfg(target_os = "linux")]
#[test]
fn while_a_commit_hangs_revoke_cuts_at_once_says_so_and_readiness_fails() {
    let (origin, mut gateway, leaked) = stage();
    let [named, good] = ["named", "good"].map(|name| gateway.issue(name));
    gateway.restart_on_a_disk_that_can_hang();
    let stream = gateway.client(&leaked).connect().open(get("/sse"));
    gateway.write("hang", "");
    let mut issuing = gateway.spawn("issue new --sponsor alice --out new");
    wait_until("a sync hangs", || gateway.path("hanging").exists());

    let mut revoking = gateway.spawn(&format!("revoke {}", leaked.serial));
    origin.last().wait_ended();
    stream.is_cut();
    gateway.client(&leaked).get("/mcp").is_refused("certificate_revoked");
    revoking.finish().fails("in force, but is not on disk (the disk does not answer)");
    issuing.finish().fails("nothing was changed");
    gateway.run("suspend --agent named").fails("not durable yet");
    gateway.client(&named).get("/mcp").is_refused("certificate_suspended");
    gateway.client(&good).get("/mcp").is_ok();
    gateway.anonymous().get("/.drawbridge/readyz").is_error(503, "not_ready");

    fs::remove_file(gateway.path("hang")).unwrap();
    wait_until("the store catches up", || gateway.admin("GET", "/readyz", "").status == 200);
    assert_eq!(gateway.stop(Signal::KILL).status, None);
    gateway.start_again();
    assert_eq!([leaked, named].map(|it| gateway.state(&it.serial)), ["revoked", "suspended"]);
    assert_eq!(gateway.json("list --agent new"), serde_json::json!([]));
    gateway.run("audit verify").succeeds();
}

#[cfg(target_os = "linux")]
#[test]
fn a_gateway_whose_disk_hangs_can_be_stopped_and_says_what_is_unsaved() {
    let (_origin, mut gateway, agent) = stage();
    gateway.restart_on_a_disk_that_can_hang();
    gateway.write("hang", "");
    gateway.run(&format!("revoke {}", agent.serial)).fails("not durable yet");
    gateway.stop(Signal::TERM).fails("changes that are not on disk");
}

#[cfg(target_os = "linux")]
#[test]
fn readiness_stays_false_for_as_long_as_the_disk_is_full() {
    let (_origin, gateway, agent) = stage();
    limit_file_size(&gateway, Some(fs::metadata(gateway.path(STORE)).unwrap().len()));
    let scopes: Vec<_> = (0..64).map(|number| format!("--scope {number:0>200}")).collect();
    let mint = format!("token mint --label large --sponsor alice {}", scopes.join(" "));
    wait_until("a write fails", || gateway.run(&mint).status == Some(1));

    // The store has caught up once a backup is allowed. Its small commits fit in the file.
    wait_until("the store catches up", || gateway.run("backup backup").status == Some(0));
    for _ in 0..25 {
        assert_eq!(gateway.admin("GET", "/readyz", "").status, 503);
        std::thread::sleep(std::time::Duration::from_millis(100));
    }
    gateway.client(&agent).get("/mcp").is_ok();
    limit_file_size(&gateway, None);
    wait_until("the gateway is ready", || gateway.admin("GET", "/readyz", "").status == 200);
    gateway.run(&mint).succeeds();
}

#[test]
fn a_damaged_store_stops_start_up_and_is_left_untouched() {
    let (_origin, mut gateway, agent) = stage();
    gateway.run(&format!("revoke {} --reason needle", agent.serial)).succeeds();
    gateway.stop(Signal::TERM).succeeds();
    let sound = fs::read(gateway.path(STORE)).unwrap();
    let mut altered = sound.clone();
    for (at, _) in sound.windows(6).enumerate().filter(|(_, window)| window == b"needle") {
        altered[at] ^= 1;
    }
    let headless = [&[0; 512], &sound[512..]].concat();

    for damaged in [altered, headless, sound[..sound.len() / 2].to_vec(), Vec::new()] {
        gateway.write(STORE, &damaged);
        let outcome = gateway.try_to_start();
        assert!(!outcome.fails("store.redb").fails("damaged").stderr.contains("panicked"));
        gateway.run("audit verify").fails("damaged");
        assert!(fs::read(gateway.path(STORE)).unwrap() == damaged);
    }
    gateway.write(STORE, sound);
    gateway.start_again();
    assert_eq!(gateway.state(&agent.serial), "revoked");
}

#[test]
fn after_the_store_is_lost_no_earlier_certificate_is_admitted() {
    let ca = OutsideCa::new("Corp");
    let (_origin, mut gateway) = stage_trusting(&ca.pem);
    let (own, outside) = (gateway.issue("own"), ca.issue("outside"));
    gateway.client(&outside).get("/mcp").is_ok();
    gateway.revoke(&outside);
    gateway.stop(Signal::TERM).succeeds();
    fs::remove_file(gateway.path(STORE)).unwrap();
    gateway.start_again();

    gateway.client(&own).get("/mcp").is_refused("certificate_unknown");
    gateway.client(&outside).get("/mcp").is_refused("certificate_revoked");
    gateway.client(&gateway.issue("new")).get("/mcp").is_ok();
}

#[test]
fn a_second_gateway_on_one_directory_is_refused_and_disturbs_nothing() {
    let (_origin, gateway, agent) = stage();
    gateway.try_to_start().fails("another gateway is running");
    gateway.run("audit verify").succeeds();
    assert_eq!(gateway.revoke(&agent)["changed"], 1);
}
