//! Renewal, and the promise that it is no escape from a revocation.

use std::sync::mpsc;
use std::time::Duration;

use drawbridge_certs::{PrivateKey, Timestamp};
use rustix::process::Signal;
use serde_json::json;

use crate::enrollment::steps::{
    Token, identity, new_key, post_json, renew, rotation, stage, wait_expired,
};
use crate::kit::{Gateway, Identity, OutsideCa, get, stage_trusting, wait_for};

fn key_of(identity: &Identity) -> PrivateKey {
    PrivateKey::parse(identity.key.as_bytes()).unwrap()
}

#[test]
fn a_renewal_keeps_holder_scopes_and_lifetime_with_the_same_or_a_new_key() {
    let (origin, gateway) = stage("");
    let mut agent = gateway.issue_with("bot --sponsor bob --scope read --ttl 1h");
    for (id, key) in [("bot", key_of(&agent)), ("default::bot", new_key())] {
        let before = Timestamp::now();
        let next = renew(&gateway, id, &agent, &key);
        let issued = next.leaf().not_after() - Duration::from_hours(1);
        assert!(before <= issued && issued <= Timestamp::now() + Duration::from_secs(1));
        let old = gateway.json(&format!("show {}", agent.serial));
        assert_eq!((&old["state"], &old["successor"]), (&json!("superseded"), &json!(next.serial)));
        gateway.client(&agent).get("/x").is_ok();
        gateway.client(&next).get("/x").is_ok();
        let seen = origin.last();
        let named =
            ["agent", "sponsor", "scopes"].map(|name| seen.header(&format!("drawbridge-{name}")));
        assert_eq!(named, [Some("bot"), Some("bob"), Some("read")]);
        agent = next;
    }
}

#[test]
fn the_old_certificate_and_its_streams_end_after_the_grace() {
    let (_origin, gateway) = stage("renewal.grace = '2s'");
    let old = gateway.issue("bot");
    let stream = gateway.client(&old).connect().open(get("/sse"));
    let new = renew(&gateway, "bot", &old, &new_key());
    stream.is_cut();
    wait_expired(&gateway, &old.serial);
    gateway.client(&old).send(rotation("bot", &new_key())).is_refused("certificate_expired");
    gateway.client(&new).get("/x").is_ok();

    gateway.revoke(&old);
    gateway.client(&new).get("/x").is_refused("certificate_revoked");
}

#[test]
fn a_lost_reply_can_be_asked_for_again_but_not_for_another_key() {
    let (_origin, mut gateway) = stage("");
    let (old, key) = (gateway.issue("bot"), new_key());
    let lost = renew(&gateway, "bot", &old, &key);
    assert_eq!(gateway.stop(Signal::KILL).status, None);
    gateway.start_again();
    assert_eq!(renew(&gateway, "bot", &old, &key).chain, lost.chain);
    gateway.client(&old).send(rotation("bot", &new_key())).is_error(409, "already_renewed");
}

#[test]
fn only_an_admitted_bridge_certificate_renews_and_only_itself() {
    let outside = OutsideCa::new("outside");
    let (_origin, gateway) = stage_trusting(&outside.pem);
    let (agent, banned, key) = (gateway.issue("bot"), gateway.issue("banned"), new_key());
    let client = gateway.client(&agent);
    gateway.anonymous().send(rotation("bot", &key)).is_refused("certificate_required");
    gateway.client(&outside.issue("x")).send(rotation("x", &key)).is_refused("not_renewable");
    client.send(rotation("banned", &key)).is_refused("scope_denied");
    let garbled = post_json("/v1/registry/agents/bot/rotate-cert", json!({ "csr": "x" }));
    client.send(garbled).is_error(400, "invalid_csr");
    gateway.run(&format!("revoke --key {}", key_of(&banned).fingerprint())).succeeds();
    client.send(rotation("bot", &key_of(&banned))).is_refused("banned");
    gateway.run(&format!("suspend {}", agent.serial)).succeeds();
    client.send(rotation("bot", &key)).is_refused("certificate_suspended");
}

#[test]
fn no_renewal_outlasts_the_sponsors_authorisation() {
    let (_origin, gateway) = stage("renewal.max_authorisation_age = '3602s'");
    let (mut agent, key) = (gateway.issue_with("bot --sponsor bob --ttl 1h"), new_key());
    let end = Timestamp::now() + Duration::from_secs(3602);
    let refusal = wait_for("the authorisation is used up", || {
        std::thread::sleep(Duration::from_millis(200));
        let reply = gateway.client(&agent).send(rotation("bot", &key));
        if reply.status != 200 {
            return Some(reply);
        }
        agent = identity(&reply, &key);
        assert!(agent.leaf().not_after() <= end);
        None
    });
    refusal.is_refused("authorisation_expired");
    gateway.client(&agent).get("/x").is_ok();
}

/// Renews as fast as it can until it is refused, and reports each certificate that it gets.
fn keep_renewing(gateway: &Gateway, name: &str, mut agent: Identity, got: &mpsc::Sender<Identity>) {
    for _ in 0..500 {
        let key = new_key();
        let connection = gateway.client(&agent).try_connect().ok();
        let reply = connection.and_then(|mut open| open.try_send(rotation(name, &key)).ok());
        let Some(reply) = reply.filter(|reply| reply.status == 200) else { return };
        agent = identity(&reply, &key);
        got.send(agent.clone()).unwrap();
    }
}

#[test]
fn no_renewal_escapes_a_revocation_that_it_races() {
    let (origin, gateway) = stage("");
    for round in 0..30 {
        let (name, token) = (format!("bot-{round}"), Token::mint(&gateway, ""));
        let first = token.enroll(&gateway, &name, &new_key());
        let select = match round % 3 {
            0 => json!({ "serials": { "serials": [first.serial] } }),
            1 => json!({ "token": { "id": token.id } }),
            _ => json!({ "key": key_of(&first).fingerprint() }),
        };
        let (got, renewed) = mpsc::channel();
        let mut line = vec![first.clone()];
        std::thread::scope(|scope| {
            // Two, so that the same certificate is also renewed twice at once.
            for _ in 0..2 {
                scope.spawn(|| keep_renewing(&gateway, &name, first.clone(), &got));
            }
            line.extend(
                (0..round % 4).map(|_| renewed.recv_timeout(crate::kit::PATIENCE).unwrap()),
            );
            std::thread::sleep(Duration::from_micros(round * 300));
            gateway.admin("POST", "/v1/revoke", &json!({ "select": select }).to_string()).is_ok();
        });
        for agent in line.into_iter().chain(renewed.try_iter()) {
            gateway.client(&agent).get("/x").is_refused("certificate_revoked");
        }
    }
    let listed = gateway.json("list");
    let records = listed.as_array().unwrap().iter();
    let renewed: Vec<_> = records
        .filter(|record| record["agent"].as_str().is_some_and(|name| name.starts_with("bot-")))
        .collect();
    assert!(renewed.len() > 60, "{listed}");
    assert!(renewed.iter().all(|record| record["state"] == "revoked"), "{listed}");
    assert!(origin.requests().is_empty());
}
