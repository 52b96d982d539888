//! Rotations and revoked authorities, beside backups and audit checkpoints.

use rustix::process::Signal;

use crate::keys::steps::{Organisation, issuer_of, present, rotate};
use crate::kit::{Gateway, stage};

fn lose_all_and_restore(gateway: &mut Gateway) {
    gateway.stop(Signal::TERM).succeeds();
    std::fs::remove_dir_all(gateway.path("data")).unwrap();
    gateway.run("restore backup").succeeds();
    gateway.start_again();
}

#[test]
fn checkpoints_verify_under_any_root_that_the_authority_has_had() {
    let (_origin, mut gateway, _) = stage();
    let mut kept = gateway.run("audit checkpoint").stdout;
    gateway.run(&format!("ca revoke {}", present(&gateway))).succeeds();
    Organisation::root(|_| {}).department().adopt(&gateway);
    kept += &gateway.run("audit checkpoint").succeeds().stdout;
    gateway.write("kept", kept);
    gateway.run("audit verify --checkpoint kept").succeeds();
    gateway.stop(Signal::TERM).succeeds();
    gateway.run("audit verify --checkpoint kept").succeeds();
}

#[test]
fn a_restore_keeps_the_rotations_and_publishes_no_crl_that_has_forgotten_something() {
    let (_origin, mut gateway, old) = stage();
    let second = rotate(&gateway);
    let new = gateway.issue("new");
    gateway.run("backup backup").succeeds();
    gateway.run(&format!("ca revoke {}", issuer_of(&old))).succeeds();
    gateway.write("audit.json", gateway.json("audit").to_string());

    lose_all_and_restore(&mut gateway);
    assert_eq!(present(&gateway), second);
    gateway.anonymous().get("/.drawbridge/pki/crl.pem").is_error(503, "unavailable");
    gateway.run("recovery replay audit.json").succeeds();
    gateway.run("recovery release").succeeds();

    assert_eq!(gateway.json("ca list")["authorities"][0]["state"], "revoked");
    gateway.client(&old).get("/").is_refused("certificate_revoked");
    gateway.client(&new).get("/").is_ok();
    gateway.anonymous().get("/.drawbridge/pki/crl.pem").is_ok();
}
