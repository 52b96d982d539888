//! Work certificates and countersignatures, as a client that does not play along would ask.

use drawbridge_certs::jose::{base64url, from_base64url};
use drawbridge_certs::signing::{Countersignature, Detached, Evidence, Verdict, Verifier};
use drawbridge_certs::{Certificate, Csr, KeyType, PrivateKey, Sha256};
use serde_json::json;

use crate::kit::{
    Gateway, Home, Identity, OutsideCa, Reply, column, post, route, stage, stage_with, wait_until,
};
use crate::signing::steps::{NAME, gateway, signer};

fn certify(gateway: &Gateway, caller: &Identity, key: &PrivateKey, repository: &str) -> Reply {
    let body = json!({ "csr": Csr::new(key).unwrap().to_pem(), "repository": repository });
    gateway.client(caller).send(post("/v1/signing/certificates", body.to_string()))
}

fn new_key() -> PrivateKey {
    PrivateKey::generate(KeyType::Ed25519).unwrap()
}

#[track_caller]
fn work_for(gateway: &Gateway, caller: &Identity, key: &PrivateKey) -> Identity {
    let answer = certify(gateway, caller, key, NAME).is_ok().json();
    Identity::new(answer["cert_pem"].as_str().unwrap().to_owned(), key.to_pem())
}

fn countersign(gateway: &Gateway, caller: &Identity, work: &Identity, signed: [&[u8]; 2]) -> Reply {
    let [message, signature] = signed;
    let body = json!({
        "serial": work.serial,
        "message_sha256": Sha256::of(message),
        "signature": base64url(signature),
    });
    gateway.client(caller).send(post("/v1/signing/countersignatures", body.to_string()))
}

const ANYTHING: [&[u8]; 2] = [b"message", b"signature"];

#[test]
fn a_work_certificate_is_a_child_that_lives_five_minutes_and_opens_no_door() {
    let (origin, gateway, _) = stage();
    let bot = signer(&gateway, "bot", "");
    let work = work_for(&gateway, &bot, &new_key());
    assert_eq!(work.leaf().not_after().since(work.leaf().not_before()).as_secs(), 300);
    let shown = gateway.json(&format!("show {}", work.serial));
    assert_eq!((&shown["kind"], &shown["state"]), (&json!("work_cert"), &json!("active")));

    for client in gateway.client(&work).both_protocols() {
        client.get("/mcp").is_refused("certificate_untrusted");
        client.get("/public").is_ok();
        assert_eq!(origin.last().header("drawbridge-agent"), None);
        let renewal = post("/v1/registry/agents/bot/rotate-cert", "{}");
        client.send(renewal).is_refused("certificate_untrusted");
    }
    certify(&gateway, &work, &new_key(), NAME).is_refused("certificate_untrusted");
    countersign(&gateway, &work, &work, ANYTHING).is_refused("certificate_untrusted");
    gateway.revoke(&bot);
    assert_eq!(gateway.state(&work.serial), "revoked");
}

#[test]
fn a_listener_that_requires_certificates_refuses_it_in_the_handshake() {
    let (_origin, gateway, _) = stage_with("tls.client_auth = 'required'", "");
    let work = work_for(&gateway, &signer(&gateway, "bot", ""), &new_key());
    let connection = gateway.client(&work).try_connect();
    assert!(!connection.is_ok_and(|mut it| it.try_send(crate::kit::get("/public")).is_ok()));
}

#[test]
fn a_work_certificate_needs_a_bridge_certificate_a_scope_and_its_own_key() {
    let (home, outside) = (Home::new(), OutsideCa::new("outside"));
    home.write("clients.pem", &outside.pem);
    let config = "client_ca = { file = 'clients.pem', scopes = ['sign:*'] }\n";
    let gateway = Gateway::start_in(home, &(config.to_owned() + &route("/", "unix:unused.sock")));
    let (bot, key) = (signer(&gateway, "bot", ""), new_key());
    for path in ["/v1/signing/certificates", "/v1/signing/countersignatures"] {
        gateway.anonymous().send(post(path, "{}")).is_refused("certificate_required");
        gateway.client(&bot).send(post(path, "{}")).is_error(422, "validation_failed");
    }
    certify(&gateway, &outside.issue("bot"), &key, NAME).is_refused("scope_denied");
    certify(&gateway, &gateway.issue("plain"), &key, NAME).is_refused("scope_denied");
    certify(&gateway, &bot, &key, "example.test/other/widgets").is_refused("scope_denied");
    certify(&gateway, &bot, &key, "example.test/acme/../other").is_error(422, "validation_failed");
    let own = PrivateKey::parse(bot.key.as_bytes()).unwrap();
    certify(&gateway, &bot, &own, NAME).is_error(422, "validation_failed");
}

#[test]
fn only_its_own_line_gets_a_countersignature_and_only_while_it_may_sign() {
    let gateway = gateway("");
    let bot = signer(&gateway, "bot", "");
    let work = work_for(&gateway, &bot, &new_key());
    let namesake = gateway.issue_with("bot --sponsor alice --scope sign:*");
    countersign(&gateway, &namesake, &work, ANYTHING).is_refused("work_certificate_unknown");
    countersign(&gateway, &bot, &bot, ANYTHING).is_refused("work_certificate_unknown");
    countersign(&gateway, &bot, &work, [b"", &[0; 9000]]).is_error(422, "validation_failed");

    gateway.run("renew --identity bot").succeeds();
    let bot = Identity::load(&gateway.path("bot"));
    countersign(&gateway, &bot, &work, ANYTHING).is_ok();
    let events = gateway.json("audit");
    let last = events.as_array().unwrap().last().unwrap();
    assert_eq!(last["detail"], format!("message {} for {NAME}", Sha256::of(ANYTHING[0])));
    assert_eq!(column(&last["credentials"], "serial"), [&work.serial]);

    gateway.run(&format!("suspend {}", work.serial)).succeeds();
    countersign(&gateway, &bot, &work, ANYTHING).is_refused("work_certificate_ended");
    gateway.run(&format!("resume {}", work.serial)).succeeds();
    gateway.run(&format!("set-scopes {} --scope sign:other/*", bot.serial)).succeeds();
    countersign(&gateway, &bot, &work, ANYTHING).is_refused("scope_denied");
}

#[test]
fn an_expired_work_certificate_gets_no_countersignature() {
    let gateway = gateway("signing.certificate_lifetime = '2s'");
    let bot = signer(&gateway, "bot", "");
    let work = work_for(&gateway, &bot, &new_key());
    wait_until("it expires", || gateway.state(&work.serial) == "expired");
    countersign(&gateway, &bot, &work, ANYTHING).is_refused("work_certificate_ended");

    gateway.configure("signing.certificate_lifetime = '6m'");
    gateway.run("check-config drawbridge.toml").fails("from 2s to 5m");
}

#[test]
fn a_signature_is_good_only_with_its_very_own_countersignature() {
    let gateway = gateway("");
    let (bot, key) = (signer(&gateway, "bot", ""), new_key());
    let (work, twin) = (work_for(&gateway, &bot, &key), work_for(&gateway, &bot, &key));
    let root = Certificate::parse_all(gateway.read("data/ca.crt").as_bytes()).unwrap();
    let verifier = Verifier::new(&root, &gateway.anonymous().get("/v1/signing/status").body);
    let (verifier, repositories) = (verifier.unwrap(), [NAME.parse().unwrap()]);

    let message = Detached::message(&work.leaf(), b"content").unwrap();
    let signature = key.sign(&message).unwrap();
    let counter = |work, signed| {
        let answer = countersign(&gateway, &bot, work, signed).is_ok().json();
        let der = from_base64url(answer["countersignature"].as_str().unwrap()).unwrap();
        Some(Countersignature::from_der(&der).unwrap())
    };
    let authority = Certificate::parse_all(work.chain.as_bytes()).unwrap().remove(1);
    let pem = |work: Certificate, signature: &[u8], countersignature| {
        let (authority, signature) = (authority.clone(), signature.to_vec());
        let evidence = Evidence { work, authority, signature, countersignature };
        Detached::new(evidence, b"content").unwrap().to_pem().unwrap()
    };
    let verdict = |pem: &str| verifier.detached(pem.as_bytes(), b"content", &repositories).verdict;

    let good = pem(work.leaf(), &signature, counter(&work, [&message, &signature]));
    assert_eq!(verdict(&good), Verdict::Good);
    for wrong in [
        None,
        counter(&twin, [&message, &signature]),
        counter(&work, [b"another message", &signature]),
        counter(&work, [&message, b"another signature"]),
    ] {
        assert_eq!(verdict(&pem(work.leaf(), &signature, wrong)), Verdict::Untrusted);
    }
    let by_bridge_key = PrivateKey::parse(bot.key.as_bytes()).unwrap().sign(&message).unwrap();
    assert_eq!(verdict(&pem(bot.leaf(), &by_bridge_key, None)), Verdict::Untrusted);

    // No part of it can be changed, signed or not.
    for at in (0..good.len()).step_by(4) {
        let mut damaged = good.clone().into_bytes();
        damaged[at] = if damaged[at] == b'A' { b'B' } else { b'A' };
        assert_ne!(verdict(&String::from_utf8(damaged).unwrap()), Verdict::Good, "{at}");
    }
}
