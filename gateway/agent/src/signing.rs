//! Signing with a work certificate, and fetching the status that verification needs.

use std::time::Duration;

use drawbridge_certs::jose::{base64url, from_base64url};
use drawbridge_certs::signing::attestation::{PAYLOAD_TYPE, Statement};
use drawbridge_certs::signing::{
    Countersignature, Detached, Envelope, Evidence, MAX_STATUS_BYTES, Repository, Witnessed,
};
use drawbridge_certs::{Certificate, Csr, KeyFamily, KeyType, PrivateKey, Sha256};
use http::Method;
use http::uri::PathAndQuery;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::time::Instant;

use crate::agent::Agent;
use crate::error::Error;
use crate::reply::{Reply, answer, promptly};
use crate::transport::{Outgoing, Transport};
use crate::url::GatewayUrl;

/// A work certificate and its key, which exists nowhere but here.
pub struct Signer<'a> {
    agent: &'a Agent,
    key: PrivateKey,
    work: Certificate,
    authority: Certificate,
    asked_at: Instant,
}

#[derive(Deserialize)]
struct Certified {
    cert_pem: String,
}

#[derive(Deserialize)]
struct Countersigned {
    countersignature: String,
}

impl Agent {
    /// Without a type, the key is P-256 if the identity's is, and otherwise Ed25519: few other
    /// tools can verify ML-DSA.
    pub async fn signer(
        &self,
        repository: &Repository,
        key_type: Option<KeyType>,
    ) -> Result<Signer<'_>, Error> {
        let credential = self.credential()?;
        let is_p256 = credential.key.public()?.family() == KeyFamily::P256;
        let usual = if is_p256 { KeyType::P256 } else { KeyType::Ed25519 };
        let key = PrivateKey::generate(key_type.unwrap_or(usual))?;
        let request = json!({
            "csr": Csr::new(&key)?.to_pem(),
            "repository": repository,
            "certificate": credential.certified.leaf.to_pem(),
        });
        let asked_at = Instant::now();
        let Certified { cert_pem } = self.ask("/v1/signing/certificates", &request).await?;
        let chain = Certificate::parse_all(cert_pem.as_bytes()).ok();
        let [work, authority] = chain
            .and_then(|chain| <[_; 2]>::try_from(chain).ok())
            .filter(|[work, _]| work.key_fingerprint() == key.fingerprint())
            .ok_or_else(|| Error::BadReply("it holds no certificate for the key".to_owned()))?;
        Ok(Signer { agent: self, key, work, authority, asked_at })
    }

    /// For a gateway that lets nobody connect without a certificate.
    pub async fn signing_status(&self) -> Result<Vec<u8>, Error> {
        read_status(self.pass().send(&status_request(), None)).await
    }

    async fn ask<T: DeserializeOwned>(&self, path: &'static str, body: &Value) -> Result<T, Error> {
        let request = Outgoing::post(PathAndQuery::from_static(path), body.to_string());
        answer(async { Ok(self.send(&request, None).await?.0) }).await
    }
}

impl Signer<'_> {
    pub fn certificate(&self) -> &Certificate {
        &self.work
    }

    /// Whether it is time to get another. The local wall clock, which may be wrong, is not asked.
    pub fn is_half_spent(&self) -> bool {
        let lifetime: Duration = self.work.not_after().since(self.work.not_before());
        self.asked_at.elapsed() > lifetime / 2
    }

    /// A detached CMS signature, as PEM.
    pub async fn sign_detached(&self, content: &[u8]) -> Result<String, Error> {
        let evidence = self.sign(&Detached::message(&self.work, content)?).await?;
        Ok(Detached::new(evidence, content)?.to_pem()?)
    }

    pub async fn attest(&self, statement: &Statement) -> Result<Envelope, Error> {
        let payload = json!(statement).to_string().into_bytes();
        let evidence = self.sign(&Envelope::message(PAYLOAD_TYPE, &payload)).await?;
        Ok(Envelope::new(PAYLOAD_TYPE, payload, evidence)?)
    }

    async fn sign(&self, message: &[u8]) -> Result<Evidence, Error> {
        let (signature, message) = (self.key.sign(message)?, Sha256::of(message));
        let request = json!({
            "serial": self.work.serial(),
            "message_sha256": message,
            "signature": base64url(&signature),
        });
        let Countersigned { countersignature } =
            self.agent.ask("/v1/signing/countersignatures", &request).await?;
        let witnessed =
            Witnessed { certificate: self.work.digest(), message, signature: &signature };
        let countersignature = from_base64url(&countersignature)
            .and_then(|der| Countersignature::from_der(&der).ok())
            .filter(|counter| counter.verify(&self.authority, &witnessed).is_some())
            .ok_or_else(|| Error::BadReply("its countersignature is not valid".to_owned()))?;
        Ok(Evidence {
            work: self.work.clone(),
            authority: self.authority.clone(),
            signature,
            countersignature: Some(countersignature),
        })
    }
}

/// The gateway's status export, not yet verified. It needs no identity.
pub async fn signing_status(url: &GatewayUrl, roots: &[Certificate]) -> Result<Vec<u8>, Error> {
    read_status(Transport::new(url, roots, None)?.send(&status_request(), None)).await
}

fn status_request() -> Outgoing {
    Outgoing::new(Method::GET, PathAndQuery::from_static("/v1/signing/status"))
}

async fn read_status(
    sending: impl Future<Output = Result<Reply, Error>>,
) -> Result<Vec<u8>, Error> {
    promptly(async { sending.await?.success().await?.bytes(MAX_STATUS_BYTES).await }).await
}
