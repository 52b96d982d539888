//! The command line thinks in agents.

use rustix::process::Signal;
use serde_json::json;

use super::steps::{config, scopes, sleep, stage};
use crate::enrollment::steps::{Token, new_key, renew};
use crate::kit::{
    Gateway, Home, OutsideCa, assert_contains, column, stage_trusting, wait_for, wait_until,
};

#[test]
fn list_has_one_row_for_each_agent_with_its_scopes_and_last_call() {
    let (_origin, gateway) = stage("roles.dev = ['read']");
    let busy = gateway.issue_with("busy --sponsor kim --role dev --scope db");
    let busy = renew(&gateway, "busy", &busy, &new_key());
    Token::mint(&gateway, "").enroll(&gateway, "Idle", &new_key());
    let asleep = gateway.issue_with("asleep --sponsor kim --ttl 2s --offline 1h");
    let held = gateway.issue_with("held --sponsor lee --ttl 2s");
    gateway.revoke(&gateway.issue("gone"));
    sleep(&gateway, [&asleep, &held]);
    gateway.run("suspend --agent held").succeeds();
    gateway.client(&busy).get("/x").is_ok();

    let rows = wait_for("the call is counted", || {
        let rows = gateway.json("list --agents");
        rows[1]["last_seen"].is_string().then_some(rows)
    });
    assert_eq!(column(&rows, "agent"), ["asleep", "busy", "gone", "held", "Idle"]);
    assert_eq!(column(&rows, "state"), ["expired", "active", "revoked", "suspended", "active"]);
    let row = ["serial", "roles", "scopes"].map(|field| rows[1][field].clone());
    assert_eq!(row, [json!(busy.serial), json!(["dev"]), json!(["db", "read"])]);
    assert!(rows[0]["renewable_until"].is_string() && rows[4]["last_seen"].is_null());
    assert_eq!(column(&gateway.json("list --agents --sponsor KIM"), "agent"), ["asleep", "busy"]);
    assert_eq!(column(&gateway.json("list --agents --state suspended"), "agent"), ["held"]);
    gateway.run("list --agents").succeeds().prints("LAST SEEN").prints("db read").prints("offline");
}

#[test]
fn a_unique_prefix_names_a_credential_but_revokes_nothing() {
    let ca = OutsideCa::new("outside");
    let (_origin, gateway) = stage_trusting(&ca.pem);
    let agent = gateway.issue("bot");
    let prefix = agent.serial[..12].to_uppercase();
    assert_eq!(gateway.json(&format!("show {prefix}…"))["serial"], *agent.serial);
    assert_eq!(gateway.json(&format!("suspend {prefix}"))["state"], "suspended");
    assert_eq!(gateway.json(&format!("resume {}", &agent.serial[..11]))["state"], "active");
    assert_eq!(gateway.json(&format!("set-scopes {prefix} --scope a"))["scopes"], json!(["a"]));
    gateway.run(&format!("revoke {prefix}")).fails("whole serial");
    gateway.client(&agent).get("/x").is_ok();

    for serial in [0x00ab_cdef_u64, 0xabcd_ef01, 0x00ab_cdef_02aa, 0x00ab_cdef_02bb] {
        let outside = ca.issue_with("x", |params| params.serial_number = Some(serial.into()));
        gateway.client(&outside).get("/x").is_ok();
    }
    assert_eq!(gateway.json("show abcdef")["serial"], "abcdef");
    gateway.run("suspend abcdef02").fails("abcdef02aa").fails("abcdef02bb");
    gateway.run("show abcdef03").fails("no credential");
}

#[test]
fn audit_follows_an_agent_across_its_certificates() {
    let (_origin, gateway) = stage("");
    renew(&gateway, "bot", &gateway.issue("bot"), &new_key());
    gateway.issue("bot-2");
    for line in ["suspend --agent bot-2", "revoke --agent bot", "unban --agent bot"] {
        gateway.run(line).succeeds();
    }
    let events = gateway.json("audit --agent BOT");
    assert_eq!(
        column(&events, "action"),
        ["issue", "renew", "supersede", "revoke", "ban", "unban"]
    );
    let later = gateway.json(&format!("audit --agent bot --after {}", events[4]["number"]));
    assert_eq!(column(&later, "action"), ["unban"]);
    gateway.run("audit --agent nobody").succeeds().prints("No events.");
}

#[test]
fn set_scopes_moves_an_agent_to_another_role_or_out_of_its_roles() {
    let (origin, gateway) = stage("roles = { dev = ['write'], reader = ['read'] }");
    let [moved, fixed] =
        ["moved", "fixed"].map(|it| gateway.issue_with(&format!("{it} --sponsor a --role dev")));
    gateway.run("set-scopes --agent moved --role nothing").fails("there is no role");
    gateway.run("set-scopes --agent moved --role reader").succeeds();
    let set = gateway.run("set-scopes --agent fixed --scope raed");
    assert_contains(&set.succeeds().stderr, "uses the scope raed");
    assert_eq!(scopes(&gateway, &moved), json!(["read"]));
    gateway
        .reload(&config(&origin, "roles = { dev = ['write', 'read'], reader = ['db'] }"))
        .succeeds();
    assert_eq!(
        [scopes(&gateway, &moved), scopes(&gateway, &fixed)],
        [json!(["db"]), json!(["raed"])]
    );
}

#[test]
fn help_groups_the_commands_and_gives_examples() {
    let home = Home::new();
    for line in ["--help", "-h", "help"] {
        let help = home.run(line);
        help.succeeds().prints("Commands for people who use agents:\n  join ").prints("--data-dir");
        assert_eq!(help.prints("Examples:").stdout.matches("\n  revoke ").count(), 1);
    }
    home.run("").is_misuse("Commands for whoever runs the gateway");
    for line in ["invite --help", "help invite"] {
        home.run(line).succeeds().prints("--offline").prints("  drawbridge invite kim@example.com");
    }
}

#[test]
fn serve_points_out_a_file_that_it_was_not_given_and_the_demo_starts_without_a_warning() {
    let demo = Gateway::serve(Home::new(), "--demo");
    wait_until("it has started", || demo.process.stdout().contains("revoke"));
    assert!(!demo.process.stderr().contains("WARN"), "{}", demo.process.stderr());

    let home = Home::new();
    home.write("drawbridge.toml", "");
    home.run("serve").fails("--config drawbridge.toml");
    let given = Gateway::serve(home, "--demo --config drawbridge.toml");
    assert!(!given.process.stderr().contains("drawbridge.toml"));
}

#[test]
fn a_command_that_takes_long_shows_progress_beside_its_json() {
    let ca = OutsideCa::new("outside");
    let (_origin, gateway) = stage_trusting(&ca.pem);
    gateway.write("list.crl", ca.crl(&["01"]));
    gateway.run("backup saved").succeeds();
    for (line, progress) in [
        ("import-crl list.crl", "Importing list.crl"),
        ("audit verify", "Verifying the audit log"),
        ("restore saved", "Restoring saved: waiting for the gateway to drain"),
    ] {
        gateway.process.signal(Signal::STOP);
        let mut command = gateway.spawn(&format!("{line} --json"));
        wait_until(progress, || command.stderr().contains(progress));
        gateway.process.signal(Signal::CONT);
        assert!(command.finish().succeeds().json().is_object());
    }
}
