//! Enrollment by approval.

use std::time::Duration;

use drawbridge_certs::jose::base64url;
use drawbridge_certs::{KeyType, PrivateKey, Timestamp};
use rustls::SignatureScheme;
use serde_json::json;

use crate::enrollment::steps::{
    Asked, Token, assert_asks_to_wait, changed, instant, jwk, new_key, signature, stage, start,
    start_request, text,
};
use crate::kit::{assert_contains, column, get, wait_until};

#[test]
fn an_approved_request_yields_a_certificate_that_the_approver_sponsors() {
    let (origin, mut gateway) = stage("");
    let key = new_key();
    let asked = Asked::with(&gateway, &start_request(&key), key);
    assert_eq!(asked.poll(&gateway).is_ok().json()["status"], "pending");
    gateway.restart();
    let pending = gateway.json("enrollments list");
    assert_eq!(column(&pending, "key_sha256"), [asked.key.fingerprint().to_string()]);

    let agent = asked.approve(&gateway, "bot --scope read");
    let answer = asked.poll(&gateway).json();
    let fields = ["status", "agent_id", "capabilities", "detail"];
    assert_eq!(json!(fields.map(|name| &answer[name])), json!(["approved", "bot", ["read"], null]));
    assert_eq!(agent.chain.matches("BEGIN CERTIFICATE").count(), 2);
    gateway.client(&agent).get("/x").is_ok();
    let operator = uzers::get_current_username().map(|name| name.into_string().unwrap());
    let operator = operator.unwrap_or_else(|| uzers::get_current_uid().to_string());
    assert_eq!(origin.last().header("drawbridge-sponsor"), Some(&*operator));
    assert_eq!(gateway.json("enrollments list"), json!([]));
    assert!(!gateway.logged("/v1/enrollment").to_string().contains(&asked.id));
}

#[test]
fn the_start_reply_says_where_to_poll_and_gives_thirty_minutes() {
    let (_origin, gateway) = stage("");
    let before = Timestamp::now();
    let answer = start(&gateway, &start_request(&new_key())).json();
    let (base, id) =
        (format!("https://localhost:{}", gateway.address.port()), text(&answer["session_id"]));
    assert_eq!(answer["poll_url"], format!("{base}/v1/enrollment/{id}/status"));
    assert_eq!(answer["enroll_url"], format!("{base}/proxy/enrollments"));
    assert_eq!((&answer["status"], &answer["poll_interval_s"]), (&json!("pending"), &json!(5)));
    let started = instant(&answer["expires_at"]) - Duration::from_mins(30);
    assert!((before.seconds()..=Timestamp::now().seconds()).contains(&started.seconds()));
}

#[test]
fn ed25519_and_rsa_keys_enroll_too() {
    let (_origin, gateway) = stage("");
    let rsa = rcgen::KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).unwrap().serialize_pem();
    let ed25519 = PrivateKey::generate(KeyType::Ed25519).unwrap().to_pem();
    for (name, pem, scheme) in [
        ("ed25519", &ed25519, SignatureScheme::ED25519),
        ("pkcs1", &rsa, SignatureScheme::RSA_PKCS1_SHA256),
        ("pss", &rsa, SignatureScheme::RSA_PSS_SHA256),
    ] {
        let key = PrivateKey::parse(pem.as_bytes()).unwrap();
        let signer = rustls::crypto::aws_lc_rs::sign::any_supported_type(&key.der()).unwrap();
        let message = format!("enrollment-pop:v1|{}", key.fingerprint());
        let pop = signer.choose_scheme(&[scheme]).unwrap().sign(message.as_bytes()).unwrap();
        let request = changed(start_request(&key), &json!({ "pop_signature": base64url(&pop) }));
        let agent = Asked::with(&gateway, &request, key).approve(&gateway, name);
        gateway.client(&agent).get("/x").is_ok();
    }
}

#[test]
fn a_start_needs_proof_of_the_key_and_sound_fields() {
    let (_origin, gateway) = stage("");
    let key = new_key();
    let by_another = signature(&new_key(), &format!("enrollment-pop:v1|{}", key.fingerprint()));
    let private = changed(jwk(&key), &json!({ "d": "AAAA" }));
    for (change, status, code) in [
        (json!({ "pop_signature": by_another }), 400, "invalid_signature"),
        (
            json!({ "pop_signature": signature(&key, "enrollment-pop:v1|") }),
            400,
            "invalid_signature",
        ),
        (json!({ "pop_signature": "***" }), 400, "invalid_signature"),
        (json!({ "pubkey_pem": key.to_pem() }), 400, "invalid_key"),
        (json!({ "dpop_jwk": private }), 400, "invalid_jwk"),
        (json!({ "pop_signature": null }), 422, "validation_failed"),
        (json!({ "requester_name": "x".repeat(201) }), 422, "validation_failed"),
        (json!({ "principal_type": "user" }), 422, "validation_failed"),
    ] {
        let reply = start(&gateway, &changed(start_request(&key), &change));
        assert!(reply.is_error(status, code).json()["detail"].is_string());
    }
    assert_eq!(gateway.json("enrollments list"), json!([]));
}

#[test]
fn without_its_proof_a_poll_gets_the_status_and_a_hint() {
    let (_origin, gateway) = stage("");
    let asked = Asked::new(&gateway);
    asked.approve(&gateway, "bot --scope read");
    let by_another = signature(&new_key(), &format!("enrollment-status:v1|{}", asked.id));
    let for_another = signature(&asked.key, "enrollment-status:v1|other");
    for proof in [None, Some(&*by_another), Some(&for_another), Some("***")] {
        let answer = asked.poll_with(&gateway, proof).is_ok().json();
        let fields = ["status", "cert_pem", "agent_id", "capabilities"];
        assert_eq!(json!(fields.map(|name| &answer[name])), json!(["approved", null, null, null]));
        assert_contains(&text(&answer["detail"]), "X-Enrollment-Proof");
    }
    gateway.anonymous().get("/v1/enrollment/unknown/status").is_error(404, "not_found");
}

#[test]
fn a_rejection_gives_its_reason_and_is_final() {
    let (_origin, gateway) = stage("");
    let asked = Asked::new(&gateway);
    gateway.run(&format!("enrollments reject {} --reason unknown-key", asked.id)).succeeds();
    gateway.run(&format!("enrollments approve {} --agent bot", asked.id)).fails("rejected");
    let answer = asked.poll(&gateway).json();
    assert_eq!(
        (&answer["status"], &answer["rejection_reason"]),
        (&json!("rejected"), &json!("unknown-key"))
    );
    assert!(asked.poll_with(&gateway, None).json()["rejection_reason"].is_null());
}

#[test]
fn of_several_decisions_at_once_one_counts() {
    let (_origin, gateway) = stage("");
    let id = Asked::new(&gateway).id;
    let statuses = std::thread::scope(|scope| {
        let approve = |agent| {
            let (gateway, body) = (&gateway, json!({ "id": id, "approval": { "agent": agent } }));
            scope.spawn(move || gateway.admin("POST", "/v1/approve", &body.to_string()).status)
        };
        ["a", "b", "c", "d", "e", "f"].map(approve).map(|thread| thread.join().unwrap())
    });
    assert_eq!(statuses.iter().filter(|status| **status == 409).count(), 5, "{statuses:?}");
    gateway.run(&format!("enrollments reject {id} --reason late")).fails("approved");
    let listed = gateway.json("list");
    assert_eq!(column(&listed, "agent").iter().filter(|name| name.len() == 1).count(), 1);
}

#[test]
fn a_name_that_is_taken_is_an_error_and_leaves_the_request_pending() {
    let (_origin, gateway) = stage("");
    gateway.revoke(&gateway.issue("revoked"));
    Token::mint(&gateway, "").agent_key(&gateway, "enrolled");
    let asked = Asked::new(&gateway);
    for name in ["revoked", "Revoked", "enrolled"] {
        gateway.run(&format!("enrollments approve {} --agent {name}", asked.id)).fails("is taken");
    }
    asked.approve(&gateway, "fresh");
}

#[test]
fn a_timer_expires_a_request_that_no_one_looks_at() {
    let (_origin, gateway) = stage("approval.pending_lifetime = '1s'");
    let asked = Asked::new(&gateway);
    wait_until("the timer fires", || gateway.run("audit").stdout.contains("gateway:timer"));
    assert_eq!(asked.poll(&gateway).json()["status"], "expired");
    gateway.run(&format!("enrollments approve {} --agent bot", asked.id)).fails("expired");
}

#[test]
fn starts_are_rate_limited() {
    let (_origin, gateway) = stage("approval.starts_per_minute = 1");
    Asked::new(&gateway);
    assert_asks_to_wait(&start(&gateway, &start_request(&new_key())));
}

#[test]
fn polls_are_rate_limited() {
    let (_origin, gateway) = stage("");
    let mut connection = gateway.anonymous().http2().connect();
    let refused = (0..100).find_map(|_| {
        let polls = [(); 100].map(|()| connection.begin(get("/v1/enrollment/unknown/status")));
        let replies = polls.map(|answer| answer().unwrap().finish().unwrap());
        replies.into_iter().find(|reply| reply.status != 404)
    });
    assert_asks_to_wait(&refused.unwrap());
}

#[test]
fn only_so_many_requests_wait_at_once() {
    let (_origin, gateway) = stage("approval.max_pending = 2");
    let [first, _] = [(); 2].map(|()| Asked::new(&gateway));
    assert_asks_to_wait(&start(&gateway, &start_request(&new_key())));
    first.approve(&gateway, "bot");
    Asked::new(&gateway);
}

#[test]
fn the_requesters_text_cannot_drive_a_terminal() {
    let (_origin, gateway) = stage("");
    let forged = json!({ "reason": "\u{1b}[2J\nkey sha256: forged" });
    assert_eq!(start(&gateway, &changed(start_request(&new_key()), &forged)).status, 201);
    let listed = gateway.run("enrollments list").succeeds().prints("forged").stdout.clone();
    assert!(!listed.contains('\u{1b}') && !listed.contains("\nkey sha256: forged"), "{listed}");
}

#[test]
fn approval_can_be_turned_off() {
    let (_origin, gateway) = stage("approval.enabled = false");
    start(&gateway, &start_request(&new_key())).is_refused("certificate_required");
}
