//! ML-DSA in every place that takes it.

use drawbridge_certs::{Certificate, KeyFamily};
use rustls::NamedGroup;

use crate::kit::{Identity, get, stage_with};
use crate::signing::steps::{Repo, signer};

fn families(identity: &Identity) -> Vec<KeyFamily> {
    let chain = Certificate::parse_all(identity.chain.as_bytes()).unwrap();
    chain.iter().map(|link| link.public_key().unwrap().family()).collect()
}

#[test]
fn ml_dsa_agents_of_an_ml_dsa_authority_connect_renew_sign_and_are_revoked() {
    let (origin, gateway, classical) = stage_with("authority.key_type = 'ml-dsa-65'", "");
    assert_eq!(families(&classical), [KeyFamily::Ed25519, KeyFamily::MlDsa]);
    gateway.client(&classical).get("/mcp").is_ok();

    let first = signer(&gateway, "bot", "--key-type ml-dsa-65");
    let agreed = gateway.client(&first).raw().tls().negotiated_key_exchange_group().unwrap().name();
    assert_eq!(agreed, NamedGroup::X25519MLKEM768);
    gateway.run("renew --identity bot").succeeds();
    let renewed = Identity::load(&gateway.path("bot"));
    assert_ne!(renewed.key, first.key);
    assert_eq!(families(&renewed), [KeyFamily::MlDsa; 2]);
    let mut connection = gateway.client(&renewed).http2().connect();
    let stream = connection.open(get("/mcp/sse"));
    assert_eq!(origin.last().header("drawbridge-serial"), Some(renewed.serial.as_str()));

    let repo = Repo::new(&gateway, "");
    let mut sizes = Vec::new();
    for flags in ["", "--key-type ml-dsa-65"] {
        repo.sign_as(&format!("bot {flags}"));
        sizes.push(repo.output(&format!("cat-file commit {}", repo.commit("-S"))).len());
        repo.run("attest --commit HEAD").succeeds();
    }
    // An ML-DSA-65 key and signature have 5,261 bytes.
    assert!(sizes[1] > sizes[0] + 5000, "{sizes:?}");
    assert_eq!(repo.verdicts("HEAD"), "good good");
    repo.run("verify-attestation").succeeds();

    gateway.run(&format!("revoke {} --reason key-compromise", first.serial)).succeeds();
    stream.is_cut();
    gateway.client(&renewed).get("/mcp").is_refused("certificate_revoked");
    assert_eq!(repo.verdicts("HEAD"), "revoked revoked");
}
