//! One P-256 authority, whose certificates and CRLs every proxy is given.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use rcgen::{
    BasicConstraints, Certificate, CertificateParams, CertificateRevocationListParams,
    DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyIdMethod, KeyPair,
    KeyUsagePurpose, PKCS_ECDSA_P256_SHA256, RevokedCertParams, SanType, SerialNumber,
};
use rustls::RootCertStore;
use rustls::pki_types::PrivatePkcs8KeyDer;
use time::Duration;

use crate::client::{Agent, HOST, tls};
use crate::machine::now;

/// The sponsor of every agent the authority certifies.
pub(crate) const SPONSOR: &str = "bench";
const LIFETIME: Duration = Duration::hours(8);
const BACKDATING: Duration = Duration::minutes(1);

pub(crate) type Serial = [u8; 16];

pub(crate) struct Pki {
    pub(crate) directory: PathBuf,
    issuer: Issuer<'static, KeyPair>,
    roots: Arc<RootCertStore>,
}

impl Pki {
    /// Writes the authority's certificate and the server's identity to `directory`.
    pub(crate) fn create(directory: &Path) -> Result<Self> {
        let mut params = profile("Benchmark authority")?;
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        let key = new_key()?;
        let root = params.self_signed(&key)?;
        let mut roots = RootCertStore::empty();
        roots.add(root.der().clone())?;
        let issuer = Issuer::new(params, key);
        let pki = Self { directory: directory.to_owned(), issuer, roots: Arc::new(roots) };

        let mut params = profile(HOST)?;
        params.subject_alt_names = vec![SanType::DnsName(HOST.try_into()?)];
        let (server, key) = pki.sign(params, ExtendedKeyUsagePurpose::ServerAuth)?;
        fs::write(directory.join("ca.crt"), root.pem())?;
        fs::write(directory.join("server.crt"), server.pem())?;
        fs::write(directory.join("server.key"), key.serialize_pem())?;
        fs::write(directory.join("server.pem"), server.pem() + &key.serialize_pem())?;
        Ok(pki)
    }

    pub(crate) fn agent(&self, role: &str, number: usize) -> Result<Agent> {
        // A fixed width keeps one name from being a prefix of another.
        let name = format!("{role}-{number:07}");
        let serial = random_serial()?;
        let mut params = profile(&name)?;
        params.serial_number = Some(SerialNumber::from_slice(&serial));
        params.distinguished_name.push(DnType::OrganizationalUnitName, SPONSOR);
        let (certificate, key) = self.sign(params, ExtendedKeyUsagePurpose::ClientAuth)?;
        let key = PrivatePkcs8KeyDer::from(key.serialize_der());
        let tls = tls::connector(&self.roots, Some((certificate.der().clone(), key.into())))?;
        Ok(Agent { name: name.into(), serial, tls })
    }

    pub(crate) fn agents(&self, role: &str, count: usize) -> Result<Vec<Agent>> {
        (0..count).map(|number| self.agent(role, number)).collect()
    }

    /// A client with no certificate.
    pub(crate) fn anonymous(&self) -> Result<Agent> {
        let tls = tls::connector(&self.roots, None)?;
        Ok(Agent { name: "anonymous".into(), serial: Serial::default(), tls })
    }

    /// Writes a CRL of `agents` and of `others` further serials, and returns its path.
    pub(crate) fn crl<'a>(
        &self,
        agents: impl IntoIterator<Item = &'a Agent>,
        others: usize,
    ) -> Result<PathBuf> {
        let this_update = now() - BACKDATING;
        let named = agents.into_iter().map(|agent| Ok(agent.serial));
        let mut serials: Vec<Serial> =
            named.chain((0..others).map(|_| random_serial())).collect::<Result<_>>()?;
        // In order, as `openssl ca` writes them. The peers would otherwise spend seconds sorting.
        serials.sort_unstable();
        let entries = serials.iter().map(|serial| RevokedCertParams {
            serial_number: SerialNumber::from_slice(serial),
            revocation_time: this_update,
            reason_code: None,
            invalidity_date: None,
        });
        let number = u64::try_from(this_update.unix_timestamp_nanos())?;
        let params = CertificateRevocationListParams {
            this_update,
            next_update: this_update + LIFETIME,
            crl_number: number.into(),
            issuing_distribution_point: None,
            revoked_certs: entries.collect(),
            key_identifier_method: KeyIdMethod::Sha256,
        };
        let path = self.directory.join(format!("{number}.crl"));
        let mut file = File::create(&path)?;
        file.write_all(params.signed_by(&self.issuer)?.pem()?.as_bytes())?;
        // Left dirty, these pages would be written back during someone's timed fsync.
        file.sync_all()?;
        Ok(path)
    }

    fn sign(
        &self,
        mut params: CertificateParams,
        purpose: ExtendedKeyUsagePurpose,
    ) -> Result<(Certificate, KeyPair)> {
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![purpose];
        params.use_authority_key_identifier_extension = true;
        let key = new_key()?;
        Ok((params.signed_by(&key, &self.issuer)?, key))
    }
}

/// A PEM certificate request for a new P-256 key.
pub(crate) fn certificate_request() -> Result<String> {
    Ok(CertificateParams::default().serialize_request(&new_key()?)?.pem()?)
}

/// Names the curve, because rcgen's default is the far slower P-384.
fn new_key() -> Result<KeyPair> {
    Ok(KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?)
}

fn profile(common_name: &str) -> Result<CertificateParams> {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, common_name);
    params.serial_number = Some(SerialNumber::from_slice(&random_serial()?));
    params.not_before = now() - BACKDATING;
    params.not_after = params.not_before + LIFETIME;
    Ok(params)
}

fn random_serial() -> Result<Serial> {
    let mut bytes = Serial::default();
    aws_lc_rs::rand::fill(&mut bytes)?;
    // Positive with no leading zero, so that DER keeps exactly these bytes.
    bytes[0] = bytes[0] & 0x7f | 0x40;
    Ok(bytes)
}
