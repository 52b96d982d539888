//! Signed commits and attestations, across rotations.

use crate::keys::steps::{Organisation, issuer_of, renew, rotate};
use crate::signing::steps::{Repo, gateway, url};

#[test]
fn signatures_stay_good_until_their_authority_is_revoked() {
    let gateway = gateway("");
    let (repo, bot) = Repo::signing(&gateway);
    repo.commit("-S");
    repo.run("attest --commit HEAD").succeeds();
    rotate(&gateway);
    // The agent's certificate is still the old authority's, and its work certificate the new one's.
    repo.commit("-S");
    repo.run("attest --commit HEAD").succeeds();
    assert_eq!(repo.verdicts("HEAD"), "good good");
    repo.run("verify-attestation").succeeds();

    renew(&gateway, "bot");
    gateway.run(&format!("ca revoke {}", issuer_of(&bot))).succeeds();
    repo.commit("-S");
    assert_eq!(repo.verdicts("HEAD"), "revoked good good");
    assert_eq!(repo.run("verify-attestation --json").status, Some(1));
}

#[test]
fn either_root_verifies_all_after_a_move_to_the_organisations() {
    let gateway = gateway("");
    let (repo, _) = Repo::signing(&gateway);
    repo.commit("-S");
    let root = Organisation::root(|_| {});
    root.department().adopt(&gateway);
    repo.commit("-S");
    gateway.write("org.crt", &root.chain);
    gateway.write("stranger.crt", Organisation::root(|_| {}).chain);

    for trust in ["", "--ca ../org.crt", "--ca ../data/ca/bridge-ca.crt"] {
        assert_eq!(repo.verdicts(&format!("HEAD {trust}")), "good good", "{trust}");
    }
    let by_stranger = format!("git verify HEAD --ca ../stranger.crt --url {}", url(&gateway));
    repo.run(&by_stranger).fails("not from a bridge authority under the trusted root");
}

#[test]
fn a_revoked_authority_hands_over_to_nobody() {
    let gateway = gateway("");
    let (repo, bot) = Repo::signing(&gateway);
    repo.commit("-S");
    gateway.run(&format!("ca revoke {}", issuer_of(&bot))).succeeds();
    assert_eq!(repo.verdicts("HEAD"), "revoked");
    rotate(&gateway);
    assert_eq!(repo.verdicts("HEAD"), "revoked");
    repo.run("git verify HEAD --ca ../data/ca/bridge-ca.crt").fails("not from a bridge authority");
}
