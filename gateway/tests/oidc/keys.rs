//! An issuer's keys: rotation, the cache, outages, and where they may come from.

use std::time::Instant;

use serde_json::json;

use crate::kit::{Gateway, Home, OutsideCa, assert_contains, wait_until};
use crate::oidc::issuer::{Answer, DISCOVERY, Issuer, KEYS, Key};
use crate::oidc::steps::{config, exchange, key_and_csr, offer, stage};

#[track_caller]
fn assert_unavailable(gateway: &Gateway, token: &str, cause: &str) {
    assert_contains(&exchange(gateway, token).is_error(503, "provider_unavailable").text(), cause);
}

#[test]
fn a_new_key_is_fetched_and_the_withdrawn_one_forgotten() {
    let (issuer, gateway) = stage();
    exchange(&gateway, &issuer.token()).is_ok();
    exchange(&gateway, &issuer.token()).is_ok();
    assert_eq!(issuer.requests(KEYS).len(), 1);

    let next = Key::rsa();
    issuer.publish(&[&next]);
    exchange(&gateway, &next.sign(&issuer.claims(&json!({})))).is_ok();
    exchange(&gateway, &issuer.token()).is_refused("id_token_unknown_key");
}

#[test]
fn unknown_keys_cause_few_fetches_and_hold_up_no_good_token() {
    let (issuer, gateway) = stage();
    let (began, csr, mut connection) =
        (Instant::now(), key_and_csr().1, gateway.anonymous().connect());
    let mut limited = false;
    while !limited {
        assert!(began.elapsed() < crate::kit::PATIENCE, "bad tokens are not limited");
        let reply = connection.send(offer(&Key::p256().sign(&issuer.claims(&json!({}))), &csr));
        limited = reply.status == 429;
        if !limited {
            reply.is_refused("id_token_unknown_key");
        }
    }
    let allowed = 3 + usize::try_from(began.elapsed().as_secs() / 5).unwrap();
    assert!((1..=allowed).contains(&issuer.requests(KEYS).len()));
    exchange(&gateway, &issuer.token()).is_ok();
}

#[test]
fn a_fetch_outlives_a_caller_who_hangs_up() {
    let (issuer, gateway) = stage();
    let stalled = issuer.stall();
    let mut caller = gateway.anonymous().raw();
    let body = json!({ "id_token": issuer.token(), "csr": "" }).to_string();
    caller.send(format!(
        "POST /v1/oidc/exchange HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    ));
    wait_until("the issuer is asked", || !issuer.requests(DISCOVERY).is_empty());
    drop(caller);
    gateway.logged("/v1/oidc");
    drop(stalled);
    wait_until("the fetch goes on", || !issuer.requests(KEYS).is_empty());
}

#[test]
fn cached_keys_outlast_an_outage_and_a_reload() {
    let (issuer, mut gateway) = stage();
    exchange(&gateway, &issuer.token()).is_ok();
    issuer.go_down();
    assert_unavailable(&gateway, &Key::p256().sign(&issuer.claims(&json!({}))), "discovery");
    exchange(&gateway, &issuer.token()).is_ok();
    gateway.reload(&(config(&issuer) + "ttl = '5m'")).succeeds();
    exchange(&gateway, &issuer.token()).is_ok();

    gateway.restart();
    assert_unavailable(&gateway, &issuer.token(), "discovery");
}

#[test]
fn an_issuer_that_never_answers_is_given_up() {
    let (issuer, gateway) = stage();
    let (stalled, token) = (issuer.stall(), issuer.token());
    assert_unavailable(&gateway, &token, "did not answer");
    drop(stalled);
    exchange(&gateway, &token).is_ok();
}

#[test]
fn a_private_ca_must_be_named_and_its_file_is_watched() {
    let (ca, home) = (OutsideCa::new("private"), Home::new());
    let issuer = Issuer::with(Key::p256(), Some(&ca.server()));
    home.write("issuer-ca.pem", OutsideCa::new("other").pem);
    let gateway = Gateway::start_in(home, &config(&issuer));
    assert_unavailable(&gateway, &issuer.token(), "certificate");
    gateway.reload(&(config(&issuer) + "ca_file = 'issuer-ca.pem'")).succeeds();
    assert_unavailable(&gateway, &issuer.token(), "certificate");
    gateway.write("issuer-ca.pem", &ca.pem);
    wait_until("the new CA is in use", || exchange(&gateway, &issuer.token()).status == 200);
}

#[test]
fn an_https_issuer_cannot_point_at_a_plain_port() {
    let (ca, home, plain) =
        (OutsideCa::new("private"), Home::new(), Issuer::with(Key::p256(), None));
    let issuer = Issuer::with(Key::p256(), Some(&ca.server()));
    issuer.describe(&json!({ "jwks_uri": format!("{}{KEYS}", plain.url) }));
    home.write("issuer-ca.pem", &ca.pem);
    let gateway = Gateway::start_in(home, &(config(&issuer) + "ca_file = 'issuer-ca.pem'"));
    assert_unavailable(&gateway, &issuer.token(), "not https");
    assert!(plain.requests(KEYS).is_empty());
}

#[test]
fn redirects_are_not_followed() {
    let ((issuer, gateway), elsewhere) = (stage(), Issuer::with(Key::p256(), None));
    elsewhere.publish(&[&issuer.key]);
    for path in [KEYS, DISCOVERY] {
        issuer.answer(path, Answer::Redirect(format!("{}{path}", elsewhere.url)));
        assert_unavailable(&gateway, &issuer.token(), "307");
        assert!(elsewhere.requests(path).is_empty());
    }
}

#[test]
fn unfit_documents_are_refused() {
    let (issuer, gateway) = stage();
    issuer.answer(
        KEYS,
        Answer::Json(json!({ "keys": [issuer.key.jwk()], "padding": "x".repeat(2 << 20) })),
    );
    assert_unavailable(&gateway, &issuer.token(), "larger than 1 MiB");
    issuer.answer(KEYS, Answer::Json(json!("keys")));
    assert_unavailable(&gateway, &issuer.token(), "not the JSON");
    issuer.describe(&json!({ "issuer": format!("{}/", issuer.url) }));
    assert_unavailable(&gateway, &issuer.token(), "another issuer");
}

#[test]
fn only_keys_for_signing_count() {
    let ((issuer, gateway), for_encryption) = (stage(), Key::p256());
    let mut unfit = for_encryption.jwk();
    unfit["use"] = json!("enc");
    issuer.answer(
        KEYS,
        Answer::Json(json!({ "keys": [{ "kty": "oct", "k": "AA" }, unfit, issuer.key.jwk()] })),
    );
    let claims = issuer.claims(&json!({}));
    exchange(&gateway, &for_encryption.sign(&claims)).is_refused("id_token_unknown_key");
    exchange(&gateway, &issuer.key.sign_under(&json!({ "kid": null }), &claims)).is_ok();
}
