//! The hierarchy and its profiles.

use std::fs;
use std::time::Duration;

use der::Decode as _;
use der::oid::db::rfc5280::{ID_KP_CLIENT_AUTH, ID_KP_SERVER_AUTH};
use drawbridge_certs::{
    Authority, AuthorityError, Certificate, ClientTrust, Provenance, TrustError,
};
use x509_cert::ext::pkix::{
    AuthorityKeyIdentifier, BasicConstraints, ExtendedKeyUsage, KeyUsage, SubjectKeyIdentifier,
};

use crate::{Fixture, HOUR};

/// Whether the extension is critical, and its value.
fn extension<T>(certificate: &Certificate) -> (bool, T)
where
    T: der::DecodeOwned<Error = der::Error> + der::oid::AssociatedOid,
{
    let parsed = x509_cert::Certificate::from_der(certificate.der()).unwrap();
    parsed.tbs_certificate().get_extension().unwrap().unwrap()
}

#[test]
fn every_link_has_what_a_strict_verifier_asks_for() {
    let fixture = Fixture::new();
    let (bridge, _) = fixture.issue(fixture.now, HOUR).unwrap();
    let (server, _) =
        fixture.authority.issue_server(&["localhost".into()], HOUR, fixture.now).unwrap();
    for issued in [&bridge, &server] {
        let chain = [&issued.leaf, &issued.intermediate, fixture.authority.root()];
        for (depth, (below, above)) in (0..).zip(chain.iter().zip(&chain[1..])) {
            assert!(below.is_issued_by(above));
            let named = extension::<AuthorityKeyIdentifier>(below).1.key_identifier;
            assert_eq!(named, Some(extension::<SubjectKeyIdentifier>(above).1.0));
            let constraints = BasicConstraints { ca: true, path_len_constraint: Some(depth) };
            assert_eq!(extension(above), (true, constraints));
            assert!(extension::<KeyUsage>(above).1.key_cert_sign());
        }
        assert!(!issued.leaf.is_ca() && !extension::<KeyUsage>(&issued.leaf).1.key_cert_sign());
    }
    let usages = |certificate| extension::<ExtendedKeyUsage>(certificate).1.0;
    assert_eq!(usages(&bridge.leaf), [ID_KP_CLIENT_AUTH]);
    assert_eq!(usages(&server.intermediate), [ID_KP_SERVER_AUTH]);
    assert!(!usages(&bridge.intermediate).contains(&ID_KP_SERVER_AUTH));
}

#[test]
fn only_a_bridge_certificate_of_this_authority_is_trusted_and_only_in_its_time() {
    let fixture = Fixture::new();
    let now = fixture.now;
    let trust = ClientTrust::new(fixture.authority.bridge_authority(), &[]).unwrap();
    let verify = |issued: &drawbridge_certs::IssuedCertificate, at| {
        let chain = [issued.leaf.der().clone(), issued.intermediate.der().clone()];
        trust.verify(&chain, at).map(|chain| chain.provenance)
    };
    let (own, _) = fixture.issue(now, HOUR).unwrap();
    assert_eq!(verify(&own, now - Duration::from_secs(30)), Ok(Provenance::BridgeAuthority));
    assert_eq!(verify(&own, now - HOUR), Err(TrustError::NotYetValid));
    assert_eq!(verify(&own, now + 2 * HOUR), Err(TrustError::Expired));

    let (foreign, _) = Fixture::new().issue(now, HOUR).unwrap();
    assert_eq!(verify(&foreign, now), Err(TrustError::UnknownIssuer));
    let (server, _) = fixture.authority.issue_server(&["localhost".into()], HOUR, now).unwrap();
    assert_eq!(verify(&server, now), Err(TrustError::WrongUsage));
}

#[test]
fn a_lifetime_is_capped_at_a_day_and_at_the_issuers_own_end() {
    let fixture = Fixture::new();
    let ends =
        |at, lifetime| fixture.issue(at, lifetime).map(|(issued, _)| issued.leaf.not_after());
    let (now, instant) = (fixture.now, Duration::from_millis(1));
    assert_eq!(ends(now + instant, 24 * HOUR).unwrap(), now + 24 * HOUR);
    assert!(matches!(ends(now, 24 * HOUR + instant), Err(AuthorityError::LifetimeTooLong)));
    assert!(matches!(ends(now, Duration::ZERO), Err(AuthorityError::LifetimeOver)));

    let last = fixture.authority.bridge_authority().not_after();
    assert_eq!(ends(last - HOUR, 8 * HOUR).unwrap(), last);
    assert!(matches!(ends(last, HOUR), Err(AuthorityError::Expired(_))));
}

#[test]
fn a_directory_with_another_installations_files_does_not_open() {
    let (own, other) = (Fixture::new(), Fixture::new());
    let [own, other] = [&own, &other].map(|fixture| fixture.directory.path().join("ca"));
    for (file, fault) in
        [("bridge-ca.key", "does not match"), ("bridge-ca.crt", "not an intermediate")]
    {
        fs::copy(other.join(file), own.join(file)).unwrap();
        let message = Authority::open(&own).err().unwrap().to_string();
        assert!(message.contains(file) && message.contains(fault), "{message}");
    }
}
