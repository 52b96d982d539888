//! `drawbridge calls`: what an agent did, across renewals and restarts, within bounds.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::enrollment::steps::{Token, call, new_key, post_json, renew, rpc, stage, tool};
use crate::kit::{Gateway, Home, assert_contains, column, get, route, stage_with, wait_until};

fn paths(gateway: &Gateway, flags: &str) -> Vec<String> {
    column(&gateway.json(&format!("calls {flags}")), "path").into_iter().map(Into::into).collect()
}

#[test]
fn the_records_are_those_of_the_access_log_and_each_flag_narrows_them() {
    let (_origin, gateway) = stage("");
    let (bot, other) = (gateway.issue("bot"), gateway.issue_with("other --sponsor Bob"));
    gateway.client(&bot).send(call("ping")).is_ok();
    gateway.client(&bot).send(call("send")).is_refused("scope_denied");
    gateway.client(&other).get("/keys/1").is_ok();
    gateway.anonymous().get("/anonymous").is_refused("certificate_required");
    gateway.revoke(&other);
    gateway.client(&other).get("/late").is_refused("certificate_revoked");
    wait_until("all are logged", || gateway.access_log().len() == 5);

    let all = gateway.json("calls");
    let records = all.as_array().unwrap();
    assert!(gateway.access_log().iter().all(|line| records.contains(line)), "{all:#}");
    assert_eq!(column(&all, "outcome"), ["allowed", "denied", "allowed", "denied", "denied"]);
    for (flags, expected) in [
        ("--agent BOT", &["/mcp", "/mcp"][..]),
        ("--agent bo", &[]),
        ("--sponsor bob", &["/keys/1", "/late"]),
        ("--tool ping", &["/mcp"]),
        ("--route /keys", &["/keys/1"]),
        ("--denied", &["/mcp", "/anonymous", "/late"]),
        ("--denied --agent bot --since 1h", &["/mcp"]),
        ("--until 1h", &[]),
        ("--since 2001-01-01 --limit 2", &["/anonymous", "/late"]),
    ] {
        assert_eq!(paths(&gateway, flags), expected, "{flags}");
    }
    gateway.run("calls --agent bot").succeeds().prints("ping").prints("denied: scope_denied");
    gateway.run("calls --agent nobody").succeeds().prints("No calls match");

    let totals = gateway.json("calls --totals");
    let tally = |allowed, denied| json!({ "allowed": allowed, "denied": denied, "failed": 0 });
    assert_eq!(totals["all"], tally(2, 3));
    assert_eq!(
        totals["agents"],
        json!({ "": tally(0, 1), "bot": tally(1, 1), "other": tally(1, 1) })
    );
    assert_eq!(totals["tools"]["send"], tally(0, 1));
    gateway.run("calls --totals").succeeds().prints("Calls: 5 (2 allowed, 3 denied, 0 failed)");
}

#[test]
fn calls_outlast_renewal_and_kill_9_and_name_the_token_but_no_argument() {
    let (_origin, mut gateway) = stage("access_log.enabled = false");
    let (token, key) = (Token::mint(&gateway, ""), new_key());
    let first = token.enroll(&gateway, "bot", &key);
    let secret = rpc("tools/call", &json!({ "name": "ping", "arguments": { "word": "hunter2" } }));
    gateway.client(&first).send(post_json("/mcp", &secret)).is_ok();
    let second = renew(&gateway, "bot", &first, &key);
    gateway.restart();
    gateway.client(&second).send(call("ping")).is_ok();
    wait_until("both are stored", || paths(&gateway, "--tool ping").len() == 2);
    assert_eq!(gateway.stop(Signal::KILL).status, None);
    gateway.start_again();

    let calls = gateway.json(&format!("calls --agent bot --route /mcp --token {}", token.id));
    assert_eq!(column(&calls, "serial"), [&first.serial, &second.serial]);
    assert_eq!(column(&calls, "token"), [&token.id, &token.id]);
    assert!(paths(&gateway, &format!("--token {}", first.serial)).is_empty());
    for file in std::fs::read_dir(gateway.path("data/calls")).unwrap() {
        let contents = std::fs::read(file.unwrap().path()).unwrap_or_default();
        let text = String::from_utf8_lossy(&contents);
        assert!(!text.contains("hunter2") && !text.contains(&token.secret));
    }
}

#[test]
fn a_follower_gets_the_backlog_that_it_asked_for_and_then_each_new_call_once() {
    let (_origin, mut gateway, agent) = stage_with("", "");
    gateway.client(&agent).get("/before").is_ok();
    wait_until("it is stored", || paths(&gateway, "") == ["/before"]);
    let mut backlog = gateway.spawn("calls --follow --since 1h --agent agent --json");
    let fresh = gateway.spawn("calls --follow");
    wait_until("it follows", || fresh.stderr().contains("following"));
    gateway.anonymous().get("/public").is_ok();
    gateway.client(&agent).get("/after").is_ok();
    wait_until("both print", || [&backlog, &fresh].iter().all(|it| it.stdout().contains("/after")));
    assert!(!fresh.stdout().contains("/before"));

    gateway.stop(Signal::TERM).succeeds();
    let outcome = backlog.finish();
    let mut lines = outcome.fails("the gateway has stopped").stdout.lines();
    assert_contains(lines.next_back().unwrap(), r#"{"error":"#);
    let calls: Value = lines.map(|line| serde_json::from_str::<Value>(line).unwrap()).collect();
    assert_eq!(column(&calls, "path"), ["/before", "/after"]);
}

#[test]
fn a_tools_name_stays_text_in_a_terminal_and_in_csv() {
    let (_origin, gateway) = stage("");
    let client = gateway.client(&gateway.issue("bot"));
    client.send(post_json("/keys", tool("=cmd|'/c calc'!A1\u{9b}2J\u{202e}"))).is_ok();
    wait_until("it is stored", || paths(&gateway, "").len() == 1);
    for flags in ["", "--json", "--csv", "--totals"] {
        let outcome = gateway.run(&format!("calls {flags}"));
        assert!(!outcome.succeeds().prints("=cmd").stdout.contains(['\u{9b}', '\u{202e}']));
    }
    let csv = gateway.run("calls --csv").stdout;
    assert!(csv.starts_with("time,agent,") && csv.matches("\r\n").count() == 2, "{csv}");
    assert_contains(&csv, r#","'=cmd|"#);
}

#[test]
fn an_origin_that_is_down_makes_a_call_failed_and_not_denied() {
    let gateway = Gateway::start(&route("/", "unix:absent.sock"));
    assert_eq!(gateway.client(&gateway.issue("bot")).get("/down").status, 502);
    wait_until("it is stored", || paths(&gateway, "--failed") == ["/down"]);
    assert!(paths(&gateway, "--denied").is_empty());
}

#[test]
fn calls_leave_the_disk_after_the_retention_period() {
    let (_origin, gateway, agent) = stage_with("calls.retention = '1s'", "");
    gateway.client(&agent).get("/brief").is_ok();
    wait_until("only when the agent was last seen is left", || {
        let files = std::fs::read_dir(gateway.path("data/calls")).into_iter().flatten();
        files.map(|file| file.unwrap().file_name()).eq(["last-seen.json"])
    });
    assert!(paths(&gateway, "").is_empty());
}

#[test]
fn anonymous_and_revoked_callers_cannot_displace_what_an_agent_did() {
    let (_origin, gateway, agent) = stage_with("calls.max_size = '1MiB'", "");
    let revoked = gateway.issue("revoked");
    gateway.client(&agent).get("/kept").is_ok();
    gateway.revoke(&revoked);
    for client in [gateway.anonymous(), gateway.client(&revoked)] {
        let mut connection = client.connect();
        // Each path is new, so that these would fill the whole store.
        for number in 0..2000 {
            connection.send(get(&format!("/public/{number:0500}"))).is_ok();
        }
    }
    let kept = paths(&gateway, "");
    assert!(kept.len() < 300 && kept[0] == "/kept", "{}", kept.len());
    let table = gateway.run("calls");
    assert_eq!(table.succeeds().stdout.trim_end().lines().count(), 51);
    assert_contains(&table.stderr, "the newest 50");
}

#[test]
fn mistakes_are_named() {
    let (_origin, gateway, _) = stage_with("calls.enabled = false", "");
    gateway.run("calls").fails("calls.enabled = true");
    gateway.run("calls --since yesterday").is_misuse("write it like 90m");
    gateway.run("calls --since 1h --until 2h").fails("since is later than until");
    gateway.run("calls --csv --json").is_misuse("not both");
    for query in ["limit=0", "limit=10001", "after=1-2", "agnet=bot"] {
        assert_eq!(gateway.admin("GET", &format!("/v1/calls?{query}"), "").status, 400, "{query}");
    }
    gateway.reload(&route("/", "unix:absent.sock")).fails("[calls] needs a restart");
    let home = Home::new();
    home.write("small.toml", format!("calls.max_size = 100\n{}", route("/", "unix:absent.sock")));
    home.run("check-config small.toml").fails("at least 1MiB");
}
