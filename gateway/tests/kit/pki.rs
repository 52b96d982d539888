//! Identities, and a CA that is not the gateway's.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use drawbridge_certs::{Certificate, Timestamp};
use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams, DistinguishedName,
    DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyIdMethod, KeyPair, KeyUsagePurpose,
    RevokedCertParams,
};
use rustls::pki_types::pem::PemObject as _;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use time::OffsetDateTime;

/// A certificate chain and a key. They need not match.
#[derive(Clone, Debug)]
pub(crate) struct Identity {
    /// In lowercase hex.
    pub(crate) serial: String,
    /// PEM: the leaf, then any intermediates.
    pub(crate) chain: String,
    /// PEM.
    pub(crate) key: String,
}

pub(crate) struct OutsideCa {
    /// Its own certificate.
    pub(crate) pem: String,
    pub(crate) serial: String,
    /// What follows a leaf of this CA in a chain.
    intermediates: String,
    issuer: Issuer<'static, KeyPair>,
}

pub(crate) fn hours_from_now(hours: i64) -> OffsetDateTime {
    let now = OffsetDateTime::from_unix_timestamp(Timestamp::now().seconds().cast_signed());
    now.unwrap() + time::Duration::hours(hours)
}

impl Identity {
    pub(crate) fn new(chain: String, key: String) -> Self {
        Self { serial: serial_in(&chain), chain, key }
    }

    /// Reads an identity directory.
    pub(crate) fn load(directory: &Path) -> Self {
        let read = |name| fs::read_to_string(directory.join(name)).unwrap();
        Self::new(read("agent.crt"), read("agent.key"))
    }

    pub(crate) fn leaf(&self) -> Certificate {
        Certificate::parse(self.chain.as_bytes()).unwrap()
    }

    pub(crate) fn resolver(&self) -> Arc<SingleCertAndKey> {
        let chain = CertificateDer::pem_slice_iter(self.chain.as_bytes()).map(Result::unwrap);
        let key = PrivateKeyDer::from_pem_slice(self.key.as_bytes()).unwrap();
        let signer = rustls::crypto::aws_lc_rs::sign::any_supported_type(&key).unwrap();
        Arc::new(CertifiedKey::new(chain.collect(), signer).into())
    }
}

impl OutsideCa {
    pub(crate) fn new(name: &str) -> Self {
        let (params, key) = (authority(name), KeyPair::generate().unwrap());
        let pem = params.self_signed(&key).unwrap().pem();
        let issuer = Issuer::new(params, key);
        Self { serial: serial_in(&pem), pem, intermediates: String::new(), issuer }
    }

    pub(crate) fn intermediate(&self, name: &str) -> Self {
        self.intermediate_with(name, |_| {})
    }

    pub(crate) fn intermediate_with(
        &self,
        name: &str,
        adjust: impl FnOnce(&mut CertificateParams),
    ) -> Self {
        let (mut params, key) = (authority(name), KeyPair::generate().unwrap());
        adjust(&mut params);
        let pem = params.signed_by(&key, &self.issuer).unwrap().pem();
        let intermediates = format!("{pem}{}", self.intermediates);
        Self { serial: serial_in(&pem), pem, intermediates, issuer: Issuer::new(params, key) }
    }

    /// A client certificate with this common name, and a P-256 key.
    pub(crate) fn issue(&self, name: &str) -> Identity {
        self.issue_with(name, |_| {})
    }

    pub(crate) fn issue_with(
        &self,
        name: &str,
        adjust: impl FnOnce(&mut CertificateParams),
    ) -> Identity {
        self.certify(&KeyPair::generate().unwrap(), name, adjust)
    }

    /// A server certificate for `localhost` and `127.0.0.1`.
    pub(crate) fn server(&self) -> Identity {
        self.server_with(&KeyPair::generate().unwrap())
    }

    pub(crate) fn server_with(&self, key: &KeyPair) -> Identity {
        let hosts = CertificateParams::new(["localhost".into(), "127.0.0.1".into()]).unwrap();
        self.certify(key, "server", |params| {
            params.subject_alt_names = hosts.subject_alt_names;
            params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        })
    }

    pub(crate) fn certify(
        &self,
        key: &KeyPair,
        name: &str,
        adjust: impl FnOnce(&mut CertificateParams),
    ) -> Identity {
        let mut params = named(name);
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        adjust(&mut params);
        let leaf = params.signed_by(key, &self.issuer).unwrap().pem();
        Identity::new(leaf + &self.intermediates, key.serialize_pem())
    }

    /// A current CRL as PEM. The serials are in hex.
    pub(crate) fn crl(&self, serials: &[impl AsRef<str>]) -> String {
        self.crl_with(serials, |_| {})
    }

    pub(crate) fn crl_with(
        &self,
        serials: &[impl AsRef<str>],
        adjust: impl FnOnce(&mut CertificateRevocationListParams),
    ) -> String {
        let this_update = hours_from_now(-48);
        let entries = serials.iter().map(|serial| RevokedCertParams {
            serial_number: hex::decode(serial.as_ref()).unwrap().into(),
            revocation_time: this_update,
            reason_code: None,
            invalidity_date: None,
        });
        let mut params = CertificateRevocationListParams {
            this_update,
            next_update: hours_from_now(24),
            crl_number: 1.into(),
            issuing_distribution_point: None,
            revoked_certs: entries.collect(),
            key_identifier_method: KeyIdMethod::Sha256,
        };
        adjust(&mut params);
        params.signed_by(&self.issuer).unwrap().pem().unwrap()
    }
}

fn authority(name: &str) -> CertificateParams {
    let mut params = named(name);
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    params
}

fn named(name: &str) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    (params.not_before, params.not_after) = (hours_from_now(-72), hours_from_now(72));
    params
}

fn serial_in(pem: &str) -> String {
    Certificate::parse(pem.as_bytes()).unwrap().serial().to_string()
}
