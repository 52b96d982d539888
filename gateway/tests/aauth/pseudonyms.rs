//! Keys that nobody vouches for.

use serde_json::json;

use crate::aauth::signer::{Key, Request};
use crate::aauth::steps::{Agent, assert_fault, stage};
use crate::kit::{Gateway, Reply};

fn visit(gateway: &Gateway, key: &Key, path: &str) -> Reply {
    Request::get(gateway, path).signed(key, &key.hwk()).send(gateway)
}

#[test]
fn a_bare_key_is_admitted_only_where_a_route_says_so_and_has_no_scopes() {
    let ((origin, gateway), key, named) = (stage(""), Key::new(), Key::new());
    assert_fault(&visit(&gateway, &key, "/api"), "unsupported_scheme");
    assert_eq!(gateway.json("list"), json!([]));
    let name = format!("urn:jkt:sha-256:{}", key.thumbprint());
    for (signer, member) in [(&key, key.hwk()), (&named, key.naming(&named, &json!({})))] {
        Request::get(&gateway, "/open").signed(signer, &member).send(&gateway).is_ok();
        let seen = origin.last();
        let told =
            ["agent", "sponsor", "scopes"].map(|it| seen.header(&format!("drawbridge-{it}")));
        assert_eq!(told, [Some(&*name), Some("pseudonymous"), Some("")]);
    }
    let elsewhere = Request::get(&gateway, "/api").signed(&named, &key.naming(&named, &json!({})));
    assert_fault(&elsewhere.send(&gateway), "unknown_key");
}

#[test]
fn pseudonyms_are_bounded_and_revocable() {
    let (origin, gateway) = stage("max_pseudonyms = 2");
    let [first, second, third] = [(); 3].map(|()| Key::new());
    let forged = Request::get(&gateway, "/open").signed(&first, &third.hwk());
    assert_fault(&forged.send(&gateway), "invalid_signature");
    let request = Request::get(&gateway, "/open/sse").signed(&first, &first.hwk());
    let stream = gateway.anonymous().connect().open(request.call());
    let serial = origin.last().header("drawbridge-serial").unwrap().to_owned();
    visit(&gateway, &second, "/open").is_ok();
    visit(&gateway, &third, "/open").is_error(429, "rate_limited");
    gateway.run(&format!("revoke {serial}")).succeeds();
    stream.is_cut();
    visit(&gateway, &first, "/open").is_refused("certificate_revoked");
    gateway.run("revoke --sponsor pseudonymous").succeeds();
    visit(&gateway, &third, "/open").is_refused("banned");
}

#[test]
fn an_enrolled_key_without_its_token_gains_nothing() {
    let (origin, gateway) = stage("");
    let agent = Agent::enroll(&gateway, "bot");
    visit(&gateway, &agent.key, "/open").is_ok();
    assert_eq!(origin.last().header("drawbridge-scopes"), Some(""));
    gateway.run(&format!("revoke {}", agent.serial)).succeeds();
    visit(&gateway, &agent.key, "/open").is_refused("certificate_revoked");
}
