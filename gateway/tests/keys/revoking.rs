//! Revoking a bridge authority ends all that it signed, and nothing else.

use rustix::process::Signal;

use crate::keys::steps::{issue, issuer_of, present, renew, rotate, text};
use crate::kit::{Identity, get, post, stage, wait_until};
use crate::signing::steps::url;

#[test]
fn its_certificates_and_streams_end_at_once_and_for_good() {
    let (origin, mut gateway, agent) = stage();
    let held = gateway.issue("held");
    gateway.run(&format!("suspend {}", held.serial)).succeeds();
    let stream = gateway.client(&agent).connect().open(get("/old/sse"));
    rotate(&gateway);
    let newer = gateway.issue("newer");
    let mut untouched = gateway.client(&newer).connect().open(get("/new/sse"));

    let report = gateway.json(&format!("ca revoke {} --reason leaked", issuer_of(&agent)));

    assert_eq!((&report["changed"], &report["connections_closed"]), (&2.into(), &1.into()));
    stream.is_cut();
    origin.request("/old/sse").wait_ended();
    origin.push("data: still here\n\n");
    untouched.read_through("still here");
    drop(gateway.stop(Signal::KILL));
    gateway.start_again();
    for identity in [&agent, &held] {
        gateway.client(identity).get("/").is_refused("certificate_revoked");
    }
    gateway.run(&format!("resume {}", held.serial)).fails("revoked");
    gateway.client(&newer).get("/").is_ok();
    assert_eq!(gateway.json("ca list")["authorities"][0]["reason"], "leaked");
}

#[test]
fn nothing_is_issued_under_a_revoked_authority() {
    let (_origin, mut gateway, agent) = stage();
    let revoke = format!("ca revoke {}", present(&gateway));
    gateway.run(&revoke).succeeds();
    gateway.restart();
    gateway.run("issue late --sponsor alice --out late").fails("`drawbridge ca rotate` makes");
    assert_eq!(gateway.json(&revoke)["changed"], 0);

    rotate(&gateway);
    gateway.client(&gateway.issue("agent")).get("/").is_ok();
    gateway.client(&agent).get("/").is_refused("certificate_revoked");
}

#[test]
fn an_agent_that_has_renewed_under_the_new_authority_goes_on() {
    let (_origin, gateway, _) = stage();
    let token = text(&gateway.json("token mint --label fleet --sponsor alice")["token"]);
    let enroll = |name: &str| {
        let url = url(&gateway);
        let flags = format!("--ca data/ca.crt --token {token} --name {name} --out {name}");
        gateway.run(&format!("enroll {url} {flags}")).succeeds();
        Identity::load(&gateway.path(name))
    };
    let old = enroll("bot");
    rotate(&gateway);
    let renewed = renew(&gateway, "bot");

    gateway.run(&format!("ca revoke {}", issuer_of(&old))).succeeds();

    gateway.client(&old).get("/").is_refused("certificate_revoked");
    gateway.client(&renewed).get("/").is_ok();
    gateway.client(&enroll("another")).get("/").is_ok();
    // The old serial still names the whole line.
    gateway.revoke(&old);
    gateway.client(&renewed).get("/").is_refused("certificate_revoked");
}

#[test]
fn a_certificate_in_its_grace_falls_with_its_successor() {
    let (_origin, gateway, _) = stage();
    let old = issue(&gateway, "bot");
    let new = rotate(&gateway);
    renew(&gateway, "bot");
    gateway.run(&format!("ca revoke {new}")).succeeds();
    assert_eq!(gateway.state(&old.serial), "revoked");
}

#[test]
fn a_token_falls_though_the_certificate_that_minted_it_has_expired() {
    let (_origin, gateway, _) = stage();
    let admin = gateway.issue_with("admin --sponsor alice --scope drawbridge:admin --ttl 6s");
    let mint = post("/v1/enrollment-tokens", r#"{"label": "fleet"}"#);
    let token = text(&gateway.client(&admin).send(mint).json()["id"]);
    wait_until("the certificate ends", || gateway.state(&admin.serial) == "expired");
    assert_eq!(gateway.state(&token), "active");
    gateway.run(&format!("ca revoke {}", issuer_of(&admin))).succeeds();
    assert_eq!(gateway.state(&token), "revoked");
}

#[test]
fn a_dry_run_or_a_wrong_name_changes_nothing() {
    let (_origin, gateway, agent) = stage();
    let id = present(&gateway);
    gateway.run(&format!("ca revoke {id} --dry-run")).succeeds().prints("with 1 credential");
    gateway.run("ca revoke 0123456789abcdef").fails("is not a bridge authority");
    gateway.run("ca revoke bridge").is_misuse("16 hex digits");
    gateway.run("revoke --cert data/ca/bridge-ca.crt").fails(&format!("ca revoke {id}"));
    gateway.client(&agent).get("/").is_ok();
    gateway.client(&gateway.issue("next")).get("/").is_ok();
}
