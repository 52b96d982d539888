//! The dialect of the early .NET SDK, which is understood only when asked for.

use drawbridge_certs::jose::base64url;
use serde_json::json;

use crate::aauth::signer::{Key, Request};
use crate::aauth::steps::{
    Agent, application, assert_fault, id_of, mint, opened, refresh, stage, text,
};
use crate::kit::{Gateway, Reply, column};

fn unsigned_application(gateway: &Gateway, key: &Key) -> Request {
    Request::post(gateway, "/enrol", &json!({ "agent_id": id_of("bot"), "jwk": key.bare_jwk() }))
}

fn hwk(key: &Key, stated: &Key) -> String {
    let jwk = base64url(key.bare_jwk().to_string().as_bytes());
    format!(r#"hwk;jkt="{}";jwk="{jwk}""#, stated.thumbprint())
}

/// `signer` claims to be `durable`, and names `next`.
fn naming(signer: &Key, durable: &Key, next: &Key, issuer: &str) -> String {
    let header = json!({ "alg": "EdDSA", "typ": "naming+jwt", "kid": durable.thumbprint() });
    let claims = json!({ "iss": issuer, "cnf": { "jwk": next.bare_jwk() } });
    format!(r#"jkt-jwt;jkt="{}";jwt="{}""#, next.thumbprint(), signer.vouch(next, &header, &claims))
}

fn jwks_uri(key: &Key) -> String {
    format!(
        r#"jwks_uri;uri="https://gateway.test/agents/bot/jwks.json";kid="{}""#,
        key.thumbprint()
    )
}

fn ask(gateway: &Gateway, key: &Key, member: &str) -> Reply {
    refresh(gateway).without("content-digest").signed(key, member).send(gateway)
}

#[test]
fn it_enrolls_refreshes_and_calls_when_it_is_on() {
    let ((_origin, gateway), key, next) = (stage("legacy = true"), Key::new(), Key::new());
    let bearer = format!("Bearer {}", mint(&gateway, ""));
    let reply =
        unsigned_application(&gateway, &key).header("authorization", &bearer).send(&gateway);
    let agent = Agent::of(&reply, key);
    assert_eq!(opened(&agent.token).0["alg"], "EdDSA");
    agent.call(&gateway, "ping").is_ok();

    let (key, provider) = (&agent.key, "https://gateway.test");
    ask(&gateway, key, &hwk(key, key)).is_ok();
    assert_fault(&ask(&gateway, &next, &hwk(&next, key)), "invalid_key");
    assert_fault(&ask(&gateway, &next, &naming(&next, key, &next, provider)), "invalid_jwt");
    assert_fault(&ask(&gateway, &next, &naming(key, key, &next, "https://a.test")), "invalid_jwt");
    for (signer, member) in [(key, jwks_uri(key)), (&next, naming(key, key, &next, provider))] {
        Request::get(&gateway, "/api").signed(signer, &member).send(&gateway).is_ok();
    }
    let reply = ask(&gateway, &next, &naming(key, key, &next, provider));
    Agent::of(&reply, next).get(&gateway, "/api").is_ok();
    // The current dialect goes on working beside it.
    assert_eq!(opened(&Agent::enroll(&gateway, "modern").token).0["alg"], "Ed25519");
}

#[test]
fn an_unsigned_application_still_needs_admission() {
    let ((_origin, gateway), key) = (stage("legacy = true"), Key::new());
    let request = unsigned_application(&gateway, &key);
    let id = text(&request.send(&gateway).is_refused("enrollment_pending").json()["enrollment_id"]);
    gateway.run("enrollments list").succeeds().prints("unsigned");
    gateway.run(&format!("enrollments approve {id} --agent bot")).succeeds();
    Agent::of(&request.send(&gateway), key).get(&gateway, "/api").is_ok();
}

#[test]
fn it_is_refused_by_default() {
    let ((_origin, gateway), next) = (stage(""), Key::new());
    let Agent { key, .. } = Agent::enroll(&gateway, "bot");
    assert_fault(&unsigned_application(&gateway, &next).send(&gateway), "invalid_signature");
    for (member, code) in [
        (hwk(&key, &key), "invalid_key"),
        (key.hwk().replace(r#";alg="Ed25519""#, ""), "unsupported_algorithm"),
        (key.hwk().replace(r#"alg="Ed25519""#, r#"alg="EdDSA""#), "unsupported_algorithm"),
        (key.hwk().replace(r#"alg="Ed25519""#, r#"alg="ES256""#), "invalid_key"),
        (naming(&key, &key, &key, "https://gateway.test"), "unsupported_algorithm"),
        (jwks_uri(&key), "invalid_key"),
    ] {
        assert_fault(&ask(&gateway, &key, &member), code);
    }
    assert!(ask(&gateway, &key, &hwk(&key, &key)).json()["detail"].to_string().contains("legacy"));
}

#[test]
fn a_strangers_unsigned_application_gives_way_to_the_holders() {
    let ((_origin, gateway), key) = (stage("legacy = true"), Key::new());
    let unsigned = unsigned_application(&gateway, &key);
    for request in [&unsigned, &application(&gateway, "mine", &key), &unsigned] {
        request.send(&gateway).is_refused("enrollment_pending");
    }
    assert_eq!(column(&gateway.json("enrollments list"), "agent_name"), ["mine"]);
}
