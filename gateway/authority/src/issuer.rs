//! Signs a bridge certificate and registers it. No certificate leaves before its record is on disk.

use drawbridge_certs::{
    AgentName, Authority, AuthorityError, BridgeProfile, IssuedCertificate, PublicKey, Realm,
    Scope, Sponsor, Timestamp,
};
use drawbridge_revocation::{
    Cause, CommitError, CredentialId, IssueError, Kind, Record, Registry, Terms,
};

pub struct Issuer {
    pub authority: Authority,
    pub realm: Realm,
    pub registry: Registry,
}

pub struct CertificateRequest {
    pub agent: AgentName,
    pub sponsor: Sponsor,
    pub scopes: Vec<Scope>,
    pub key: PublicKey,
    pub not_after: Timestamp,
}

pub struct Issued {
    pub certificate: IssuedCertificate,
    pub record: Record,
}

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
        let (certificate, id, terms) = self.sign(request, Timestamp::now())?;
        let record = self.registry.grant(cause, move |draft| draft.issue(id, terms)).await?;
        Ok(Issued { certificate, record })
    }

    /// Signing happens outside the actor. The certificate is worthless until it is registered.
    pub(crate) fn sign(
        &self,
        request: CertificateRequest,
        now: Timestamp,
    ) -> Result<(IssuedCertificate, CredentialId, Terms), AuthorityError> {
        let CertificateRequest { agent, sponsor, scopes, key, not_after } = request;
        let profile = BridgeProfile {
            realm: &self.realm,
            agent: &agent,
            sponsor: &sponsor,
            key: &key,
            not_after,
        };
        let certificate = self.authority.issue_bridge(&profile, now)?;
        let id = CredentialId {
            issuer: certificate.intermediate.as_issuer(),
            serial: certificate.leaf.serial(),
        };
        let terms =
            Terms::of_certificate(&certificate.leaf, Kind::Bridge, agent, sponsor, scopes, now);
        Ok((certificate, id, terms))
    }
}
