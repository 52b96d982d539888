//! `enroll --aauth` and `connect`.

use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt as _;

use serde_json::Value;

use crate::aauth::steps::{Host, mint, stage, text};
use crate::kit::{
    Background, Gateway, PATIENCE, Raw, Reply, as_people_save_it, column, wait_for, wait_until,
};
use crate::oidc::issuer::Answer;

/// A running `connect --listen`.
struct Proxy {
    process: Background,
    address: String,
}

fn url(gateway: &Gateway) -> String {
    format!("https://localhost:{}", gateway.address.port())
}

fn enroll(gateway: &Gateway, flags: &str) -> String {
    format!("enroll {} --ca data/ca.crt --out id --aauth {flags}", url(gateway))
}

fn enroll_by_token(gateway: &Gateway, flags: &str) -> Value {
    gateway.json(&enroll(gateway, &format!("--token {} {flags}", mint(gateway, "--scope create"))))
}

fn refreshes(gateway: &Gateway) -> usize {
    gateway
        .access_log()
        .iter()
        .filter(|line| line["path"] == "/refresh" && line["status"] == 200)
        .count()
}

impl Proxy {
    fn start(gateway: &Gateway, flags: &str) -> Self {
        let process =
            gateway.spawn(&format!("connect {}/api --listen 127.0.0.1:0 {flags}", url(gateway)));
        let address = wait_for("the proxy listens", || {
            Some(process.stdout().split_once("http://")?.1.split_once("/api")?.0.to_owned())
        });
        Self { process, address }
    }

    fn post(&self, body: &str) -> Reply {
        let socket = TcpStream::connect(&self.address).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut raw = Raw::new(socket);
        let (host, length) = (&self.address, body.len());
        raw.send(format!(
            "POST /api?a=1 HTTP/1.1\r\nHost: {host}\r\nContent-Length: {length}\r\n\r\n{body}"
        ));
        raw.reply()
    }
}

#[test]
fn the_durable_key_is_kept_under_its_thumbprint_and_no_token_is() {
    let (_origin, gateway) = stage("");
    let first = enroll_by_token(&gateway, "--name bot");
    assert_eq!(first["agent_id"], "aauth:bot@gateway.test");
    let key_file =
        |profile: &Value| gateway.path(format!("id/keys/{}.key", text(&profile["key_id"])));
    assert_eq!(key_file(&first).metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(gateway.path("id").read_dir().unwrap().count(), 3);
    assert!(!gateway.read("id/aauth.json").contains("eyJ"));
    gateway.run(&enroll(&gateway, "")).fails("already exists");
    gateway.run("renew --identity id").fails("AAuth identity has none");
    assert_eq!(enroll_by_token(&gateway, "--keep-key"), first);

    gateway
        .run(&enroll(&gateway, "--force --token pk_enroll_00_00"))
        .fails("invalid_enrollment_token");
    assert_eq!(gateway.path("id").read_dir().unwrap().count(), 3);
    let second = enroll_by_token(&gateway, "--force");
    assert!(key_file(&second).exists() && !key_file(&first).exists());
    for saved in as_people_save_it(&gateway.read("id/aauth.json")) {
        gateway.write("id/aauth.json", saved);
        Proxy::start(&gateway, "--identity id").post("x").is_ok();
    }
    for (flags, cause) in
        [("--login", "--login"), ("--key-type ml-dsa-65", "p256"), ("--refresh x", "two-key")]
    {
        gateway.run(&enroll(&gateway, flags)).is_misuse(cause);
    }
}

#[test]
fn connect_refreshes_ahead_of_expiry_in_either_mode() {
    for (mode, key_type) in [("single-key", "p256"), ("two-key", "ed25519"), ("two-key", "p256")] {
        let (origin, gateway) = stage("token_lifetime = '3s'");
        enroll_by_token(&gateway, &format!("--name bot --key-type {key_type}"));
        let proxy = Proxy::start(&gateway, &format!("--identity id --refresh {mode}"));
        wait_until("it refreshes with no call to prompt it", || refreshes(&gateway) >= 2);
        // The second is too large to have been read ahead.
        for body in ["hello".to_owned(), "x".repeat(400_000)] {
            proxy.post(&body).is_ok();
            assert_eq!(origin.last().body(), body.as_bytes());
        }
        assert_eq!(origin.last().header("drawbridge-agent"), Some("bot"));
    }
}

#[test]
fn connect_rides_out_a_withdrawn_provider_key_and_reports_a_revocation() {
    let (_origin, gateway) = stage("");
    let serial = text(&enroll_by_token(&gateway, "")["serial"]);
    let proxy = Proxy::start(&gateway, "--identity id");
    proxy.post("x").is_ok();
    gateway.run("aauth rotate-key --no-overlap").succeeds();
    proxy.post("x").is_ok();
    gateway.run(&format!("revoke {serial}")).succeeds();
    proxy.post("x").is_refused("certificate_revoked");
    wait_until("it says why", || proxy.process.stderr().contains("ask its sponsor"));
    enroll_by_token(&gateway, "--force");
    proxy.post("x").is_ok();
}

#[test]
fn approval_is_awaited_across_an_interruption() {
    let (_origin, gateway) = stage("");
    let ask = || {
        let asking = gateway.spawn(&enroll(&gateway, "--name wish --approval --reason testing"));
        wait_until("it waits", || asking.stderr().contains("key SHA-256"));
        asking
    };
    drop(ask());
    let mut asking = ask();
    let waiting = gateway.json("enrollments list");
    assert_eq!(column(&waiting, "reason"), ["testing"]);
    gateway
        .run(&format!("enrollments approve {} --agent chosen", text(&waiting[0]["id"])))
        .succeeds();
    asking.finish().succeeds().prints("aauth:chosen@gateway.test");
}

#[test]
fn a_certificate_can_vouch_and_a_key_can_stay_in_memory() {
    let (origin, gateway) = stage("");
    gateway.issue("certified");
    assert_eq!(gateway.json(&enroll(&gateway, "--with-identity identity-0"))["agent"], "certified");
    let in_place = enroll(&gateway, "--force").replace("--out id", "--out identity-0");
    gateway.run(&in_place).fails("a directory of its own");
    let flags = format!("--ca data/ca.crt --aauth --name fleeting --token {}", mint(&gateway, ""));
    Proxy::start(&gateway, &flags).post("x").is_ok();
    assert_eq!(origin.last().header("drawbridge-agent"), Some("fleeting"));
}

#[test]
fn a_hosted_service_issues_its_own_tokens() {
    let host = Host::start(None);
    let (origin, gateway) = stage(&host.listing());
    let profile =
        gateway.json(&enroll(&gateway, &format!("--name svc --self-issue {}", host.server.url)));
    for name in ["aauth-agent.json", "jwks.json"] {
        let document =
            serde_json::from_str(&gateway.read(&format!("id/well-known/{name}"))).unwrap();
        host.server.answer(&format!("/.well-known/{name}"), Answer::Json(document));
    }
    for mode in ["single-key", "two-key"] {
        Proxy::start(&gateway, &format!("--identity id --refresh {mode}")).post("x").is_ok();
        assert_eq!(origin.last().header("drawbridge-agent"), Some("aauth:svc@127.0.0.1"));
        assert_eq!(origin.last().header("drawbridge-serial"), profile["serial"].as_str());
    }
    assert_eq!(refreshes(&gateway), 0);
}
