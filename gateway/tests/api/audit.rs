//! The audit chain, `watch` and retention.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::kit::{Outcome, column, stage, stage_with, wait_until};

#[test]
fn each_change_is_audited_with_its_caller_reason_and_credential() {
    let (_origin, mut gateway, agent) = stage();
    let serial = &agent.serial;
    for line in [format!("suspend {serial} --reason odd"), format!("resume {serial}")] {
        gateway.run(&line).succeeds();
    }
    gateway.restart();
    gateway.run("revoke --agent agent --reason leaked").succeeds();

    let events = gateway.json("audit");
    assert_eq!(column(&events, "action"), ["issue", "suspend", "resume", "revoke", "ban"]);
    let uid = rustix::process::geteuid().as_raw();
    let user = uzers::get_user_by_uid(uid)
        .map_or(uid.to_string(), |user| user.name().display().to_string());
    assert_eq!(column(&events, "caller"), vec![format!("unix:{user}"); 5]);
    assert_eq!([&events[1]["reason"], &events[3]["reason"]], ["odd", "leaked"]);
    for number in 0..4 {
        let named = &events[number]["credentials"][0];
        assert_eq!(
            [&named["serial"], &named["agent"], &named["sponsor"]],
            [serial, "agent", "alice"]
        );
    }
    assert_eq!(gateway.json("audit --after 4"), json!([events[4]]));
}

#[test]
fn the_chain_verifies_while_the_gateway_runs_and_after_it_has_stopped() {
    let (_origin, mut gateway, agent) = stage();
    gateway.revoke(&agent);
    let intact = json!({ "intact": true, "events": 2, "head": gateway.json("audit")[1]["hash"] });
    assert_eq!(gateway.json("audit verify"), intact);
    gateway.stop(Signal::TERM).succeeds();
    assert_eq!(gateway.json("audit verify"), intact);
}

#[test]
fn watch_prints_changes_as_they_happen_and_fails_when_the_gateway_stops() {
    let (_origin, mut gateway, agent) = stage();
    let (for_people, mut for_scripts) = (gateway.spawn("watch"), gateway.spawn("watch --json"));
    wait_until("both are watching", || {
        gateway.issue("probe");
        !for_people.stdout().is_empty() && !for_scripts.stdout().is_empty()
    });
    gateway.revoke(&agent);
    for watcher in [&for_people, &for_scripts] {
        wait_until("the revocation is printed", || watcher.stdout().contains(&agent.serial));
    }

    gateway.stop(Signal::TERM).succeeds();
    let outcome = for_scripts.finish();
    let last =
        outcome.fails("has stopped").stdout.lines().find(|line| line.contains(&agent.serial));
    assert_eq!(serde_json::from_str::<Value>(last.unwrap()).unwrap()["action"], "revoke");
}

#[test]
fn a_reason_cannot_drive_a_terminal_or_forge_a_line() {
    let (_origin, gateway, agent) = stage();
    let reason = "a\u{1b}[2J\n9  forged\u{202e}\u{9b}";
    Outcome::of(gateway.command("revoke --agent agent --reason").arg(reason)).succeeds();
    for line in ["audit", "audit --json", "bans", &format!("show {}", agent.serial)] {
        let printed = gateway.run(line).succeeds().prints("forged").stdout.clone();
        assert!(!printed.contains(['\u{1b}', '\u{202e}', '\u{9b}']) && !printed.contains("\n9  "));
    }
    assert_eq!(gateway.json("audit")[1]["reason"], reason);
    gateway.run(&format!("revoke --all --reason {}", "a".repeat(1001))).fails("at most 1000 bytes");
}

#[test]
fn dead_records_are_purged_but_never_while_the_certificate_could_be_valid() {
    let (_origin, gateway, revoked) = stage_with("retention = '1s'", "");
    gateway.revoke(&revoked);
    let brief = gateway.issue_with("brief --sponsor alice --ttl 1s");
    let records = || gateway.admin("GET", "/v1/credentials", "").json();
    wait_until("a record is purged", || column(&records(), "serial").len() < 2);

    assert_eq!(column(&records(), "serial"), [&revoked.serial]);
    gateway.client(&revoked).get("/mcp").is_refused("certificate_revoked");
    gateway.client(&brief).get("/mcp").is_refused("certificate_expired");
    assert_eq!(
        column(&gateway.json("audit"), "action"),
        ["issue", "revoke", "issue", "expire", "purge"]
    );
    gateway.run("audit verify").succeeds();
}

#[test]
#[cfg(target_os = "linux")]
fn output_that_a_full_disk_loses_fails_the_command() {
    let (_origin, gateway, _) = stage();
    gateway.issue("agent");
    for line in ["audit --json", "audit checkpoint", "ca crl"] {
        let full = std::fs::File::options().write(true).open("/dev/full").unwrap();
        let output = gateway.command(line).stdout(full).output().unwrap();
        assert_eq!(output.status.code(), Some(1), "{line}");
        assert!(String::from_utf8_lossy(&output.stderr).contains("standard output"), "{line}");
    }
}

#[test]
fn a_gateway_purges_soon_after_it_starts_however_long_its_usual_pause() {
    let (origin, mut gateway, _) = stage();
    let brief = gateway.issue_with("brief --sponsor alice --ttl 1s");
    // The retention is also the usual pause. The record is due before the gateway starts.
    let retention = std::time::Duration::from_secs(12);
    gateway.configure(&format!("retention = '12s'\n{}", origin.routes()));
    gateway.stop(rustix::process::Signal::TERM).succeeds();
    let due = brief.leaf().not_after() + retention;
    wait_until("the record is due", || drawbridge_certs::Timestamp::now() > due);
    gateway.start_again();
    let show = format!("show {}", brief.serial);
    wait_until("the record is purged", || gateway.run(&show).status == Some(1));
    let events = gateway.json("audit");
    let time = |value: &serde_json::Value| {
        value.as_str().unwrap().parse::<drawbridge_certs::Timestamp>().unwrap()
    };
    let purged = time(&events.as_array().unwrap().last().unwrap()["time"]);
    assert!(purged < time(&gateway.json("status")["started_at"]) + retention);
}
