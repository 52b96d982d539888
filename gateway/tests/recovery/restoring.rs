//! A restore never brings back by itself what was withdrawn after the backup.

use std::fs;

use rustix::process::Signal;
use serde_json::json;

use crate::enrollment::steps::{
    Token, call, csr, new_key, post_json, renew, rotation, text, wait_expired,
};
use crate::kit::{Gateway, column, route};
use crate::oidc::issuer::{AUDIENCE, Issuer};
use crate::recovery::steps::{
    STORE, assert_admitted, assert_refused, lose_everything, restore_after, run_all, snapshot,
    stage,
};

#[test]
fn over_a_sound_later_store_every_withdrawal_stands() {
    let (_origin, mut gateway, ca) = stage();
    let [good, revoked, suspended, banned, renewing] =
        ["good", "revoked", "suspended", "banned", "renewing"].map(|name| gateway.issue(name));
    let narrowed = gateway.issue_with("narrowed --sponsor alice --scope read --scope send");
    let token = Token::mint(&gateway, "--single-use --max-uses 1 --scope create");
    gateway.run("backup backup").succeeds();

    let (outside, spender) = (ca.issue("outside"), token.enroll(&gateway, "spender", &new_key()));
    assert_admitted(&gateway, &outside);
    gateway.client(&spender).send(call("create")).is_ok();
    let renewed = renew(&gateway, "renewing", &renewing, &new_key());
    run_all(
        &gateway,
        &[
            &format!("revoke {} {}", revoked.serial, outside.serial),
            &format!("suspend {}", suspended.serial),
            &format!("set-scopes {} --scope read", narrowed.serial),
            "revoke --agent banned",
        ],
    );
    let restored = restore_after(&mut gateway, |_| {});
    assert_eq!([&restored["stage"], &restored["held"]], [&json!("holding"), &json!(1)]);
    assert!(gateway.path(text(&restored["replaced_files"])).join("store.redb").exists());
    assert_admitted(&gateway, &good);
    assert_admitted(&gateway, &renewed);
    assert_refused(&gateway, &spender, "suspended");

    gateway.run("recovery release").succeeds().prints("Released 1 credential");
    for identity in [&revoked, &banned, &outside] {
        assert_refused(&gateway, identity, "revoked");
    }
    assert_refused(&gateway, &suspended, "suspended");
    gateway.client(&narrowed).send(call("send")).is_refused("scope_denied");
    gateway.client(&spender).send(call("create")).is_refused("enrollment_token_exhausted");
    token.ask_key(&gateway, "second").is_error(409, "enrollment_token_exhausted");
    gateway.run("issue banned --sponsor alice --out again").fails("banned");
    assert!(column(&gateway.json("audit"), "action").contains(&"restore"));
    gateway.run("audit verify").succeeds();
}

#[test]
fn over_a_sound_later_store_what_was_given_after_the_backup_is_taken_back() {
    let (_origin, mut gateway, _) = stage();
    let [widened, resumed] = ["widened", "resumed"].map(|name| gateway.issue(name));
    let ban = "revoke --agent unbanned --even-if-unknown";
    run_all(&gateway, &[&format!("suspend {}", resumed.serial), ban, "backup backup"]);
    let (widen, resume) = (
        format!("set-scopes {} --scope send", widened.serial),
        format!("resume {}", resumed.serial),
    );
    run_all(&gateway, &[&widen, &resume, "unban --agent unbanned"]);
    let successor = renew(&gateway, "widened", &widened, &new_key());

    assert_eq!(restore_after(&mut gateway, |_| {})["stage"], "released");
    gateway.client(&successor).send(call("send")).is_refused("scope_denied");
    assert_refused(&gateway, &resumed, "suspended");
    gateway.run("issue unbanned --sponsor alice --out again").fails("banned");
    gateway.run("recovery release").fails("no restore awaits");
}

#[test]
fn without_the_later_store_nothing_gets_in_until_the_operator_decides() {
    let (_origin, mut gateway, ca) = stage();
    let [good, early, leaked, paused, suspended] =
        ["good", "early", "leaked", "paused", "suspended"].map(|name| gateway.issue(name));
    let (token, known, unseen) = (Token::mint(&gateway, ""), ca.issue("known"), ca.issue("unseen"));
    assert_admitted(&gateway, &known);
    run_all(&gateway, &[&format!("suspend {}", suspended.serial), "backup backup"]);
    let (later, secret) = (gateway.issue("later"), gateway.read("data/session.key"));
    assert_admitted(&gateway, &unseen);
    gateway.run(&format!("revoke {} {}", leaked.serial, unseen.serial)).succeeds();

    assert_eq!(restore_after(&mut gateway, lose_everything)["stage"], "closed");
    gateway.restart();
    for identity in [&good, &leaked, &known, &unseen] {
        assert_refused(&gateway, identity, "suspended");
    }
    assert_refused(&gateway, &later, "unknown");
    gateway
        .client(&leaked)
        .send(rotation("leaked", &new_key()))
        .is_refused("certificate_suspended");
    token.ask_key(&gateway, "new").is_error(401, "enrollment_token_suspended");
    assert_admitted(&gateway, &gateway.issue("operators"));
    assert_ne!(gateway.read("data/session.key"), secret);
    assert_eq!(gateway.metric("drawbridge_recovering"), 1);
    gateway.run("recovery").succeeds().prints("7 credentials").prints("recovery release");

    gateway.write("serials", &leaked.serial);
    gateway.write("list.crl", ca.crl(&[&unseen.serial]));
    let (resume, pause) =
        (format!("resume {}", early.serial), format!("suspend {}", paused.serial));
    run_all(&gateway, &["revoke --from-file serials", "import-crl list.crl", &resume, &pause]);
    assert_admitted(&gateway, &early);
    assert_refused(&gateway, &good, "suspended");

    gateway.run("recovery release").succeeds();
    for identity in [&good, &known, &ca.issue("newcomer")] {
        assert_admitted(&gateway, identity);
    }
    for (identity, state) in
        [(leaked, "revoked"), (unseen, "revoked"), (paused, "suspended"), (suspended, "suspended")]
    {
        assert_refused(&gateway, &identity, state);
    }
    token.ask_key(&gateway, "new").is_ok();
    assert_eq!(gateway.metric("drawbridge_recovering"), 0);
    gateway.run("audit verify").succeeds();
}

#[test]
fn a_workload_that_may_have_been_banned_waits_for_the_release() {
    let issuer = Issuer::start();
    let mut gateway = Gateway::start(&format!(
        "{}[[oidc.workload]]\nissuer = '{}'\naudience = '{AUDIENCE}'\n\
         require = {{ repository_id = '74' }}\nsponsor = 'platform'\nscopes = ['deploy']",
        route("/", "unix:unused.sock"),
        issuer.url
    ));
    gateway.run("backup backup").succeeds();
    restore_after(&mut gateway, lose_everything);
    let request = json!({ "id_token": issuer.token(), "csr": csr(&new_key()) });
    let exchange = || gateway.anonymous().send(post_json("/v1/oidc/exchange", &request));
    exchange().is_error(503, "recovering");
    gateway.run("recovery release").succeeds();
    exchange().is_ok();
}

#[test]
fn a_store_that_is_damaged_or_rolled_back_is_not_believed_and_is_kept() {
    for cause in ["is damaged", "contradicts a checkpoint"] {
        let (_origin, mut gateway, _) = stage();
        let agent = gateway.issue("agent");
        gateway.run("backup backup").succeeds();
        let mut store = snapshot(&mut gateway);
        if cause == "is damaged" {
            store.truncate(1000);
        }
        gateway.revoke(&agent);
        let restored = restore_after(&mut gateway, |gateway| gateway.write(STORE, &store));
        assert_eq!(restored["doubt"], format!("the old store {cause}"));
        assert_eq!(
            restored["warnings"][0],
            "a checkpoint shows that the audit log had reached event 2"
        );
        assert_refused(&gateway, &agent, "suspended");
        let kept = gateway.path(text(&restored["replaced_files"]));
        assert!(fs::read(kept.join("store.redb")).unwrap() == store);
        assert!(kept.join("audit.checkpoints").exists());
        gateway.run("audit verify").succeeds();
    }
}

#[test]
fn restoring_twice_is_no_way_round_the_hold_and_a_forked_store_still_counts() {
    let (_origin, mut gateway, _) = stage();
    gateway.run("backup early").succeeds();
    let [agent, other] = ["agent", "other"].map(|name| gateway.issue(name));
    gateway.run("backup backup").succeeds();
    restore_after(&mut gateway, lose_everything);
    assert_eq!(restore_after(&mut gateway, |_| {})["stage"], "closed");
    assert_refused(&gateway, &agent, "suspended");

    // The wrong backup is restored and used, and then the right one.
    restore_after(&mut gateway, |gateway| {
        fs::rename(gateway.path("backup"), gateway.path("right")).unwrap();
        fs::rename(gateway.path("early"), gateway.path("backup")).unwrap();
        lose_everything(gateway);
    });
    gateway.write("agent.pem", &agent.chain);
    run_all(&gateway, &["revoke --cert agent.pem", "revoke --sponsor bob --even-if-unknown"]);
    fs::rename(gateway.path("right"), gateway.path("backup")).unwrap();
    let restored = restore_after(&mut gateway, |_| {});
    assert_eq!(restored["doubt"], "the old store does not continue the backup");
    gateway.run("recovery release").succeeds();
    assert_refused(&gateway, &agent, "revoked");
    assert_admitted(&gateway, &other);
    gateway.run("issue new --sponsor bob --out new").fails("banned");
}

#[test]
fn a_ca_that_is_sound_stays_and_one_that_is_not_or_is_another_gives_way() {
    let (_origin, mut gateway, _) = stage();
    let agent = gateway.issue("agent");
    gateway.run("backup backup").succeeds();
    let take_offline = |it: &Gateway| fs::remove_file(it.path("data/ca/root.key")).unwrap();
    assert_eq!(restore_after(&mut gateway, take_offline)["kept_ca"], true);
    assert!(!gateway.path("data/ca/root.key").exists());

    let restored = restore_after(&mut gateway, |it| it.write("data/ca/bridge-ca.key", "lost"));
    assert_eq!(restored["kept_ca"], false);
    assert_admitted(&gateway, &agent);

    gateway.stop(Signal::TERM).succeeds();
    lose_everything(&gateway);
    gateway.start_again();
    assert_eq!(restore_after(&mut gateway, |_| {})["kept_ca"], false);
    assert_refused(&gateway, &agent, "suspended");
}

#[test]
fn hold_distrusts_a_sound_store() {
    let (_origin, mut gateway, _) = stage();
    let [agent, revoked] = ["agent", "revoked"].map(|name| gateway.issue(name));
    gateway.run("backup backup").succeeds();
    gateway.revoke(&revoked);
    gateway.stop(Signal::TERM).succeeds();
    gateway.run("restore backup --hold").succeeds().prints("Held as suspended: 1 credential.");
    gateway.start_again();
    assert_refused(&gateway, &agent, "suspended");
    assert_refused(&gateway, &revoked, "revoked");
}

#[test]
fn the_store_of_a_fleets_node_is_distrusted_and_the_result_stands_alone() {
    let (_origin, mut gateway, _) = stage();
    let agent = gateway.issue("agent");
    gateway.run("backup backup").succeeds();
    restore_after(&mut gateway, |gateway| gateway.write("data/fleet.id", "0123\n"));
    assert_refused(&gateway, &agent, "suspended");
    assert!(!gateway.path("data/fleet.id").exists());
}

#[test]
fn an_agent_whose_certificate_expires_while_it_is_held_can_enroll_after_the_release() {
    let (_origin, mut gateway, _) = stage();
    let (token, key) = (Token::mint(&gateway, "--ttl 5s"), new_key());
    let agent = token.enroll(&gateway, "agent", &key);
    gateway.run("backup backup").succeeds();
    restore_after(&mut gateway, lose_everything);
    wait_expired(&gateway, &agent.serial);
    gateway.run("recovery release").succeeds();
    token.ask_certificate(&gateway, "agent", &key).is_ok();
}

#[test]
fn a_mistake_is_undone_only_once_the_store_is_moved_aside() {
    let (_origin, mut gateway, _) = stage();
    let agent = gateway.issue("agent");
    run_all(&gateway, &["backup backup", "revoke --all"]);
    restore_after(&mut gateway, |_| {});
    assert_refused(&gateway, &agent, "revoked");
    restore_after(&mut gateway, |it| fs::rename(it.path(STORE), it.path("aside")).unwrap());
    gateway.run("recovery release").succeeds();
    assert_admitted(&gateway, &agent);
}
