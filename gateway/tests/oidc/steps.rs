//! The steps that the tests share.

use drawbridge_certs::{Csr, KeyType, PrivateKey};
use serde_json::json;

use crate::kit::{Call, Gateway, Identity, Origin, Reply, post, route};
use crate::oidc::issuer::{AUDIENCE, Issuer};

pub(crate) const EXCHANGE: &str = "/v1/oidc/exchange";
pub(crate) const MAIN_OF_APP: &str = "repository_id = '74', ref = 'refs/heads/main'";

/// For tests in which no request goes to an origin.
pub(crate) fn unused_route() -> String {
    route("/", "unix:unused.sock")
}

/// Lines that follow it belong to it.
pub(crate) fn rule(issuer: &str, require: &str) -> String {
    format!(
        "[[oidc.workload]]\nissuer = '{issuer}'\naudience = '{AUDIENCE}'\nrequire = {{ {require} }}\n\
         sponsor = 'platform@example.com'\nscopes = ['deploy']\n"
    )
}

pub(crate) fn config(issuer: &Issuer) -> String {
    unused_route() + &rule(&issuer.url, MAIN_OF_APP)
}

/// An issuer, and a gateway that admits pushes to main of one repository.
pub(crate) fn stage() -> (Issuer, Gateway) {
    let issuer = Issuer::start();
    let gateway = Gateway::start(&config(&issuer));
    (issuer, gateway)
}

pub(crate) fn before_origin(rules: &str) -> (Origin, Gateway) {
    let origin = Origin::start();
    let gateway = Gateway::start(&(origin.routes() + rules));
    (origin, gateway)
}

pub(crate) fn key_and_csr() -> (PrivateKey, String) {
    let key = PrivateKey::generate(KeyType::Ed25519).unwrap();
    let csr = Csr::new(&key).unwrap().to_pem();
    (key, csr)
}

pub(crate) fn offer(token: &str, csr: &str) -> Call {
    post(EXCHANGE, json!({ "id_token": token, "csr": csr }).to_string())
}

/// No reply may hold the token's claims or its signature.
#[track_caller]
pub(crate) fn exchange(gateway: &Gateway, token: &str) -> Reply {
    let reply = gateway.anonymous().send(offer(token, &key_and_csr().1));
    assert_no_trace(&format!("{reply:?}"), token);
    reply
}

#[track_caller]
pub(crate) fn assert_no_trace(text: &str, token: &str) {
    for part in token.split('.').filter_map(|part| part.get(..24)) {
        assert!(!text.contains(part), "{part} is in {text}");
    }
}

#[track_caller]
pub(crate) fn enroll(gateway: &Gateway, token: &str) -> Identity {
    let (key, csr) = key_and_csr();
    let answer = gateway.anonymous().send(offer(token, &csr)).is_ok().json();
    Identity::new(answer["cert_pem"].as_str().unwrap().to_owned(), key.to_pem())
}
