//! The bridge authority as an intermediate under the organisation's own root.

use drawbridge_certs::Certificate;
use rcgen::{
    BasicConstraints, CertificateParams, ExtendedKeyUsagePurpose as Usage, IsCa, KeyUsagePurpose,
};

use crate::keys::steps::{Organisation, chain_of, issue, issuer_of, present, renew};
use crate::kit::{as_people_save_it, assert_contains, hours_from_now, stage, stage_trusting};

#[test]
fn agents_get_a_chain_up_to_the_organisations_root() {
    let (_origin, mut gateway, earlier) = stage();
    let root = Organisation::root(|_| {});
    let department = root.department();
    let signed = department.certify(&gateway, |_| {});
    // The request waits for its answer across a restart.
    gateway.restart();
    let [_, utf16, _] = as_people_save_it(&department.chain);
    gateway.write("above.pem", utf16);
    gateway.write("signed.der", Certificate::parse(signed.as_bytes()).unwrap().der());
    gateway.run("ca import above.pem signed.der").succeeds().prints("Example Agents");
    gateway.run("ca import signed.der").fails("has this key already");
    gateway.restart();

    for agent in [issue(&gateway, "bot"), renew(&gateway, "bot")] {
        let mut chain = chain_of(&agent);
        chain.push(Certificate::parse(root.chain.as_bytes()).unwrap());
        assert_eq!(chain.len(), 4);
        assert!(chain.windows(2).all(|pair| pair[0].is_issued_by(&pair[1])));
        gateway.client(&agent).get("/").is_ok();
    }
    gateway.client(&earlier).get("/").is_ok();
    assert_eq!(gateway.run("ca export").stdout, signed + &department.chain);
}

#[test]
fn a_certificate_that_could_not_do_the_work_is_refused() {
    type Adjust = fn(&mut CertificateParams);
    let (_origin, gateway, agent) = stage();
    let root = Organisation::root(|_| {});
    let import = |pem: String| {
        gateway.write("signed.pem", pem);
        gateway.run("ca import signed.pem")
    };
    let faults: [(Adjust, &str); 6] = [
        (|it| it.is_ca = IsCa::ExplicitNoCa, "CA:TRUE"),
        (|it| it.key_usages = vec![KeyUsagePurpose::CrlSign], "lacks keyCertSign"),
        (|it| it.key_usages = vec![KeyUsagePurpose::KeyCertSign], "lacks cRLSign"),
        (|it| it.extended_key_usages = vec![Usage::ServerAuth], "lacks clientAuth"),
        (|it| it.not_before = hours_from_now(2), "is not valid before"),
        (|it| (it.not_before, it.not_after) = (hours_from_now(-3), hours_from_now(-2)), "expired"),
    ];
    for (adjust, message) in faults {
        import(root.certify(&gateway, adjust) + &root.chain).fails(message);
    }
    let narrow = Organisation::root(|it| it.is_ca = IsCa::Ca(BasicConstraints::Constrained(1)));
    let narrow = narrow.department();
    import(narrow.certify(&gateway, |_| {}) + &narrow.chain).fails("path length");
    let namesake = Organisation::root(|_| {});
    import(root.certify(&gateway, |_| {}) + &namesake.chain).fails("up to the root");
    import(root.department().chain).fails("no certificate here is for the key");
    import("not a certificate".to_owned()).fails("signed.pem: it holds no certificate");
    assert_eq!(present(&gateway), issuer_of(&agent));
}

#[test]
fn what_limits_an_authority_is_told_and_kept_to() {
    let (_origin, gateway, _) = stage();
    let root = Organisation::root(|it| it.not_after = hours_from_now(2));
    let signed = root.certify(&gateway, |it| it.extended_key_usages = vec![Usage::ClientAuth]);
    gateway.write("signed.pem", signed + &root.chain);
    assert_contains(&gateway.run("ca import signed.pem").succeeds().stderr, "lacks codeSigning");
    let end = Certificate::parse(root.chain.as_bytes()).unwrap().not_after();
    assert_eq!(gateway.issue("agent").leaf().not_after(), end);
}

#[test]
fn only_the_newest_requests_wait() {
    let (_origin, gateway, _) = stage();
    let root = Organisation::root(|_| {});
    let signed: Vec<_> = (0..9).map(|_| root.certify(&gateway, |_| {}) + &root.chain).collect();
    gateway.write("oldest.pem", &signed[0]);
    gateway.write("next.pem", &signed[1]);
    gateway.run("ca import oldest.pem").fails("no certificate here is for the key");
    gateway.run("ca import next.pem").succeeds();
}

#[test]
fn a_rotation_never_leaves_the_organisations_root_unasked() {
    let (_origin, gateway, _) = stage();
    let root = Organisation::root(|_| {});
    gateway.write("org.key", root.key());
    gateway.write("org.crt", &root.chain);
    gateway.run("ca rotate --root-key org.key --root-cert org.crt").succeeds();
    gateway.run("ca rotate").fails("the present authority is under");
    gateway.run("ca rotate --root-key org.key").succeeds().prints("Example Root");
}

#[test]
fn the_root_may_be_a_client_ca_too_and_two_authorities_may_share_a_name() {
    let root = Organisation::root(|_| {});
    let (_origin, gateway) = stage_trusting(&root.chain);
    let (first, old) = (root.adopt(&gateway), gateway.issue("old"));
    root.adopt(&gateway);
    let new = gateway.issue("new");
    gateway.client(&old).get("/").is_ok();

    gateway.run(&format!("ca revoke {first}")).succeeds();
    gateway.client(&old).get("/").is_refused("certificate_revoked");
    gateway.client(&new).get("/").is_ok();
    assert_eq!(gateway.json(&format!("show {}", new.serial))["kind"], "bridge_cert");
}
