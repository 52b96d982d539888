//! What a revocation does to signatures that were made before it.

use drawbridge_certs::Timestamp;

use crate::kit::{Gateway, Identity, column, wait_until};
use crate::signing::steps::{Repo, gateway, signer, url};

const COMPROMISE: &str = "--reason key-compromise";

#[test]
fn offboarding_keeps_signatures_and_a_later_compromise_voids_those_in_its_window() {
    let gateway = gateway("");
    let (repo, bot) = Repo::signing(&gateway);
    let mut times = Vec::new();
    for _ in 0..3 {
        times.push(Timestamp::now());
        repo.commit("-S --date 2001-01-01T00:00:00Z");
    }
    gateway.run("revoke --agent bot --reason offboarded").succeeds();
    assert_ne!(repo.git("commit -S --allow-empty -m late").status, Some(0));
    std::fs::remove_dir_all(gateway.path("bot")).unwrap();
    assert_eq!(repo.verdicts("HEAD"), "good good good");

    let revoke = |flags: &str| gateway.run(&format!("revoke {} {COMPROMISE} {flags}", bot.serial));
    revoke("--dry-run").succeeds().prints("Would void");
    assert_eq!(repo.verdicts("HEAD"), "good good good");
    for (since, verdicts) in [(2, "good good revoked"), (1, "good revoked revoked")] {
        revoke(&format!("--since {}", times[since])).succeeds().prints("Voided");
        assert_eq!(repo.verdicts("HEAD"), verdicts);
    }
    revoke(&format!("--since {}", times[2])).succeeds();
    assert_eq!(repo.output("log --format=%G?"), "R\nR\nG");
    revoke("").succeeds();
    assert_eq!(repo.verdicts("HEAD"), "revoked revoked revoked");
}

#[test]
fn since_needs_the_reason_and_the_past() {
    let gateway = gateway("");
    let (repo, _) = Repo::signing(&gateway);
    repo.commit("-S");
    gateway.run("revoke --all --since 1h").is_misuse("--reason key-compromise");
    gateway.run("revoke --all --since 1h --reason left").is_misuse("--reason key-compromise");
    gateway.run(&format!("revoke --all {COMPROMISE} --since soon")).is_misuse("not a time");
    gateway.run(&format!("revoke --all {COMPROMISE} --since 2999-01-01T00:00:00Z")).fails("future");
    let request = r#"{"select":"all","since":"2001-01-01T00:00:00Z"}"#;
    assert_eq!(gateway.admin("POST", "/v1/revoke", request).status, 400);
    repo.commit("-S");
    gateway.run("revoke --all --since 1h --reason keyCompromise").succeeds();
    assert_eq!(repo.verdicts("HEAD"), "revoked revoked");
}

/// `bot` enrolls, signs, rotates its key and signs again, and then `other` signs. Returns the
/// token's id and the first identity.
fn history(gateway: &Gateway) -> (Repo<'_>, String, Identity) {
    let minted = gateway.json("token mint --label t --sponsor Bob --scope sign:*");
    let (id, token) = (minted["id"].as_str().unwrap(), minted["token"].as_str().unwrap());
    let repo = Repo::new(gateway, "");
    let enroll = format!("enroll {} --ca data/ca.crt --out bot --name bot", url(gateway));
    gateway.run(&format!("{enroll} --token {token}")).succeeds();
    let first = Identity::load(&gateway.path("bot"));
    gateway.write("first.crt", &first.chain);
    repo.sign_as("bot");
    repo.commit("-S");
    gateway.run("renew --identity bot").succeeds();
    repo.commit("-S");
    signer(gateway, "other", "");
    repo.sign_as("other");
    repo.commit("-S");
    (repo, id.to_owned(), first)
}

fn selectors(gateway: &Gateway, token: &str, first: &Identity) -> Vec<String> {
    vec![
        first.serial.clone(),
        Identity::load(&gateway.path("bot")).serial,
        "--cert first.crt".to_owned(),
        format!("--key {}", first.leaf().key_fingerprint()),
        "--agent bot".to_owned(),
        "--sponsor bOB".to_owned(),
        format!("--token {token}"),
        format!("--token {token} --keep-agents"),
    ]
}

#[test]
fn every_selector_covers_the_whole_renewal_line_and_nobody_else() {
    for index in 0..8 {
        let gateway = gateway("");
        let (repo, token, first) = history(&gateway);
        let selector = &selectors(&gateway, &token, &first)[index];
        gateway.run(&format!("revoke {selector} {COMPROMISE}")).succeeds();
        assert_eq!(repo.verdicts("HEAD"), "revoked revoked good", "{selector}");
    }
}

#[test]
fn a_work_certificate_can_be_voided_alone() {
    let gateway = gateway("");
    let (repo, _) = Repo::signing(&gateway);
    repo.commit("-S");
    repo.commit("-S");
    let serial = repo.output("log -1 --format=%GK");
    gateway.run(&format!("revoke {serial} {COMPROMISE}")).succeeds();
    repo.commit("-S");
    assert_eq!(repo.verdicts("HEAD"), "good revoked good");
}

#[test]
fn a_name_that_is_used_again_starts_clean_and_the_status_names_nobody() {
    let gateway = gateway("");
    let (repo, _) = Repo::signing(&gateway);
    repo.commit("-S");
    gateway.run(&format!("revoke --sponsor alice --no-ban {COMPROMISE}")).succeeds();
    signer(&gateway, "bot", "--force");
    repo.commit("-S");
    assert_eq!(repo.verdicts("HEAD"), "revoked good");

    let export = gateway.anonymous().get("/v1/signing/status").is_ok().json();
    let payload = export["payload"].as_str().unwrap().replace('+', "-").replace('/', "_");
    let payload = drawbridge_certs::jose::from_base64url(payload.trim_end_matches('=')).unwrap();
    let payload = String::from_utf8(payload).unwrap();
    assert!(payload.contains("until") && !payload.contains("alice"), "{payload}");
}

#[test]
fn verdicts_and_compromises_outlive_every_record() {
    let settings = "retention = '1s'\nsigning.certificate_lifetime = '4s'\nrenewal.grace = '1s'";
    let mut gateway = gateway(settings);
    let repo = Repo::new(&gateway, "");
    let mut selectors = Vec::new();
    for agent in ["serial", "key", "cert", "agent", "work", "kept"] {
        let first = signer(&gateway, agent, "--ttl 8s");
        gateway.write(&format!("{agent}.crt"), &first.chain);
        gateway.run(&format!("renew --identity {agent}")).succeeds();
        repo.sign_as(agent);
        repo.commit("-S");
        selectors.extend(match agent {
            "serial" => Some(Identity::load(&gateway.path(agent)).serial),
            "key" => Some(format!("--key {}", first.leaf().key_fingerprint())),
            "cert" => Some("--cert cert.crt".to_owned()),
            "agent" => Some("--agent agent".to_owned()),
            "work" => Some(repo.output("log -1 --format=%GK")),
            _ => None,
        });
    }
    wait_until("all is purged", || column(&gateway.json("list"), "serial").is_empty());
    assert_eq!(repo.verdicts("HEAD"), ["good"; 6].join(" "));
    gateway.run(&format!("revoke {}", selectors[0])).fails("no credential");
    gateway.run(&format!("revoke --agent nobody {COMPROMISE}")).fails("no credential");
    for selector in selectors {
        gateway.run(&format!("revoke {selector} {COMPROMISE}")).succeeds();
    }
    let expected = "revoked revoked revoked revoked revoked good";
    assert_eq!(repo.verdicts("HEAD"), expected);

    assert_eq!(gateway.stop(rustix::process::Signal::KILL).status, None);
    gateway.start_again();
    assert_eq!(Repo::open(&gateway).verdicts(&format!("HEAD --url {}", url(&gateway))), expected);
}
