//! What the entries of a revocation list mean, and who may sign one.

use drawbridge_certs::{Certificate, Crl, CrlError};
use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams, IsCa, Issuer,
    KeyIdMethod, KeyPair, KeyUsagePurpose, RevocationReason, RevokedCertParams, date_time_ymd,
};

/// Checks a list with serials from 1 up, whose CA has these key usages.
fn verify(
    usages: &[KeyUsagePurpose],
    reasons: &[Option<RevocationReason>],
) -> Result<Vec<Crl>, CrlError> {
    let (key, mut params) = (KeyPair::generate().unwrap(), CertificateParams::default());
    let issuer = Issuer::new(params.clone(), &key);
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.key_usages = usages.into();
    let ca = Certificate::from_der(params.self_signed(&key).unwrap().der()).unwrap();
    let entries = (1_u64..).zip(reasons).map(|(serial, reason)| RevokedCertParams {
        serial_number: serial.into(),
        revocation_time: date_time_ymd(2020, 1, 1),
        reason_code: *reason,
        invalidity_date: None,
    });
    let list = CertificateRevocationListParams {
        this_update: date_time_ymd(2020, 1, 1),
        next_update: date_time_ymd(2060, 1, 1),
        crl_number: 1.into(),
        issuing_distribution_point: None,
        revoked_certs: entries.collect(),
        key_identifier_method: KeyIdMethod::Sha256,
    };
    Crl::verify_all(list.signed_by(&issuer).unwrap().der(), &[&ca])
}

#[test]
fn a_hold_counts_and_is_reported_while_a_removal_revokes_nothing() {
    use RevocationReason::{CertificateHold, KeyCompromise, RemoveFromCrl};
    let reasons = [None, Some(RemoveFromCrl), Some(CertificateHold), Some(KeyCompromise)];
    let crl = verify(&[KeyUsagePurpose::CrlSign], &reasons).unwrap().remove(0);
    assert_eq!(crl.serials, ["1", "3", "4"].map(|serial| serial.parse().unwrap()));
    assert_eq!(crl.on_hold, 1);
    assert_eq!(crl.next_update.unwrap().to_string(), "2060-01-01T00:00:00Z");
}

#[test]
fn a_ca_whose_key_usage_leaves_out_crls_cannot_sign_one() {
    assert!(matches!(
        verify(&[KeyUsagePurpose::KeyCertSign], &[None]),
        Err(CrlError::NotCrlSigner(_))
    ));
    assert!(verify(&[], &[None]).is_ok());
}
