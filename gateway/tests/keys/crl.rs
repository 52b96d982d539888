//! The published CRLs follow the registry.

use std::collections::BTreeSet;
use std::net::TcpStream;

use drawbridge_certs::{Certificate, Crl};

use crate::keys::steps::{
    Organisation, chain_of, issue, issuer_of, renew, rotate, take_root_key_offline,
};
use crate::kit::{
    Gateway, Identity, PATIENCE, Raw, assert_contains, column, stage, stage_with, wait_for,
    wait_until,
};

/// Every CRL of the bundle, each with its signature checked.
fn bundle(gateway: &Gateway) -> Vec<Crl> {
    let chains = column(&gateway.json("ca list")["authorities"], "chain_pem").concat();
    let cas = Certificate::parse_all(chains.as_bytes()).unwrap();
    let pem = gateway.anonymous().get("/.drawbridge/pki/crl.pem").is_ok().body.clone();
    Crl::verify_all(&pem, &cas.iter().collect::<Vec<_>>()).unwrap()
}

fn listed(gateway: &Gateway) -> BTreeSet<String> {
    bundle(gateway).iter().flat_map(|crl| &crl.serials).map(ToString::to_string).collect()
}

fn serials<const N: usize>(identities: [&Identity; N]) -> BTreeSet<String> {
    identities.map(|identity| identity.serial.clone()).into()
}

#[test]
fn a_change_is_listed_as_soon_as_its_command_returns() {
    let (_origin, mut gateway, revoked) = stage();
    let held = gateway.issue("held");
    assert_eq!(listed(&gateway), serials([]));

    gateway.revoke(&revoked);
    assert_eq!(listed(&gateway), serials([&revoked]));
    gateway.run(&format!("suspend {}", held.serial)).succeeds();
    assert_eq!(listed(&gateway), serials([&revoked, &held]));
    gateway.restart();
    assert_eq!(bundle(&gateway).iter().map(|crl| crl.on_hold).sum::<usize>(), 1);
    gateway.run(&format!("resume {}", held.serial)).succeeds();
    assert_eq!(listed(&gateway), serials([&revoked]));
}

#[test]
fn a_renewed_certificate_is_listed_after_its_grace() {
    let (_origin, gateway, _) = stage_with("renewal.grace = '1s'", "");
    let old = issue(&gateway, "bot");
    assert_eq!(listed(&gateway), serials([]));
    renew(&gateway, "bot");
    wait_until("the grace ends", || listed(&gateway) == serials([&old]));
}

#[test]
fn nothing_is_signed_again_until_the_content_changes() {
    let (_origin, gateway, agent) = stage();
    let path = format!("/.drawbridge/pki/crl/{}", issuer_of(&agent));
    let fetch = || gateway.anonymous().get(&path).is_ok().body.clone();
    let first = fetch();
    gateway.issue("another");
    assert_eq!(fetch(), first);
    gateway.revoke(&agent);
    let crls = Crl::verify_all(&fetch(), &[&chain_of(&agent)[1]]).unwrap();
    assert_eq!(crls[0].serials, [agent.leaf().serial()]);
    for unknown in ["0123456789abcdef", "bridge"] {
        gateway
            .anonymous()
            .get(&format!("/.drawbridge/pki/crl/{unknown}"))
            .is_error(404, "not_found");
    }
}

#[test]
fn a_revoked_authority_is_listed_by_the_root_and_lists_all_its_own() {
    let (_origin, gateway, agent) = stage();
    rotate(&gateway);
    gateway.issue("newer");
    assert_eq!(bundle(&gateway).len(), 3);
    gateway.run(&format!("ca revoke {}", issuer_of(&agent))).succeeds();
    let authority = chain_of(&agent)[1].serial().to_string();
    assert_eq!(listed(&gateway), [agent.serial, authority].into());
}

#[test]
fn an_offline_root_has_a_crl_and_can_sign_another() {
    let (_origin, gateway, agent) = stage();
    take_root_key_offline(&gateway);
    assert_eq!(bundle(&gateway).len(), 2);
    let revoked = gateway.run(&format!("ca revoke {}", issuer_of(&agent)));
    assert_contains(&revoked.succeeds().stderr, "ca sign-root-crl");
    assert_eq!(listed(&gateway), serials([&agent]));

    gateway.run("ca sign-root-crl --root-key offline.key").succeeds();
    assert!(listed(&gateway).contains(&chain_of(&agent)[1].serial().to_string()));
    assert_eq!(gateway.run("ca list").succeeds().stderr, "");
}

#[test]
fn the_organisations_crl_is_checked_and_passed_on() {
    let (_origin, gateway, _) = stage();
    let root = Organisation::root(|_| {});
    let id = root.adopt(&gateway);
    assert_contains(&gateway.run("ca list").stderr, "is missing");
    let add = |pem: String| {
        gateway.write("org.crl", pem);
        gateway.run("ca add-crl org.crl")
    };
    add(Organisation::root(|_| {}).crl(&[], -1, 500)).fails("signature was not made by");
    add(root.department().crl(&[], -1, 500)).fails("is not a CA above");
    add(root.crl(&[], -3, -2)).fails("expired");
    add(root.crl(&[], -2, 500)).succeeds();
    add(root.crl(&[], -3, 500)).fails("a newer CRL");
    assert_eq!(bundle(&gateway).len(), 4);

    let authority = &chain_of(&gateway.issue("agent"))[1];
    let added = add(root.crl(&[authority], -1, 500));
    assert_contains(&added.succeeds().stderr, &format!("ca revoke {id}"));
    gateway.write("org.key", root.key());
    gateway.run("ca sign-root-crl --root-key org.key").fails("not the built-in root's key");
}

#[test]
fn importing_the_gateways_own_lists_ends_nobody_who_was_not_revoked() {
    let (_origin, gateway, held) = stage_with("renewal.grace = '1s'", "");
    let old = issue(&gateway, "bot");
    let renewed = renew(&gateway, "bot");
    gateway.run(&format!("suspend {}", held.serial)).succeeds();
    wait_until("the grace ends", || listed(&gateway) == serials([&old, &held]));
    gateway.run("ca crl --out own.pem").succeeds();
    assert_eq!(gateway.json("import-crl own.pem")["changed"], 0);
    gateway.client(&renewed).get("/").is_ok();
    assert_eq!(gateway.state(&held.serial), "suspended");
}

#[test]
fn importing_the_organisations_crl_revokes_the_authority_that_it_lists() {
    let (_origin, gateway, earlier) = stage();
    let root = Organisation::root(|_| {});
    root.adopt(&gateway);
    let agent = gateway.issue("under");
    gateway.write("org.crl", root.crl(&[&chain_of(&agent)[1]], -1, 500));
    gateway.run("import-crl org.crl").succeeds();
    gateway.client(&agent).get("/").is_refused("certificate_revoked");
    gateway.client(&earlier).get("/").is_ok();
}

#[test]
fn the_plain_listener_serves_the_lists_and_nothing_else() {
    let (_origin, gateway, _) = stage_with("verifiers.listen = '127.0.0.1:0'", "");
    let address = wait_for("the address is logged", || {
        Some(
            gateway
                .process
                .stderr()
                .split_once("OCSP are on http://")?
                .1
                .split('/')
                .next()?
                .to_owned(),
        )
    });
    let fetch = |path: &str| {
        let socket = TcpStream::connect(&address).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut raw = Raw::new(socket);
        raw.send(format!("GET {path} HTTP/1.1\r\nHost: pki\r\n\r\n"));
        raw.reply()
    };
    assert_eq!(fetch("/.drawbridge/pki/crl.pem").is_ok().text(), gateway.run("ca crl").stdout);
    for path in ["/", "/metrics", "/v1/ca", "/v1/signing/status"] {
        assert_eq!(fetch(path).status, 404, "{path}");
    }
}

#[test]
fn wrong_settings_are_named() {
    let (origin, gateway, _) = stage();
    for (setting, message) in [
        ("crl_lifetime = '1s'", "from 5m to 30d"),
        ("url = 'pki.example.com'", "expected a URL"),
        ("crl_lifetime = '1h'", "[verifiers] needs a restart"),
    ] {
        gateway.reload(&format!("verifiers.{setting}\n{}", origin.routes())).fails(message);
    }
}
