//! Rotating, and an organisation's CA that signs the gateway's requests.

use drawbridge_certs::{Certificate, Csr};
use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams, DnType, IsCa, Issuer,
    KeyIdMethod, KeyPair, KeyUsagePurpose, PublicKeyData, RevokedCertParams,
};
use serde_json::Value;

use crate::kit::{Gateway, Identity, hours_from_now};

pub(crate) struct Organisation {
    /// Its own certificate, then those above.
    pub(crate) chain: String,
    issuer: Issuer<'static, KeyPair>,
}

/// The key of a request from a gateway with the default key type.
struct Ed25519(Vec<u8>);

pub(crate) fn text(value: &Value) -> String {
    value.as_str().unwrap().to_owned()
}

/// The identifier of the authority that issues.
#[track_caller]
pub(crate) fn present(gateway: &Gateway) -> String {
    text(&gateway.json("ca list")["authorities"].as_array().unwrap().last().unwrap()["id"])
}

/// Returns the new authority's identifier.
#[track_caller]
pub(crate) fn rotate(gateway: &Gateway) -> String {
    text(&gateway.json("ca rotate")["id"])
}

pub(crate) fn chain_of(identity: &Identity) -> Vec<Certificate> {
    Certificate::parse_all(identity.chain.as_bytes()).unwrap()
}

pub(crate) fn issuer_of(identity: &Identity) -> String {
    chain_of(identity)[1].as_issuer().to_string()
}

/// Issues into the directory of the agent's name.
#[track_caller]
pub(crate) fn issue(gateway: &Gateway, agent: &str) -> Identity {
    gateway.run(&format!("issue {agent} --sponsor alice --out {agent}")).succeeds();
    Identity::load(&gateway.path(agent))
}

#[track_caller]
pub(crate) fn renew(gateway: &Gateway, directory: &str) -> Identity {
    let url = crate::signing::steps::url(gateway);
    gateway.run(&format!("renew --identity {directory} --url {url}")).succeeds();
    Identity::load(&gateway.path(directory))
}

pub(crate) fn take_root_key_offline(gateway: &Gateway) {
    std::fs::rename(gateway.path("data/ca/root.key"), gateway.path("offline.key")).unwrap();
}

impl Organisation {
    pub(crate) fn root(adjust: impl FnOnce(&mut CertificateParams)) -> Self {
        let (params, key) = (authority("Example Root", adjust), KeyPair::generate().unwrap());
        Self { chain: params.self_signed(&key).unwrap().pem(), issuer: Issuer::new(params, key) }
    }

    pub(crate) fn department(&self) -> Self {
        let (params, key) = (authority("Example Platform", |_| {}), KeyPair::generate().unwrap());
        let chain = params.signed_by(&key, &self.issuer).unwrap().pem() + &self.chain;
        Self { chain, issuer: Issuer::new(params, key) }
    }

    pub(crate) fn key(&self) -> String {
        self.issuer.key().serialize_pem()
    }

    /// Has the gateway make a request, and signs it under a name of this CA's choosing.
    #[track_caller]
    pub(crate) fn certify(
        &self,
        gateway: &Gateway,
        adjust: impl FnOnce(&mut CertificateParams),
    ) -> String {
        let request = Csr::parse(gateway.run("ca csr").succeeds().stdout.as_bytes()).unwrap();
        let key = Ed25519(request.public_key().spki().last_chunk::<32>().unwrap().into());
        authority("Example Agents", adjust).signed_by(&key, &self.issuer).unwrap().pem()
    }

    /// Puts the gateway's authority under this CA, and returns its identifier.
    #[track_caller]
    pub(crate) fn adopt(&self, gateway: &Gateway) -> String {
        gateway.write("signed.pem", self.certify(gateway, |_| {}) + &self.chain);
        text(&gateway.json("ca import signed.pem")["id"])
    }

    /// Valid between two times, in hours from now.
    pub(crate) fn crl(&self, revoked: &[&Certificate], from: i64, until: i64) -> String {
        let entry = |certificate: &&Certificate| RevokedCertParams {
            serial_number: certificate.serial().significant_bytes().to_vec().into(),
            revocation_time: hours_from_now(from),
            reason_code: None,
            invalidity_date: None,
        };
        let params = CertificateRevocationListParams {
            revoked_certs: revoked.iter().map(entry).collect(),
            this_update: hours_from_now(from),
            next_update: hours_from_now(until),
            crl_number: 1.into(),
            key_identifier_method: KeyIdMethod::Sha256,
            issuing_distribution_point: None,
        };
        params.signed_by(&self.issuer).unwrap().pem().unwrap()
    }
}

impl PublicKeyData for Ed25519 {
    fn der_bytes(&self) -> &[u8] {
        &self.0
    }

    fn algorithm(&self) -> &'static rcgen::SignatureAlgorithm {
        &rcgen::PKCS_ED25519
    }
}

fn authority(name: &str, adjust: impl FnOnce(&mut CertificateParams)) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, name);
    params.distinguished_name.push(DnType::OrganizationName, "Zürich, Example & Co");
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    (params.not_before, params.not_after) = (hours_from_now(-1), hours_from_now(1000));
    adjust(&mut params);
    params
}
