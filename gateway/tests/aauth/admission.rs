//! Who may enroll a key, and under which name.

use serde_json::json;

use crate::aauth::signer::{Key, Request};
use crate::aauth::steps::{Agent, application, assert_fault, id_of, mint, redeem, stage, text};
use crate::kit::{Gateway, Reply, column, post, wait_until};

#[track_caller]
fn queue(gateway: &Gateway, name: &str, key: &Key) -> String {
    let reply = application(gateway, name, key).send(gateway);
    assert!(reply.header("retry-after").is_some());
    text(&reply.is_refused("enrollment_pending").json()["enrollment_id"])
}

#[test]
fn a_token_supplies_sponsor_scopes_and_quota() {
    let (origin, gateway) = stage("");
    let secret = mint(&gateway, "--scope create --max-uses 1 --max-agents 1");
    let agent = Agent::redeem(&gateway, &secret, "bot");
    agent.call(&gateway, "create").is_ok();
    let seen = origin.last();
    let told = ["agent", "sponsor", "scopes", "serial"];
    let told = told.map(|name| seen.header(&format!("drawbridge-{name}")).unwrap());
    assert_eq!(told, ["bot", "alice", "create", &agent.serial]);
    agent.call(&gateway, "create").is_refused("enrollment_token_exhausted");
    redeem(&gateway, &secret, "second", &Key::new()).is_error(409, "enrollment_token_exhausted");
    // A repeat, as after a lost reply, costs nothing and changes nothing.
    assert_eq!(redeem(&gateway, &secret, "bot", &agent.key).is_ok().json()["serial"], agent.serial);
    assert_eq!(gateway.json(&format!("show {}", agent.serial))["kind"], "aauth");
    redeem(&gateway, "pk_enroll_00_00", "x", &Key::new()).is_error(401, "invalid_enrollment_token");
    assert_eq!(gateway.json("enrollments list"), json!([]));
}

#[test]
fn a_name_cannot_be_taken_over_by_another_key() {
    let (_origin, gateway) = stage("");
    let (secret, other) = (mint(&gateway, ""), mint(&gateway, ""));
    let (agent, thief) = (Agent::redeem(&gateway, &secret, "bot"), Key::new());
    let handover = mint(&gateway, "--for-agent bot");
    for (secret, name) in [(&secret, "bot"), (&other, "bot"), (&other, "BOT"), (&handover, "bot")] {
        redeem(&gateway, secret, name, &thief).is_error(409, "agent_key_mismatch");
    }
    let id = queue(&gateway, "bot", &thief);
    gateway.run(&format!("enrollments approve {id} --agent bot")).fails("bound to another key");
    gateway.issue("certified");
    redeem(&gateway, &other, "certified", &thief).is_error(409, "agent_handle_taken");
    redeem(&gateway, &other, "renamed", &agent.key).is_error(409, "key_already_enrolled");
    let bearer_key = json!({ "enrollment_token": secret, "agent_handle": "bot" }).to_string();
    gateway.anonymous().send(post("/v1/enroll", bearer_key)).is_error(409, "agent_key_mismatch");

    // Only an operator hands a name on, and only once its key is out.
    gateway.run(&format!("revoke {}", agent.serial)).succeeds();
    redeem(&gateway, &other, "bot", &thief).is_error(409, "agent_key_mismatch");
    redeem(&gateway, &handover, "bot", &agent.key).is_refused("certificate_revoked");
    redeem(&gateway, &handover, "bot", &thief).is_ok();
}

#[test]
fn the_request_must_be_signed_whole_by_the_key_that_it_enrolls() {
    let ((_origin, gateway), key, other) = (stage(""), Key::new(), Key::new());
    let bearer = format!("Bearer {}", mint(&gateway, ""));
    let asking = |body| Request::post(&gateway, "/enrol", &body).header("authorization", &bearer);
    let send = |request: Request| -> Reply { request.signed(&key, &key.hwk()).send(&gateway) };
    let good = asking(json!({ "agent_id": null, "jwk": key.jwk() }));
    assert_fault(&good.send(&gateway), "invalid_signature");
    assert_fault(&send(good.clone().without("content-digest")), "invalid_input");
    assert_fault(&send(Request { body: "{}".into(), ..good.clone() }), "invalid_signature");
    send(asking(json!({ "jwk": other.jwk() }))).is_refused("key_mismatch");
    for (field, value) in [
        ("agent_id", "aauth:bot@elsewhere.test"),
        ("agent_id", &id_of("a+b")),
        ("agent_id", &id_of(&"a".repeat(65))),
        ("ps", "https://ps.example/path"),
        ("reason", &"a".repeat(1001)),
    ] {
        send(asking(json!({ field: value, "jwk": key.jwk() }))).is_error(422, "validation_failed");
    }
    assert!(text(&send(good).is_ok().json()["agent_id"]).starts_with("aauth:agent-"));
}

#[test]
fn a_certificate_vouches_for_a_key_under_its_own_name_and_takes_it_down() {
    let ((origin, gateway), key) = (stage(""), Key::new());
    let identity = gateway.issue_with("bot --sponsor bob --scope create");
    let ask =
        |name, key: &Key| gateway.client(&identity).send(application(&gateway, name, key).call());
    ask("other", &key).is_refused("scope_denied");
    let agent = Agent::of(&ask("bot", &key), key);
    ask("bot", &Key::new()).is_error(409, "agent_key_mismatch");
    agent.call(&gateway, "create").is_ok();
    assert_eq!(origin.last().header("drawbridge-sponsor"), Some("bob"));
    gateway.run(&format!("set-scopes {} --none", identity.serial)).succeeds();
    agent.call(&gateway, "create").is_refused("scope_denied");
    gateway.revoke(&identity);
    assert_fault(&agent.get(&gateway, "/api"), "revoked_jwt");
    ask("bot", &Key::new()).is_refused("certificate_revoked");
}

#[test]
fn an_unknown_key_waits_once_for_an_operator() {
    let ((_origin, gateway), key, unwanted) =
        (stage("[approval]\nmax_pending = 2"), Key::new(), Key::new());
    let id = queue(&gateway, "wish", &key);
    assert_eq!(queue(&gateway, "wish", &key), id);
    assert_eq!(
        column(&gateway.json("enrollments list"), "key_sha256"),
        [key.0.fingerprint().to_string()]
    );
    gateway.run("enrollments list").succeeds().prints(&key.thumbprint());
    let rejected = queue(&gateway, "unwanted", &unwanted);
    application(&gateway, "third", &Key::new()).send(&gateway).is_error(429, "rate_limited");

    gateway.run(&format!("enrollments reject {rejected} --reason stranger")).succeeds();
    let reply = application(&gateway, "unwanted", &unwanted).send(&gateway);
    assert_eq!(reply.is_refused("enrollment_rejected").json()["detail"], "stranger");
    let approval = format!("enrollments approve {id} --agent chosen --scope create");
    gateway.run(&approval).succeeds().prints("AAuth enrollment");
    let reply = application(&gateway, "wish", &key).send(&gateway);
    assert_eq!(reply.json()["agent_id"], id_of("chosen"));
    Agent::of(&reply, key).call(&gateway, "create").is_ok();
}

#[test]
fn without_approval_a_stranger_is_told_what_to_bring() {
    let (_origin, gateway) = stage("[approval]\nenabled = false");
    application(&gateway, "bot", &Key::new()).send(&gateway).is_refused("admission_required");
}

#[test]
fn an_enrollment_ends_with_its_authorisation_and_the_key_can_come_back() {
    let ((_origin, gateway), key) = (stage(""), Key::new());
    let id = queue(&gateway, "bot", &key);
    let first = gateway.json(&format!("enrollments approve {id} --agent bot --ttl 1s"));
    wait_until("the enrollment expires", || gateway.state(&text(&first["serial"])) == "expired");
    let lapsed = Agent { key, token: String::new(), serial: text(&first["serial"]) };
    lapsed.refresh(&gateway).is_refused("certificate_expired");
    assert_eq!(queue(&gateway, "bot", &lapsed.key), id);
    let again = Agent::of(&redeem(&gateway, &mint(&gateway, ""), "bot", &lapsed.key), lapsed.key);
    assert_ne!(again.serial, lapsed.serial);
    again.refresh(&gateway).is_ok();
}

#[test]
fn a_renewed_certificate_vouches_for_nothing_in_its_grace() {
    let (_origin, gateway) = stage("");
    let old = gateway.issue("bot");
    let url = format!("https://localhost:{}", gateway.address.port());
    gateway.run(&format!("renew --identity identity-0 --url {url}")).succeeds();
    let request = application(&gateway, "bot", &Key::new());
    gateway.client(&old).send(request.call()).is_error(409, "already_renewed");
}
