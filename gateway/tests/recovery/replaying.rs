//! Telling a restored gateway, from an exported audit log, what it has forgotten.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::enrollment::steps::{Token, call, new_key, post_json, renew, tool, wait_expired};
use crate::kit::{Gateway, as_people_save_it, assert_contains};
use crate::recovery::steps::{
    Left, assert_admitted, assert_refused, decoded, lose_everything, restore_after, run_all, stage,
};

/// Exports the audit log to `log.json`, loses the data directory and restores the backup.
fn export_and_restore(gateway: &mut Gateway) -> Vec<Value> {
    let log = gateway.json("audit");
    gateway.write("log.json", log.to_string());
    restore_after(gateway, lose_everything);
    log.as_array().unwrap().clone()
}

#[test]
fn a_log_repeats_every_kind_of_withdrawal_and_gives_nothing() {
    let (_origin, mut gateway, ca) = stage();
    let [good, revoked, suspended, pardoned, renewing] =
        ["good", "revoked", "suspended", "pardoned", "renewing"].map(|name| gateway.issue(name));
    let narrowed = gateway.issue_with("narrowed --sponsor alice --scope read --scope send");
    gateway.run("backup backup").succeeds();

    let (outside, later) = (ca.issue("outside"), gateway.issue("later"));
    assert_admitted(&gateway, &outside);
    renew(&gateway, "renewing", &renewing, &new_key());
    run_all(
        &gateway,
        &[
            &format!("revoke {} {} --reason leaked", revoked.serial, outside.serial),
            &format!("suspend {}", suspended.serial),
            &format!("suspend {}", pardoned.serial),
            &format!("resume {}", pardoned.serial),
            &format!("set-scopes {} --scope read --scope create", narrowed.serial),
            "revoke --sponsor bob --even-if-unknown",
            "revoke --agent lifted --even-if-unknown",
            "unban --agent lifted",
        ],
    );
    let log = export_and_restore(&mut gateway);
    let replayed = gateway.json("recovery replay log.json");
    assert_eq!(replayed["unbroken_until"], log.len());
    let repeated = json!({ "ban": 1, "narrow": 1, "revoke": 2, "supersede": 1, "suspend": 1 });
    assert_eq!([&replayed["repeated"], &replayed["skipped"]], [&repeated, &json!({})]);
    assert_refused(&gateway, &good, "suspended");

    gateway.run("recovery release").succeeds();
    assert_admitted(&gateway, &good);
    assert_admitted(&gateway, &pardoned);
    assert_refused(&gateway, &revoked, "revoked");
    assert_refused(&gateway, &outside, "revoked");
    assert_refused(&gateway, &suspended, "suspended");
    assert_refused(&gateway, &renewing, "expired");
    assert_refused(&gateway, &later, "unknown");
    assert_eq!(gateway.json(&format!("show {}", revoked.serial))["reason"], "leaked");
    assert_eq!(gateway.json(&format!("show {}", narrowed.serial))["scopes"], json!(["read"]));
    assert_eq!(gateway.json("bans").as_array().unwrap().len(), 1);
    gateway.run("issue new --sponsor Bob --out new").fails("banned");
}

#[test]
fn a_log_spends_tokens_once_and_keeps_their_revoked_agents_out() {
    let (_origin, mut gateway, _) = stage();
    let single = Token::mint(&gateway, "--single-use");
    let shared = Token::mint(&gateway, "--max-uses 3 --scope create");
    let key = new_key();
    let old = shared.enroll(&gateway, "old", &key);
    gateway.client(&old).send(call("create")).is_ok();
    gateway.run("backup backup").succeeds();

    single.agent_key(&gateway, "only");
    let young = shared.enroll(&gateway, "young", &key);
    gateway.client(&young).send(call("create")).is_ok();
    gateway.revoke(&young);
    gateway.revoke(&renew(&gateway, "old", &old, &key));
    export_and_restore(&mut gateway);
    gateway.run("recovery replay log.json").succeeds();
    assert_eq!(gateway.json("recovery replay log.json log.json")["repeated"], json!({}));

    gateway.run("recovery release").succeeds();
    single.ask_key(&gateway, "second").is_error(409, "enrollment_token_exhausted");
    for agent in ["old", "young"] {
        shared.ask_certificate(&gateway, agent, &key).is_refused("agent_revoked");
    }
    let listed = shared.listed(&gateway);
    assert_eq!([&listed["used_count"], &listed["agents"]], [2, 2]);
}

#[test]
fn a_log_spends_every_use_of_a_batch() {
    let (_origin, mut gateway, _) = stage();
    let token = Token::mint(&gateway, "--max-uses 30 --scope create");
    let agent = token.enroll(&gateway, "bot", &new_key());
    gateway.run("backup backup").succeeds();
    let calls =
        (0..20).map(|id| crate::enrollment::steps::changed(tool("create"), &json!({ "id": id })));
    gateway.client(&agent).send(post_json("/mcp", calls.collect::<Value>())).is_ok();
    assert_eq!(Left::Log.recover(&mut gateway)["skipped"], json!({}));
    assert_eq!(token.listed(&gateway)["used_count"], 20);
}

#[test]
fn what_was_taken_from_an_agent_between_two_certificates_outlasts_a_restore() {
    for left in Left::ALL {
        let (_origin, mut gateway, ca) = stage();
        let (token, key) = (Token::mint(&gateway, "--scope read --scope send --ttl 2s"), new_key());
        let [by_serial, ..] =
            ["by-serial", "narrowed", "pardoned"].map(|it| token.enroll(&gateway, it, &key));
        assert_admitted(&gateway, &ca.issue("outside"));
        gateway.run("backup backup").succeeds();
        wait_expired(&gateway, &by_serial.serial);
        run_all(
            &gateway,
            &[
                &format!("suspend {}", by_serial.serial),
                "suspend --agent outside",
                "set-scopes --agent narrowed --scope read",
                "suspend --agent pardoned",
                "resume --agent pardoned",
            ],
        );
        left.recover(&mut gateway);
        token.ask_certificate(&gateway, "by-serial", &key).is_refused("agent_suspended");
        assert_refused(&gateway, &ca.issue("outside"), "suspended");
        let narrowed = token.ask_certificate(&gateway, "narrowed", &key);
        assert_eq!(narrowed.is_ok().json()["scopes"], json!(["read"]), "{left:?}");
        token.enroll(&gateway, "pardoned", &key);
    }
}

#[test]
fn a_token_falls_with_its_agents_only_if_it_did_before() {
    let (_origin, mut gateway, _) = stage();
    let (whole, alone) = (Token::mint(&gateway, ""), Token::mint(&gateway, ""));
    let fallen = whole.enroll(&gateway, "fallen", &new_key());
    let kept = alone.enroll(&gateway, "kept", &new_key());
    gateway.run("backup backup").succeeds();
    gateway.run(&format!("revoke --token {}", whole.id)).succeeds();
    gateway.run(&format!("revoke --token {} --keep-agents", alone.id)).succeeds();
    export_and_restore(&mut gateway);
    run_all(&gateway, &["recovery replay log.json", "recovery release"]);
    assert_refused(&gateway, &fallen, "revoked");
    assert_admitted(&gateway, &kept);
    for token in [whole, alone] {
        token.ask_key(&gateway, "new").is_error(401, "enrollment_token_revoked");
    }
}

#[test]
fn a_log_voids_the_signatures_of_a_compromise_again() {
    let (_origin, mut gateway, _) = stage();
    let [one, two] = ["one", "two"].map(|name| gateway.issue(name));
    gateway.issue("three");
    gateway.run("backup backup").succeeds();
    for target in [
        one.serial,
        format!("{} --since 1h", two.serial),
        "--agent three".into(),
        "--all --since 2h".into(),
    ] {
        gateway.run(&format!("revoke {target} --reason key-compromise")).succeeds();
    }
    let compromises = |gateway: &Gateway| {
        let payload = gateway.admin("GET", "/v1/signing-status", "").json()["payload"].clone();
        decoded(&payload)["compromises"].clone()
    };
    let before = compromises(&gateway);
    export_and_restore(&mut gateway);
    assert_eq!(gateway.json("recovery replay log.json")["repeated"]["compromise"], 5);
    assert_eq!(compromises(&gateway), before);
}

#[test]
fn a_log_with_gaps_says_so_and_suspends_an_agent_whose_renewal_it_revokes() {
    let (_origin, mut gateway, _) = stage();
    let (token, key) = (Token::mint(&gateway, ""), new_key());
    let first = token.enroll(&gateway, "agent", &key);
    gateway.run("backup backup").succeeds();
    gateway.revoke(&renew(&gateway, "agent", &first, &key));
    let mut last = export_and_restore(&mut gateway).pop().unwrap();
    // As if the first certificate's grace had been over by then.
    last["credentials"].as_array_mut().unwrap().retain(|it| it["serial"] != *first.serial);
    gateway.write("hook.json", json!({ "type": "drawbridge.revoke", "data": last }).to_string());

    let outcome = gateway.run("recovery replay hook.json");
    assert_contains(&outcome.succeeds().stderr, "event 3 is missing");
    gateway.run("recovery release").succeeds();
    assert_refused(&gateway, &first, "suspended");
    token.ask_certificate(&gateway, "agent", &key).is_refused("agent_suspended");
}

#[test]
fn a_log_is_read_however_it_was_saved_and_anything_else_is_refused() {
    let (_origin, mut gateway, _) = stage();
    let agent = gateway.issue("agent");
    gateway.run("backup backup").succeeds();
    gateway.revoke(&agent);
    gateway.write("table", gateway.run("audit").stdout);
    gateway.write("early.json", gateway.run("audit --json").stdout);
    gateway.run("recovery replay early.json").fails("never restored");
    let log = export_and_restore(&mut gateway);

    let watched = format!("{}\n{}\n{}\n", log[0], log[1], json!({ "error": {} }));
    for file in as_people_save_it(&watched) {
        gateway.write("saved", file);
        assert_eq!(gateway.json("recovery replay saved")["events"], 1);
    }
    assert_refused(&gateway, &agent, "revoked");
    gateway.run("recovery replay table").fails("not the output of `audit --json`");
    for (file, cause) in [("", "no event"), ("[{}]", "item 1"), ("[{\"number\"", "line 1")] {
        gateway.write("bad", file);
        gateway.run("recovery replay bad").fails(cause);
    }
}

#[test]
fn a_resumption_lifts_only_the_suspension_that_it_named() {
    let (_origin, mut gateway, _) = stage();
    let (token, key) = (Token::mint(&gateway, ""), new_key());
    let [own, free] = ["own", "free"].map(|name| token.enroll(&gateway, name, &key));
    gateway.run("backup backup").succeeds();
    let [late, _] = ["late", "late-free"].map(|name| token.enroll(&gateway, name, &key));
    for serial in [&own.serial, &late.serial, &token.id] {
        gateway.run(&format!("suspend {serial}")).succeeds();
    }
    gateway.run(&format!("resume {}", token.id)).succeeds();
    // This puts the release of an earlier recovery in the log, which names them all.
    gateway.run("backup recent").succeeds();
    gateway.stop(Signal::TERM).succeeds();
    gateway.run("restore recent --hold").succeeds();
    gateway.start_again();
    gateway.run("recovery release").succeeds();

    assert_eq!(Left::Log.recover(&mut gateway)["skipped"], json!({}));
    assert_refused(&gateway, &own, "suspended");
    assert_admitted(&gateway, &free);
    token.ask_certificate(&gateway, "late", &key).is_refused("agent_suspended");
    token.ask_certificate(&gateway, "late-free", &key).is_ok();
    gateway.run("resume --agent late").succeeds();
    token.ask_certificate(&gateway, "late", &key).is_ok();
}

#[test]
fn what_cannot_be_kept_for_an_unknown_holder_is_named() {
    let (_origin, mut gateway, ca) = stage();
    let token = Token::mint(&gateway, "--scope read --scope send");
    gateway.run("backup backup").succeeds();
    let (outside, issued) = (ca.issue("outside"), gateway.issue("issued"));
    assert_admitted(&gateway, &outside);
    let young = token.enroll(&gateway, "young", &new_key());
    for serial in [&outside.serial, &issued.serial] {
        gateway.run(&format!("suspend {serial}")).succeeds();
    }
    gateway.run(&format!("set-scopes {} --scope read", young.serial)).succeeds();
    export_and_restore(&mut gateway);

    let skipped = gateway.json("recovery replay log.json")["skipped"].clone();
    assert_eq!(skipped, json!({ "narrow": 1, "suspend": 1 }));
    let warnings = gateway.run("recovery replay log.json").stderr;
    assert_contains(&warnings, "agent outside) is unknown, and can return without its `suspend`");
    assert_contains(&warnings, &young.serial);
    run_all(&gateway, &["revoke --agent outside --even-if-unknown", "recovery release"]);
    assert_eq!(gateway.client(&outside).get("/any").status, 403);
}

#[test]
fn a_log_is_unbroken_though_the_backup_holds_a_certificate_that_has_ended_since() {
    let (_origin, mut gateway, _) = stage();
    let brief = gateway.issue_with("brief --sponsor alice --ttl 2s");
    gateway.run("backup backup").succeeds();
    gateway.issue("later");
    wait_expired(&gateway, &brief.serial);
    let replayed = Left::Log.recover(&mut gateway);
    assert_eq!(replayed["unbroken_until"], replayed["last_event"]);
}
