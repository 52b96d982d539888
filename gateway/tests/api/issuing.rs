//! `issue`, and what it writes.

use std::fs;
use std::os::unix::fs::PermissionsExt as _;
use std::time::Duration;

use drawbridge_certs::{Timestamp, text};
use rcgen::{CertificateParams, KeyPair};
use serde_json::{Value, json};

use crate::kit::{Identity, as_people_save_it, stage, stage_with};

#[test]
fn an_identity_directory_holds_a_private_key_and_a_certificate_of_the_profile() {
    let settings = "public_url = 'https://mcp.test'\nauthority.organisation = 'acme'";
    let (_origin, gateway, _) = stage_with(settings, "");
    let before = Timestamp::now();
    let issued = gateway.json("issue bot --sponsor bob@example.com --scope read --out a/b");
    let leaf = Identity::load(&gateway.path("a/b")).leaf();

    assert_eq!(issued["serial"], leaf.serial().to_string());
    assert_eq!(leaf.serial().significant_bytes().len(), 16);
    assert_eq!(leaf.subject().to_string(), "CN=bot,OU=bob@example.com,O=acme");
    assert_eq!(leaf.spiffe_ids(), ["spiffe://mcp.test/acme/bot"]);
    let (lifetime, second) = (Duration::from_hours(8), Duration::from_secs(1));
    assert!((before + lifetime..=Timestamp::now() + lifetime + second).contains(&leaf.not_after()));
    assert_eq!(gateway.read("a/b/agent.crt").matches("BEGIN CERTIFICATE").count(), 2);
    assert_eq!(gateway.read("a/b/ca.crt"), gateway.read("data/ca.crt"));
    let meta: Value = serde_json::from_str(&gateway.read("a/b/meta.json")).unwrap();
    assert_eq!(
        meta,
        json!({ "agent": "bot", "scopes": ["read"], "gateway_url": "https://mcp.test" })
    );
    for private in
        ["a/b/agent.key", "data", "data/admin.sock", "data/ca/root.key", "data/access.log"]
    {
        assert_eq!(gateway.path(private).metadata().unwrap().permissions().mode() & 0o077, 0);
    }
}

#[test]
fn the_gateway_keeps_no_agents_private_key() {
    let (_origin, gateway, agent) = stage();
    gateway.client(&agent).get("/mcp").is_ok();
    let der = text::blocks(agent.key.as_bytes()).unwrap().remove(0).der;
    let forms = [&der[der.len() - 32..], agent.key.lines().nth(1).unwrap().as_bytes()];
    let entries =
        ["data", "data/ca"].into_iter().flat_map(|name| gateway.path(name).read_dir().unwrap());
    let files: Vec<_> = entries.filter_map(|entry| fs::read(entry.unwrap().path()).ok()).collect();
    assert!(files.len() > 5);
    for (file, secret) in files.iter().flat_map(|file| forms.map(|form| (file, form))) {
        assert!(!file.windows(secret.len()).any(|window| window == secret));
    }
}

#[test]
fn each_kind_of_agent_key_works_under_each_kind_of_authority() {
    let kinds = ["ed25519", "p256", "ml-dsa-65"];
    for authority in kinds {
        let (_origin, gateway, _) = stage_with(&format!("authority.key_type = '{authority}'"), "");
        for kind in kinds {
            let agent = gateway.issue_with(&format!("agent --sponsor alice --key-type {kind}"));
            let client = gateway.client(&agent).resuming();
            client.get("/mcp").is_ok();
            client.get("/mcp").is_ok();
        }
    }
}

#[test]
fn a_request_gives_only_its_key_and_must_be_signed_by_it() {
    let (origin, gateway, _) = stage();
    let key = KeyPair::generate().unwrap();
    let request =
        CertificateParams::new(["admin.test".into()]).unwrap().serialize_request(&key).unwrap();
    let mut der = request.der().to_vec();
    let issue = "issue bot --sponsor alice --csr bot.csr --out bot --force";
    for file in as_people_save_it(&request.pem().unwrap()).into_iter().chain([der.clone()]) {
        gateway.write("bot.csr", file);
        gateway.run(issue).succeeds();
    }
    assert!(!gateway.path("bot/agent.key").exists());
    let agent = Identity::new(gateway.read("bot/agent.crt"), key.serialize_pem());
    assert!(agent.leaf().hosts().is_empty());
    gateway.client(&agent).get("/mcp").is_ok();
    assert_eq!(origin.last().header("drawbridge-agent"), Some("bot"));

    *der.last_mut().unwrap() ^= 1;
    gateway.write("bot.csr", der);
    gateway.run(issue).fails("signature does not match");
}

#[test]
fn a_bad_request_for_a_certificate_issues_nothing_and_overwrites_nothing() {
    let (_origin, gateway, agent) = stage();
    let issue = |rest: &str| gateway.run(&format!("issue {rest} --sponsor alice"));
    issue("bot --out new --ttl 25h").fails("at most 24h");
    issue("../bot --out new").fails("not a valid agent name");
    issue("bot --out new --ttl 0s").is_misuse("above zero");
    issue("bot --out new --ttl 8").is_misuse("not a duration");
    issue("bot --out new --scope a,b").is_misuse("not a valid scope");
    issue("bot --out new --key-type dsa").is_misuse("not a key type");
    issue("bot --out drawbridge.toml/new").fails("cannot be written");
    issue("bot --out identity-0").fails("already exists");
    gateway.run("issue bot --out new").is_misuse("--sponsor");

    assert!(!gateway.path("new").exists());
    assert_eq!(gateway.read("identity-0/agent.key"), agent.key);
    assert_eq!(gateway.json("list").as_array().unwrap().len(), 1);
}

#[test]
fn the_root_key_can_be_moved_offline() {
    let (_origin, mut gateway, _) = stage();
    fs::remove_file(gateway.path("data/ca/root.key")).unwrap();
    gateway.restart();
    gateway.client(&gateway.issue("later")).get("/mcp").is_ok();
}

#[test]
fn an_aauth_identity_is_not_displaced_unasked() {
    let (_origin, gateway, _) = stage();
    std::fs::create_dir(gateway.path("signer")).unwrap();
    gateway.write("signer/aauth.json", "{}");
    gateway.run("issue agent --sponsor alice --out signer").fails("aauth.json");
    assert!(!gateway.path("signer/agent.crt").exists());
}
