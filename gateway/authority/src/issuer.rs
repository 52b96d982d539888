//! Signs a bridge certificate and registers it. No certificate leaves before its record is on disk.

use drawbridge_certs::{
    AgentName, Authority, AuthorityError, BridgeProfile, BuildFact, IssuedCertificate, PublicKey,
    Realm, Scope, Serial, Timestamp,
};
use drawbridge_revocation::{
    ATTACHED, Cause, CommitError, CredentialId, Document, Draft, Grant, IssueError, Kind, Record,
    Registry, Terms,
};
use serde::{Deserialize, Serialize};

use crate::error::ApiError;
use crate::grants::{GrantOptions, OfflineWindow};

pub struct Issuer {
    pub authority: Authority,
    pub realm: Realm,
    pub registry: Registry,
}

pub struct CertificateRequest {
    pub grant: Grant,
    pub key: PublicKey,
    pub not_after: Timestamp,
}

type Signed = (IssuedCertificate, CredentialId, Terms);

pub struct Issued {
    pub certificate: IssuedCertificate,
    pub record: Record,
}

/// A certificate as an endpoint hands it to an agent.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Delivery {
    pub agent_id: AgentName,
    pub serial: Serial,
    /// The leaf, then the intermediates.
    pub cert_pem: String,
    pub scopes: Vec<Scope>,
    pub expires_at: Timestamp,
}

/// Kept so that a request whose reply was lost can be given the same certificate again.
#[derive(Serialize, Deserialize)]
struct KeptChain(String);

#[derive(Debug, thiserror::Error)]
pub enum IssuanceError {
    #[error(transparent)]
    Signing(#[from] AuthorityError),
    #[error(transparent)]
    Commit(#[from] CommitError<IssueError>),
}

impl Issuer {
    pub async fn issue(
        &self,
        cause: Cause,
        request: CertificateRequest,
    ) -> Result<Issued, IssuanceError> {
        self.issue_with(cause, request, &GrantOptions::default()).await
    }

    /// [`crate::Service::review_grant`] checks the options.
    pub async fn issue_with(
        &self,
        cause: Cause,
        request: CertificateRequest,
        options: &GrantOptions,
    ) -> Result<Issued, IssuanceError> {
        let (certificate, id, mut terms) = self.sign(request, Timestamp::now()).await?;
        options.apply(&mut terms, OfflineWindow::NONE);
        let record = self.registry.grant(cause, move |draft| draft.issue(id, terms)).await?;
        Ok(Issued { certificate, record })
    }

    /// Runs what signs on a thread of its own, since a key in a token may keep it waiting.
    pub async fn with_keys<T: Send + 'static>(
        &self,
        sign: impl FnOnce(&Authority) -> T + Send + 'static,
    ) -> T {
        let authority = self.authority.clone();
        match tokio::task::spawn_blocking(move || sign(&authority)).await {
            Ok(signed) => signed,
            Err(error) => match error.try_into_panic() {
                Ok(panic) => std::panic::resume_unwind(panic),
                // The runtime is ending, and this task with it.
                Err(_) => std::future::pending().await,
            },
        }
    }

    /// Spares a signature that the registry would refuse.
    pub(crate) fn ensure_authority_stands(&self) -> Result<(), AuthorityError> {
        let id = self.authority.bridge().id();
        let is_revoked = self.registry.index().is_authority_revoked(id);
        if is_revoked { Err(AuthorityError::Revoked(id)) } else { Ok(()) }
    }

    /// An agent is named plainly, or as `organisation::name` by the Cullis SDK.
    pub(crate) fn is_id_of(&self, id: &str, agent: &AgentName) -> bool {
        id == agent.as_str()
            || id.split_once("::") == Some((self.realm.organisation(), agent.as_str()))
    }

    /// Signing happens outside the actor. The certificate is worthless until it is registered.
    pub(crate) async fn sign(
        &self,
        request: CertificateRequest,
        now: Timestamp,
    ) -> Result<Signed, AuthorityError> {
        self.sign_with_facts(request, &[], now).await
    }

    pub(crate) async fn sign_with_facts(
        &self,
        request: CertificateRequest,
        build: &[(BuildFact, String)],
        now: Timestamp,
    ) -> Result<Signed, AuthorityError> {
        let CertificateRequest { grant, key, not_after } = request;
        self.ensure_authority_stands()?;
        let (realm, build) = (self.realm.clone(), build.to_vec());
        let (agent, sponsor) = (grant.agent.clone(), grant.sponsor.clone());
        let certificate = self.with_keys(move |authority| {
            let (realm, agent, sponsor, key, build) = (&realm, &agent, &sponsor, &key, &build[..]);
            let profile = BridgeProfile { realm, agent, sponsor, key, not_after, build };
            authority.issue_bridge(&profile, now)
        });
        let certificate = certificate.await?;
        let id = CredentialId {
            issuer: certificate.intermediate.as_issuer(),
            serial: certificate.leaf.serial(),
        };
        let terms = Terms::of_certificate(&certificate.leaf, Kind::Bridge, grant, now);
        Ok((certificate, id, terms))
    }
}

impl Delivery {
    pub(crate) fn new(record: &Record, cert_pem: String) -> Result<Self, ApiError> {
        let terms =
            record.terms.as_ref().ok_or_else(|| ApiError::of_phase(record.state.phase()))?;
        Ok(Self {
            agent_id: terms.agent.clone(),
            serial: record.id.serial,
            cert_pem,
            scopes: terms.scopes.clone(),
            expires_at: terms.not_after,
        })
    }

    pub(crate) fn keep(
        draft: &mut Draft<'_>,
        record: &Record,
        certificate: &IssuedCertificate,
    ) -> Result<Self, ApiError> {
        let chain = KeptChain(certificate.to_pem());
        draft.put_document(&record.id.attached("chain"), &chain);
        Self::new(record, chain.0)
    }

    /// A chain is most of what a certificate costs in the store, and in a fleet's snapshots.
    pub(crate) fn forget(draft: &mut Draft<'_>, id: CredentialId) {
        draft.remove_document::<KeptChain>(&id.attached("chain"));
    }

    pub(crate) fn kept(draft: &Draft<'_>, record: &Record) -> Result<Option<Self>, ApiError> {
        draft
            .document(&record.id.attached("chain"))?
            .map(|KeptChain(pem)| Self::new(record, pem))
            .transpose()
    }
}

impl Document for KeptChain {
    const COLLECTION: &'static str = ATTACHED;
}
