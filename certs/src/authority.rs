//! The certificate authority: a root, and two intermediates that do the daily signing.

use std::path::Path;
use std::time::Duration;

use rcgen::{CertificateParams, Issuer, KeyIdMethod, KeyPair};

use crate::certificate::{Certificate, CertificateError};
use crate::clock::Timestamp;
use crate::digest::random_bytes;
use crate::files::{self, FileError, Readers};
use crate::keys::{KeyError, KeyType, PrivateKey, PublicKey};
use crate::names::NameError;
use crate::profile::{self, BridgeProfile, MAX_LIFETIME};
use crate::signing::{WORK_LIFETIME, WorkProfile};

/// The root's key is used once, at creation, and never read again: it can be moved offline.
pub struct Authority {
    root: Certificate,
    server: Signer,
    bridge: Signer,
}

/// A new certificate and the intermediate that signed it.
pub struct IssuedCertificate {
    pub leaf: Certificate,
    pub intermediate: Certificate,
}

#[derive(Debug, thiserror::Error)]
pub enum AuthorityError {
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Key(#[from] KeyError),
    #[error(transparent)]
    Name(#[from] NameError),
    #[error(transparent)]
    Certificate(#[from] CertificateError),
    #[error("signing failed: {0}")]
    Signing(#[from] rcgen::Error),
    #[error("a bridge certificate lives at most 24h")]
    LifetimeTooLong,
    #[error("the certificate would already have expired")]
    LifetimeOver,
    #[error("the issuing CA expired at {0}")]
    Expired(Timestamp),
}

struct Signer {
    certificate: Certificate,
    issuer: Issuer<'static, KeyPair>,
}

const ROOT: &str = "root";
const SERVER: &str = "server-ca";
const BRIDGE: &str = "bridge-ca";

impl Authority {
    /// Creates a hierarchy in `directory`, which must not exist. A crash leaves none or all of it.
    pub fn create(directory: &Path, key: KeyType, now: Timestamp) -> Result<Self, AuthorityError> {
        let staging = directory.with_extension("new");
        files::create_private_directory(&staging)?;
        // Clients pick a chain by CA name, so two installations must not share names.
        let tag = hex::encode(random_bytes::<4>());

        let root_key = PrivateKey::generate(KeyType::P256)?;
        let root = profile::root(&format!("Drawbridge Root {tag}"), now);
        save(&staging, ROOT, &root.self_signed(&root_key.pair)?, &root_key)?;
        let root = Issuer::new(root, root_key.pair);

        let server = profile::server_authority(&format!("Drawbridge Server CA {tag}"), now);
        let bridge = profile::bridge_authority(&format!("Drawbridge Bridge Authority {tag}"), now);
        for (name, params, key_type) in [(SERVER, server, KeyType::P256), (BRIDGE, bridge, key)] {
            let key = PrivateKey::generate(key_type)?;
            save(&staging, name, &params.signed_by(&key.pair, &root)?, &key)?;
        }
        files::rename(&staging, directory)?;
        Self::open(directory)
    }

    pub fn open(directory: &Path) -> Result<Self, AuthorityError> {
        let root = files::load(&directory.join(ROOT).with_extension("crt"), Certificate::parse)?;
        let server = Signer::open(&directory.join(SERVER), &root)?;
        let bridge = Signer::open(&directory.join(BRIDGE), &root)?;
        Ok(Self { root, server, bridge })
    }

    pub fn root(&self) -> &Certificate {
        &self.root
    }

    pub fn bridge_authority(&self) -> &Certificate {
        &self.bridge.certificate
    }

    pub fn issue_bridge(
        &self,
        profile: &BridgeProfile<'_>,
        now: Timestamp,
    ) -> Result<IssuedCertificate, AuthorityError> {
        profile.agent.ensure_issuable()?;
        let latest = now + MAX_LIFETIME.duration();
        if profile.not_after > latest {
            return Err(AuthorityError::LifetimeTooLong);
        }
        if profile.not_after <= now {
            return Err(AuthorityError::LifetimeOver);
        }
        let rounded_up = (profile.not_after + Duration::from_millis(999)).min(latest);
        let not_after = self.bridge.clamp(rounded_up, now)?;
        self.bridge.sign(&profile::bridge(profile, now, not_after)?, profile.key)
    }

    pub fn issue_work(
        &self,
        profile: &WorkProfile<'_>,
        now: Timestamp,
    ) -> Result<IssuedCertificate, AuthorityError> {
        let not_after =
            self.bridge.clamp(now + profile.lifetime.min(WORK_LIFETIME).duration(), now)?;
        self.bridge.sign(&profile.params(now, not_after)?, profile.key)
    }

    /// No message may be readable as a certificate or a CRL, which are DER sequences. A
    /// countersignature's is a DER set, and a status export's starts with `DSSEv1`.
    pub(crate) fn sign_as_bridge_authority(&self, message: &[u8]) -> Result<Vec<u8>, KeyError> {
        rcgen::SigningKey::sign(self.bridge.issuer.key(), message)
            .map_err(|_| KeyError::Unsupported)
    }

    /// Issues the gateway's own certificate, with a new P-256 key: every client can use that.
    pub fn issue_server(
        &self,
        hosts: &[String],
        lifetime: Duration,
        now: Timestamp,
    ) -> Result<(IssuedCertificate, PrivateKey), AuthorityError> {
        let key = PrivateKey::generate(KeyType::P256)?;
        let params = profile::server(hosts, now, self.server.clamp(now + lifetime, now)?)?;
        Ok((self.server.sign(&params, &key.public_key()?)?, key))
    }
}

impl IssuedCertificate {
    /// The leaf, then the intermediate.
    pub fn to_pem(&self) -> String {
        self.leaf.to_pem() + &self.intermediate.to_pem()
    }
}

impl Signer {
    fn open(stem: &Path, root: &Certificate) -> Result<Self, FileError> {
        let (certificate_path, key_path) = (stem.with_extension("crt"), stem.with_extension("key"));
        let certificate = files::load(&certificate_path, Certificate::parse)?;
        let key = files::load(&key_path, PrivateKey::parse)?;
        if key.fingerprint() != certificate.key_fingerprint() {
            return Err(FileError::new(&key_path, "the key does not match its certificate"));
        }
        let (true, Some(name), Some(key_identifier)) = (
            certificate.is_issued_by(root),
            certificate.common_name(),
            certificate.key_identifier(),
        ) else {
            return Err(FileError::new(
                &certificate_path,
                "it is not an intermediate of this root",
            ));
        };
        let mut params = CertificateParams::default();
        params.distinguished_name = profile::authority_subject(&name);
        params.key_identifier_method = KeyIdMethod::PreSpecified(key_identifier);
        Ok(Self { certificate, issuer: Issuer::new(params, key.pair) })
    }

    /// No certificate outlives its issuer.
    fn clamp(&self, not_after: Timestamp, now: Timestamp) -> Result<Timestamp, AuthorityError> {
        let end = self.certificate.not_after();
        if end <= now { Err(AuthorityError::Expired(end)) } else { Ok(not_after.min(end)) }
    }

    fn sign(
        &self,
        params: &CertificateParams,
        key: &PublicKey,
    ) -> Result<IssuedCertificate, AuthorityError> {
        let leaf = Certificate::from_der(params.signed_by(&key.parsed, &self.issuer)?.der())?;
        Ok(IssuedCertificate { leaf, intermediate: self.certificate.clone() })
    }
}

fn save(
    directory: &Path,
    name: &str,
    certificate: &rcgen::Certificate,
    key: &PrivateKey,
) -> Result<(), FileError> {
    let stem = directory.join(name);
    files::write(&stem.with_extension("key"), key.to_pem().as_bytes(), Readers::Owner)?;
    let pem = crate::text::to_pem("CERTIFICATE", certificate.der());
    files::write(&stem.with_extension("crt"), pem.as_bytes(), Readers::Anyone)
}
