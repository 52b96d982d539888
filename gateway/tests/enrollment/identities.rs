//! A key is one key in every encoding, and a name is one name in every case.

use drawbridge_certs::Sha256;
use rcgen::{CertificateParams, KeyPair, PublicKeyData, SignatureAlgorithm, SigningKey};
use serde_json::json;

use crate::enrollment::steps::{Token, stage, text};
use crate::kit::{Gateway, OutsideCa, Reply, stage_trusting};

/// A key that presents itself as these bytes.
struct Encoded<'a>(&'a KeyPair, Vec<u8>);

impl PublicKeyData for Encoded<'_> {
    fn der_bytes(&self) -> &[u8] {
        &self.1
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        self.0.algorithm()
    }
}

impl SigningKey for Encoded<'_> {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rcgen::Error> {
        self.0.sign(message)
    }
}

/// Uncompressed and compressed. A signature is verified with no other form of a point.
fn encodings(key: &KeyPair) -> [Encoded<'_>; 2] {
    let point = key.der_bytes();
    let compressed = [&[2 | (point[64] & 1)], &point[1..33]].concat();
    [point.to_vec(), compressed].map(|bytes| Encoded(key, bytes))
}

fn redeem(gateway: &Gateway, token: &Token, key: &Encoded<'_>) -> Reply {
    let request = CertificateParams::default().serialize_request(key).unwrap();
    token.redeem(gateway, json!({ "csr": request.pem().unwrap() }))
}

#[test]
fn revoking_a_key_reaches_and_bans_every_encoding_of_it() {
    let (_origin, gateway) = stage("");
    let (token, key) =
        (Token::mint(&gateway, ""), KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap());
    let digest = Sha256::of(&key.subject_public_key_info());
    for encoded in encodings(&key) {
        let serial = text(&redeem(&gateway, &token, &encoded).is_ok().json()["serial"]);
        let shown = gateway.json(&format!("show {serial}"));
        assert_eq!((&shown["key_sha256"], &shown["attributes"]), (&json!(digest), &json!({})));
    }
    assert_eq!(gateway.json(&format!("revoke --key {digest}"))["changed"], 2);
    for encoded in encodings(&key) {
        redeem(&gateway, &token, &encoded).is_refused("banned");
    }
}

#[test]
fn a_banned_key_does_not_enroll_inside_a_second_public_key_structure() {
    let (_origin, gateway) = stage("");
    let token = Token::mint(&gateway, "");
    for algorithm in [&rcgen::PKCS_ED25519, &rcgen::PKCS_ECDSA_P256_SHA256] {
        let key = KeyPair::generate_for(algorithm).unwrap();
        let spki = key.subject_public_key_info();
        gateway.run(&format!("revoke --key {} --even-if-unknown", Sha256::of(&spki))).succeeds();
        let reply = redeem(&gateway, &token, &Encoded(&key, spki));
        assert!([403, 422].contains(&reply.status), "{reply:?}");
    }
}

/// Version 0.1 stored such a ban for a key that had enrolled as a compressed point.
#[test]
fn a_ban_on_the_hash_of_a_compressed_key_holds_for_every_encoding() {
    let ca = OutsideCa::new("Corp");
    let (_origin, gateway) = stage_trusting(&ca.pem);
    let (token, key) =
        (Token::mint(&gateway, ""), KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap());
    let digest = Sha256::of(&encodings(&key)[1].subject_public_key_info());
    gateway.run(&format!("revoke --key {digest} --even-if-unknown")).succeeds();
    for encoded in encodings(&key) {
        redeem(&gateway, &token, &encoded).is_refused("banned");
    }
    gateway.client(&ca.certify(&key, "bot", |_| {})).get("/mcp").is_refused("certificate_revoked");
}

#[test]
fn a_ban_and_a_selector_hold_for_a_name_in_every_case() {
    let ca = OutsideCa::new("Corp");
    let (_origin, mut gateway) = stage_trusting(&ca.pem);
    for (seen, banned, again) in [("bot", "Bot", "BOT"), ("Zoë", "zoË", "ZOË")] {
        let agent = ca.issue(seen);
        gateway.client(&agent).get("/mcp").is_ok();
        assert_eq!(gateway.json(&format!("list --agent {again}"))[0]["serial"], *agent.serial);
        assert_eq!(gateway.json(&format!("revoke --agent {banned}"))["changed"], 1);
        for _ in 0..2 {
            gateway.client(&ca.issue(again)).get("/mcp").is_refused("certificate_revoked");
            gateway.restart();
        }
    }
    gateway.run("issue BOT --sponsor alice --out new").fails("is banned");
    gateway.run("unban --agent bOT").succeeds();
    gateway.client(&gateway.issue("bot")).get("/mcp").is_ok();
}
