//! Renewal after expiry, and all that must stop it.

use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};

use super::steps::{Laptop, config, key_of, scopes, sleep, stage, wake, waking};
use crate::enrollment::steps::{Asked, Token, identity, new_key, renew, rotation};
use crate::kit::{Gateway, Identity, assert_contains, wait_until};

const BRIEF: &str = "--ttl 2s --offline 1h";
/// For a certificate that has to be used before it expires, on a loaded machine too.
const LONGER: &str = "--ttl 5s --offline 1h";

fn issue(gateway: &Gateway, name: &str, flags: &str) -> Identity {
    gateway.issue_with(&format!("{name} --sponsor for-{name} {flags}"))
}

#[test]
fn the_window_is_a_week_for_people_and_none_for_machines() {
    let (_origin, gateway) = stage("");
    let token = |flags| Token::mint(&gateway, flags);
    for (agent, window) in [
        (Laptop::joined(&gateway, "kim").identity(), json!("7days")),
        (Laptop::joined(&gateway, "lee --offline none").identity(), json!(null)),
        (Asked::new(&gateway).approve(&gateway, "a"), json!("7days")),
        (Asked::new(&gateway).approve(&gateway, "b --offline 2h"), json!("2h")),
        (gateway.issue("c"), json!(null)),
        (token("").enroll(&gateway, "d", &new_key()), json!(null)),
        (token("--offline 3h").enroll(&gateway, "e", &new_key()), json!("3h")),
    ] {
        let renewed = renew(&gateway, &agent.leaf().common_name().unwrap(), &agent, &new_key());
        assert_eq!(
            gateway.json(&format!("show {}", renewed.serial))["attributes"]["offline"],
            window
        );
    }
}

#[test]
fn an_agent_carries_on_after_sleep_a_restart_and_a_purge_but_its_old_certificate_does_not() {
    let (origin, mut gateway) = stage("retention = '1s'\nroles.dev = ['read', 'write']");
    let laptop = Laptop::joined(&gateway, "kim --role dev --ttl 5s");
    let (old, lapsed) = (laptop.identity(), gateway.issue_with("other --sponsor bob --ttl 5s"));
    sleep(&gateway, [&old]);
    wait_until("a purge", || gateway.run(&format!("show {}", lapsed.serial)).status == Some(1));
    gateway.configure(&config(&origin, "roles.dev = ['read', 'db']"));
    gateway.restart();

    laptop.run(&format!("renew --url https://localhost:{}", gateway.address.port())).succeeds();
    let new = laptop.identity();
    gateway.client(&new).get("/x").is_ok();
    assert_eq!(scopes(&gateway, &new), json!(["db", "read"]));
    assert_ne!(old.key, new.key);
    gateway.client(&old).get("/x").is_refused("certificate_expired");
    gateway.client(&old).send(rotation("kim", &new_key())).is_refused("certificate_expired");
    wait_until("the log names the agent that renewed", || {
        let is_renewal = |line: &Value| line["method"] == "POST" && line["status"] == 200;
        gateway.access_log().iter().any(|line| is_renewal(line) && line["serial"] == *old.serial)
    });
}

#[test]
fn it_takes_the_key_the_newest_certificate_and_an_open_window() {
    let (_origin, gateway) = stage("renewal.grace = '1s'");
    let first = issue(&gateway, "renewed", LONGER);
    let second = renew(&gateway, "renewed", &first, &new_key());
    let (none, short) =
        (issue(&gateway, "none", "--ttl 2s"), issue(&gateway, "short", "--ttl 2s --offline 1s"));
    let (replaced, live) =
        (issue(&gateway, "replaced", BRIEF), issue(&gateway, "live", "--offline 1h"));
    sleep(&gateway, [&first, &second, &none, &short, &replaced]);
    issue(&gateway, "replaced", "");

    let send = |call| gateway.anonymous().send(call);
    let copied = Identity { key: new_key().to_pem(), ..second.clone() };
    send(waking("renewed", &copied, &new_key())).is_error(400, "invalid_signature");
    send(waking("none", &second, &new_key())).is_refused("scope_denied");
    wake(&gateway, &first).is_error(409, "already_renewed");
    wake(&gateway, &live).is_error(409, "not_expired");
    for (name, agent) in [("none", none), ("short", short), ("replaced", replaced)] {
        let advice = format!("drawbridge invite for-{name} --name {name}");
        assert_contains(&wake(&gateway, &agent).is_refused("certificate_expired").text(), &advice);
    }
    let (_other_origin, other) = stage("");
    wake(&other, &second).is_refused("certificate_expired");
    wake(&gateway, &second).is_ok();
    wake(&gateway, &second).is_error(409, "already_renewed");
}

#[test]
fn a_reply_that_was_lost_as_the_machine_fell_asleep_is_made_good() {
    let (_origin, mut gateway) = stage("");
    let (old, key) = (issue(&gateway, "bot", LONGER), new_key());
    let lost = renew(&gateway, "bot", &old, &key);
    sleep(&gateway, [&old, &lost]);
    let woken = identity(&gateway.anonymous().send(waking("bot", &old, &key)), &key);
    assert_ne!(woken.serial, lost.serial);
    assert_eq!(gateway.stop(Signal::KILL).status, None);
    gateway.start_again();
    assert_eq!(
        identity(&gateway.anonymous().send(waking("bot", &old, &key)), &key).chain,
        woken.chain
    );
}

#[test]
fn every_kind_of_revocation_reaches_a_sleeping_agent() {
    let (_origin, gateway) = stage("");
    let first = issue(&gateway, "line", LONGER);
    let line = renew(&gateway, "line", &first, &new_key());
    let [serial, agent, sponsor, key, last] =
        ["serial", "agent", "sponsor", "key", "last"].map(|name| issue(&gateway, name, BRIEF));
    let (token, spared) = (Token::mint(&gateway, BRIEF), Token::mint(&gateway, BRIEF));
    let enrolled = token.enroll(&gateway, "enrolled", &new_key());
    let kept = spared.enroll(&gateway, "kept", &new_key());
    sleep(&gateway, [&line, &serial, &agent, &sponsor, &key, &last, &enrolled, &kept]);

    gateway.run(&format!("revoke --token {} --keep-agents", spared.id)).succeeds();
    wake(&gateway, &kept).is_ok();
    for (sleeper, selection) in [
        (&serial, serial.serial.clone()),
        (&line, first.serial.clone()),
        (&agent, "--agent AGENT --no-ban".to_owned()),
        (&sponsor, "--sponsor for-sponsor --no-ban".to_owned()),
        (&key, format!("--key {} --no-ban", key_of(&key).fingerprint())),
        (&enrolled, format!("--token {}", token.id)),
        (&last, "--all".to_owned()),
    ] {
        assert_eq!(gateway.state(&sleeper.serial), "expired", "{selection}");
        gateway.run(&format!("revoke {selection}")).succeeds();
        wake(&gateway, sleeper).is_refused("certificate_revoked");
    }
}

#[test]
fn a_suspension_holds_through_the_night_and_narrowed_scopes_stay_narrow() {
    let (_origin, gateway) = stage("");
    let flags = format!("{BRIEF} --scope read --scope write");
    let token = Token::mint(&gateway, &flags);
    let enrolled = token.enroll(&gateway, "enrolled", &new_key());
    let [before, serial, named] =
        ["before", "serial", "named"].map(|it| issue(&gateway, it, &flags));
    gateway.run("suspend --agent before").succeeds();
    sleep(&gateway, [&enrolled, &before, &serial, &named]);
    for (sleeper, selection) in [
        (&before, "--agent before"),
        (&serial, serial.serial.as_str()),
        (&named, "--agent named"),
        (&enrolled, token.id.as_str()),
    ] {
        if selection != "--agent before" {
            gateway.run(&format!("suspend {selection}")).succeeds();
        }
        gateway.run(&format!("set-scopes {selection} --scope read")).succeeds();
        wake(&gateway, sleeper).is_refused("certificate_suspended");
        gateway.run(&format!("resume {selection}")).succeeds();
        assert_eq!(wake(&gateway, sleeper).is_ok().json()["scopes"], json!(["read"]));
    }
}

#[test]
fn a_banned_key_a_revoked_authority_and_an_old_authorisation_stop_it() {
    let (_origin, gateway) = stage("");
    let (agent, banned) = (issue(&gateway, "bot", BRIEF), new_key());
    sleep(&gateway, [&agent]);
    gateway.run(&format!("revoke --key {} --even-if-unknown", banned.fingerprint())).succeeds();
    gateway.anonymous().send(waking("bot", &agent, &banned)).is_refused("banned");
    let old = gateway.json("ca list")["authorities"][0]["id"].take();
    gateway.run("ca rotate").succeeds();
    let moved = issue(&gateway, "moved", BRIEF);
    gateway.run(&format!("ca revoke {}", old.as_str().unwrap())).succeeds();
    wake(&gateway, &agent).is_refused("certificate_revoked");
    sleep(&gateway, [&moved]);
    wake(&gateway, &moved).is_ok();

    let (_origin, gateway) = stage("renewal.max_authorisation_age = '2s'");
    let agent = issue(&gateway, "bot", "--ttl 3s --offline 1h");
    sleep(&gateway, [&agent]);
    assert_contains(&wake(&gateway, &agent).is_refused("authorisation_expired").text(), "invite");
}

#[test]
fn a_restore_does_not_hand_the_window_back_to_an_older_key() {
    for knows_all in [true, false] {
        let (_origin, mut gateway) = stage("");
        let [woken, revoked, idle] =
            ["woken", "revoked", "idle"].map(|it| issue(&gateway, it, BRIEF));
        sleep(&gateway, [&woken, &revoked, &idle]);
        gateway.run("backup backup.tar").succeeds();
        wake(&gateway, &woken).is_ok();
        gateway.revoke(&revoked);
        gateway.write("audit.json", gateway.run("audit --json").stdout);
        gateway.stop(Signal::TERM).succeeds();
        if !knows_all {
            std::fs::remove_dir_all(gateway.path("data")).unwrap();
        }
        gateway.run("restore backup.tar").succeeds();
        gateway.start_again();
        if !knows_all {
            wake(&gateway, &idle).is_error(503, "recovering");
            gateway.run("recovery replay audit.json").succeeds();
            gateway.run("recovery release").succeeds();
        }
        assert_ne!(wake(&gateway, &woken).status, 200);
        wake(&gateway, &revoked).is_refused("certificate_revoked");
        wake(&gateway, &idle).is_ok();
    }
}

#[test]
fn no_renewal_after_expiry_escapes_a_revocation_that_it_races() {
    let (origin, gateway) = stage("");
    let rounds: Vec<_> = (0..30_u64)
        .map(|round| {
            let token = Token::mint(&gateway, BRIEF);
            (round, token.enroll(&gateway, &format!("bot-{round}"), &new_key()), token)
        })
        .collect();
    sleep(&gateway, rounds.iter().map(|(_, agent, _)| agent));
    let mut won = 0;
    for (round, agent, token) in &rounds {
        let select = match round % 5 {
            0 => json!({ "serials": { "serials": [agent.serial] } }),
            1 => json!({ "token": { "id": token.id } }),
            2 => json!({ "key": key_of(agent).fingerprint() }),
            _ => json!({ "agent": format!("bot-{round}") }),
        };
        let revoke = json!({ "select": select, "ban": "no_ban" }).to_string();
        let granted = std::thread::scope(|scope| {
            // Two, so that the same certificate is also renewed twice at once.
            let racers = [(); 2].map(|()| scope.spawn(|| wake(&gateway, agent).status));
            std::thread::sleep(Duration::from_micros(round * round * 60));
            // One round for each kind is sure to have a successor to catch.
            wait_until("both have an answer", || {
                *round < 25 || racers.iter().all(std::thread::ScopedJoinHandle::is_finished)
            });
            gateway.admin("POST", "/v1/revoke", &revoke).is_ok();
            racers
                .map(|racer| racer.join().unwrap())
                .iter()
                .filter(|status| **status == 200)
                .count()
        });
        assert!(granted <= 1, "two keys were certified");
        won += granted;
        let listed = gateway.json(&format!("list --agent bot-{round}"));
        let records = listed.as_array().unwrap();
        assert_eq!(records.len(), 1 + granted, "{listed}");
        let newest = records.iter().find(|it| granted == 0 || it["serial"] != *agent.serial);
        assert_eq!(newest.unwrap()["state"], "revoked", "{listed}");
        assert_ne!(wake(&gateway, agent).status, 200);
    }
    assert!(won >= 5);
    assert!(origin.requests().is_empty());
}
