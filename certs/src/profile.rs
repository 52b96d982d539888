//! What each kind of certificate says.

use std::time::Duration;

use der::oid::db::rfc5280::{ID_AD_OCSP, ID_PE_AUTHORITY_INFO_ACCESS};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType,
    ExtendedKeyUsagePurpose as Usage, IsCa, KeyUsagePurpose, SanType,
};
use x509_cert::ext::pkix::AccessDescription;
use x509_cert::ext::pkix::name::GeneralName;

use crate::certificate::IssuerId;
use crate::clock::{Span, Timestamp};
use crate::digest::random_bytes;
use crate::keys::PublicKey;
use crate::names::{AgentName, Realm, Sponsor};
use crate::serial::Serial;

pub const DEFAULT_LIFETIME: Span = Span::from_secs(8 * 3600);
pub const MAX_LIFETIME: Span = Span::from_secs(24 * 3600);

const ROOT_LIFETIME: Duration = Duration::from_hours(20 * 365 * 24);
pub const INTERMEDIATE_LIFETIME: Span = Span::from_secs(10 * 365 * 24 * 3600);
/// A certificate starts this early, for peers whose clock is behind ours.
pub const BACKDATING: Duration = Duration::from_mins(1);
/// All that the bridge authority may vouch for: agents, their signatures and their status.
/// `serverAuth` is absent, so its key cannot stand in for the gateway.
const BRIDGE_AUTHORITY_USAGES: [Usage; 5] = [
    Usage::ClientAuth,
    Usage::CodeSigning,
    Usage::EmailProtection,
    Usage::TimeStamping,
    Usage::OcspSigning,
];

/// The arc under which each [`BuildFact`] has its extension.
pub(crate) const BUILD_FACTS: [u64; 8] = [1, 3, 6, 1, 4, 1, 57264, 1];

/// The content of one bridge certificate.
pub struct BridgeProfile<'a> {
    pub realm: &'a Realm,
    pub agent: &'a AgentName,
    pub sponsor: &'a Sponsor,
    pub key: &'a PublicKey,
    /// Rounded up to a whole second.
    pub not_after: Timestamp,
    pub build: &'a [(BuildFact, String)],
}

/// What a workload's certificate says of its build. The number is the last arc of the extension
/// that Sigstore has published for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BuildFact {
    Issuer = 8,
    SignerUri = 9,
    SignerDigest = 10,
    RunnerEnvironment = 11,
    RepositoryUri = 12,
    RepositoryDigest = 13,
    RepositoryRef = 14,
    RepositoryId = 15,
    OwnerUri = 16,
    OwnerId = 17,
    ConfigUri = 18,
    ConfigDigest = 19,
    Trigger = 20,
    RunUri = 21,
    Visibility = 22,
    Environment = 23,
}

pub(crate) fn root(name: &str, now: Timestamp) -> CertificateParams {
    let mut params = authority(name, now, ROOT_LIFETIME, 1);
    params.use_authority_key_identifier_extension = false;
    params
}

pub(crate) fn server_authority(name: &str, now: Timestamp) -> CertificateParams {
    let mut params = authority(name, now, INTERMEDIATE_LIFETIME.duration(), 0);
    params.extended_key_usages = vec![Usage::ServerAuth];
    params
}

/// Clients pick a chain by CA name, so each authority has its own.
pub(crate) fn bridge_authority_name() -> String {
    format!("Drawbridge Bridge Authority {}", hex::encode(random_bytes::<4>()))
}

pub(crate) fn bridge_authority(name: &str, now: Timestamp) -> CertificateParams {
    let mut params = authority(name, now, INTERMEDIATE_LIFETIME.duration(), 0);
    params.extended_key_usages = BRIDGE_AUTHORITY_USAGES.into();
    params
}

pub(crate) fn server(
    hosts: &[String],
    now: Timestamp,
    not_after: Timestamp,
) -> Result<CertificateParams, rcgen::Error> {
    let mut params = leaf(now, not_after, Usage::ServerAuth);
    params.distinguished_name.push(DnType::CommonName, "Drawbridge gateway");
    params.subject_alt_names = CertificateParams::new(hosts)?.subject_alt_names;
    Ok(params)
}

pub(crate) fn bridge(
    profile: &BridgeProfile<'_>,
    now: Timestamp,
    not_after: Timestamp,
) -> Result<CertificateParams, rcgen::Error> {
    let mut params = leaf(now, not_after, Usage::ClientAuth);
    params.distinguished_name = agent_subject(profile.realm, profile.sponsor, profile.agent);
    let spiffe_id = profile.realm.spiffe_id(profile.agent);
    params.subject_alt_names = vec![SanType::URI(spiffe_id.try_into()?)];
    for (fact, text) in profile.build {
        let value =
            der::Encode::to_der(text).map_err(|_| rcgen::Error::CouldNotParseCertificate)?;
        let oid = [&BUILD_FACTS[..], &[*fact as u64]].concat();
        params.custom_extensions.push(rcgen::CustomExtension::from_oid_content(&oid, value));
    }
    Ok(params)
}

/// Names the certificate's CRL and OCSP responder, which are under `url`.
pub(crate) fn point_to_status(
    params: &mut CertificateParams,
    url: &str,
    issuer: IssuerId,
) -> der::Result<()> {
    let uris = vec![format!("{url}/crl/{issuer}")];
    params.crl_distribution_points = vec![rcgen::CrlDistributionPoint { uris }];
    let responder = GeneralName::UniformResourceIdentifier(format!("{url}/ocsp").try_into()?);
    let access = [AccessDescription { access_method: ID_AD_OCSP, access_location: responder }];
    let oid: Vec<_> = ID_PE_AUTHORITY_INFO_ACCESS.arcs().map(u64::from).collect();
    let value = der::Encode::to_der(&access)?;
    params.custom_extensions.push(rcgen::CustomExtension::from_oid_content(&oid, value));
    Ok(())
}

pub(crate) fn agent_subject(
    realm: &Realm,
    sponsor: &Sponsor,
    agent: &AgentName,
) -> DistinguishedName {
    let mut subject = DistinguishedName::new();
    subject.push(DnType::OrganizationName, realm.organisation());
    subject.push(DnType::OrganizationalUnitName, sponsor.as_str());
    subject.push(DnType::CommonName, agent.as_str());
    subject
}

/// A CA's subject is its common name alone.
fn authority_subject(name: &str) -> DistinguishedName {
    let mut subject = DistinguishedName::new();
    subject.push(DnType::CommonName, name);
    subject
}

fn authority(name: &str, now: Timestamp, lifetime: Duration, depth: u8) -> CertificateParams {
    let mut params = common(now, now + lifetime);
    params.distinguished_name = authority_subject(name);
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(depth));
    params.key_usages = vec![
        KeyUsagePurpose::DigitalSignature,
        KeyUsagePurpose::KeyCertSign,
        KeyUsagePurpose::CrlSign,
    ];
    params
}

pub(crate) fn leaf(now: Timestamp, not_after: Timestamp, usage: Usage) -> CertificateParams {
    let mut params = common(now, not_after);
    params.is_ca = IsCa::ExplicitNoCa;
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.extended_key_usages = vec![usage];
    params
}

fn common(now: Timestamp, not_after: Timestamp) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.serial_number = Some(Serial::random().significant_bytes().to_vec().into());
    params.not_before = (now - BACKDATING).to_x509();
    params.not_after = not_after.to_x509();
    params.use_authority_key_identifier_extension = true;
    params
}
