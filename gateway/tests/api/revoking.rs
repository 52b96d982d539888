//! Each way of naming what to revoke, and what the command line says.

use std::fs::File;

use serde_json::json;

use crate::kit::{
    Gateway, Home, Identity, Outcome, OutsideCa, as_people_save_it, column, get, stage,
    stage_trusting,
};

/// Two agents of Alice's, the first with two certificates, and one of Bob's.
fn team(gateway: &Gateway) -> [Identity; 4] {
    ["a --sponsor alice", "a --sponsor alice", "b --sponsor alice", "c --sponsor bob"]
        .map(|arguments| gateway.issue_with(arguments))
}

fn admitted(gateway: &Gateway, team: &[Identity; 4]) -> [bool; 4] {
    team.each_ref().map(|agent| gateway.client(agent).get("/mcp").status == 200)
}

#[test]
fn revoke_says_what_it_hit_and_closed_and_a_second_time_succeeds() {
    let (_origin, gateway, agent) = stage();
    let _streams =
        gateway.client(&agent).both_protocols().map(|client| client.connect().open(get("/sse")));
    assert_eq!(gateway.json(&format!("show {}", agent.serial))["connections"], 2);
    let line = format!("revoke {} --reason leaked", agent.serial);

    let first = gateway.run(&line);
    first.succeeds().prints("Revoked 1 credential and closed 2 connections");
    first.prints(&format!("{}  agent  alice", agent.serial));
    gateway.run(&line.replace("leaked", "again")).succeeds().prints("Already revoked: 1");
    let shown = gateway.json(&format!("show {}", agent.serial));
    assert_eq!([&shown["state"], &shown["reason"]], ["revoked", "leaked"]);
}

#[test]
fn a_serial_is_hex_as_any_tool_prints_it_and_decimal_only_with_the_flag() {
    let ca = OutsideCa::new("Corp");
    let (_origin, gateway) = stage_trusting(&ca.pem);
    let agent = ca.issue_with("agent", |params| params.serial_number = Some(0x8f01.into()));
    gateway.client(&agent).get("/mcp").is_ok();
    gateway.run("revoke 36609").fails("no credential has the serial 036609");
    for spelling in ["8f01", "serial=8F01", "00:8F:01", "0x8f01", "00008f01", "36609 --decimal"] {
        let report = gateway.json(&format!("revoke {spelling}"));
        assert_eq!(column(&report["credentials"], "serial"), ["8f01"], "{spelling}");
    }
    gateway.client(&agent).get("/mcp").is_refused("certificate_revoked");
}

#[test]
fn what_matches_nothing_is_an_error_and_revokes_nothing() {
    let (_origin, gateway, agent) = stage();
    let serial = &agent.serial;
    gateway.run(&format!("revoke {serial} abcd")).fails("no credential has the serial abcd");
    gateway.run(&format!("revoke {}", &serial[..30])).fails("nothing was revoked");
    gateway.run("revoke abcd --ignore-unknown").fails("nothing was revoked");
    gateway.run("revoke abcd --issuer data/ca/bridge-ca.crt").fails("nothing was revoked");
    gateway.run("revoke --agent agnet").fails("no credential belongs to agent agnet");
    gateway.run("revoke --sponsor nobody").fails("nothing was revoked");
    gateway.run(&format!("revoke --key {}", "0".repeat(64))).fails("nothing was revoked");
    gateway.run(&format!("revoke {serial} garbage")).is_misuse("not a hexadecimal serial");
    gateway.run("revoke identity-0/agent.crt").is_misuse("--cert");
    gateway.run("revoke").is_misuse("required");
    gateway.run(&format!("revoke {serial} --all")).is_misuse("cannot be used with");
    for command in ["show", "suspend", "resume"] {
        gateway.run(&format!("{command} abcd")).fails("no credential has the serial");
    }
    assert_eq!(gateway.state(serial), "active");
    assert_eq!(gateway.json("bans"), json!([]));
}

#[test]
fn several_serials_or_a_certificate_file_name_just_those() {
    let (_origin, gateway, _) = stage();
    let team = team(&gateway);
    let report = gateway
        .json(&format!("revoke {} {} abcd --ignore-unknown", team[0].serial, team[3].serial));
    assert_eq!((&report["changed"], &report["unknown"]), (&json!(2), &json!(["abcd"])));
    assert_eq!(admitted(&gateway, &team), [false, true, true, false]);
    gateway.write("leaked.der", team[2].leaf().der());
    gateway.run("revoke --cert leaked.der").succeeds();
    assert_eq!(admitted(&gateway, &team), [false, true, false, false]);
}

#[test]
fn a_file_of_serials_is_read_however_it_was_saved_and_a_bad_line_is_named() {
    let (_origin, gateway, _) = stage();
    let team = team(&gateway);
    let list =
        format!("# leaked\n\nserial={}\n\"{}\",\n", team[0].serial.to_uppercase(), team[2].serial);
    gateway.write("serials", format!("{list}oops\n"));
    gateway.run("revoke --from-file serials").fails("serials, line 5");
    gateway.write("serials", "# none\n");
    gateway.run("revoke --from-file serials").fails("holds no serial");
    assert_eq!(admitted(&gateway, &team), [true; 4]);

    for file in as_people_save_it(&list) {
        gateway.write("serials", file);
        assert_eq!(
            column(&gateway.json("revoke --from-file serials")["credentials"], "serial").len(),
            2
        );
    }
    gateway.write("serials", &team[3].serial);
    let input = File::open(gateway.path("serials")).unwrap();
    Outcome::of(gateway.command("revoke --from-file -").stdin(input)).succeeds();
    assert_eq!(admitted(&gateway, &team), [false, true, false, false]);
}

#[test]
fn revoking_an_agent_bans_it_until_the_ban_is_lifted() {
    let (_origin, mut gateway, _) = stage();
    let team = team(&gateway);
    gateway.run("revoke --agent a --reason stolen").succeeds().prints("Banned agent a");
    gateway.restart();
    gateway.run("issue a --sponsor bob --out new").fails("agent a is banned");
    gateway.run("bans").succeeds().prints("agent a").prints("stolen");

    gateway.run("unban --agent a").succeeds();
    gateway.run("unban --agent a").fails("no ban");
    gateway.client(&gateway.issue("a")).get("/mcp").is_ok();
    assert_eq!(admitted(&gateway, &team), [false, false, true, true]);
}

#[test]
fn revoking_a_sponsor_ignores_case_and_reaches_suspended_credentials() {
    let (_origin, gateway, _) = stage();
    let team = team(&gateway);
    gateway.run(&format!("suspend {}", team[2].serial)).succeeds();
    gateway.run("revoke --sponsor ALICE").succeeds();
    assert_eq!(admitted(&gateway, &team), [false, false, false, true]);
    assert_eq!(gateway.state(&team[2].serial), "revoked");
    gateway.run("issue new --sponsor Alice --out new").fails("is banned");
}

#[test]
fn revoking_a_key_reaches_each_name_that_it_was_certified_under() {
    let (_origin, gateway, bystander) = stage();
    let key = rcgen::KeyPair::generate().unwrap();
    let request = rcgen::CertificateParams::default().serialize_request(&key).unwrap();
    gateway.write("key.csr", request.pem().unwrap());
    let issue = |name| format!("issue {name} --sponsor alice --csr key.csr --out {name}");
    let [first, _second] = ["first", "second"].map(|name| gateway.json(&issue(name)));

    let report = gateway.json(&format!("revoke --key {}", first["key_sha256"].as_str().unwrap()));
    assert_eq!(report["changed"], 2);
    gateway.run(&issue("third")).fails("is banned");
    assert_eq!(gateway.state(&bystander.serial), "active");
}

#[test]
fn revoking_all_or_without_a_ban_leaves_issuing_open() {
    let (_origin, gateway, _) = stage();
    let team = team(&gateway);
    gateway.run("revoke --agent a --no-ban").succeeds();
    assert_eq!(gateway.json("revoke --all")["changed"], 3);
    assert_eq!(admitted(&gateway, &team), [false; 4]);
    gateway.client(&gateway.issue("a")).get("/mcp").is_ok();
}

#[test]
fn a_dry_run_reports_and_changes_nothing() {
    let (origin, gateway, agent) = stage();
    let mut stream = gateway.client(&agent).connect().open(get("/sse"));
    let outcome = gateway.run("revoke --agent agent --dry-run");
    outcome.succeeds().prints("Would revoke 1 credential and close 1 connection");
    origin.push("data: on\n\n");
    stream.read_through("on");
    assert_eq!(gateway.json("bans"), json!([]));
    assert_eq!(column(&gateway.json("audit"), "action"), ["issue"]);
}

#[test]
fn list_filters_by_agent_sponsor_and_state() {
    let (_origin, gateway, _) = stage();
    let team = team(&gateway);
    gateway.revoke(&team[0]);
    let serials =
        |filter: &str| column(&gateway.json(&format!("list {filter}")), "serial").join(" ");
    assert_eq!(serials("--agent a --state active"), team[1].serial);
    assert_eq!(serials("--sponsor bob"), team[3].serial);
    assert_eq!(serials("--state revoked"), team[0].serial);
    gateway.run("list --state suspended").succeeds().prints("No credentials.");
    gateway.run("list").succeeds().prints("SERIAL").prints(&format!("{}  revoked", team[0].serial));
}

#[test]
fn with_json_an_error_is_json_too() {
    let (_origin, gateway, _) = stage();
    assert_eq!(gateway.run("revoke abcd --json").fails("abcd").json()["error"]["code"], "refused");
    assert_eq!(gateway.run("revoke xyz --json").is_misuse("xyz").json()["error"]["code"], "usage");
    let malformed = gateway.admin("POST", "/v1/revoke", r#"{"select":"all","dryrun":true}"#);
    assert_eq!(malformed.json()["error"]["code"], "invalid");
    assert_eq!(gateway.json("status")["credentials"]["active"], 1);
}

#[test]
fn without_a_gateway_every_command_fails_and_says_so() {
    let home = Home::new();
    for line in
        ["revoke --all", "list", "status", "watch", "audit verify", "issue a --sponsor b --out c"]
    {
        home.run(line).fails("no gateway is running");
    }
    assert!(!home.path("data").exists());
}
