//! Work certificates, their countersignatures, and the status that verifiers check them against.

use std::sync::Arc;

use axum::extract::State;
use axum::response::IntoResponse;
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use bytes::Bytes;
use drawbridge_certs::jose::{base64url, from_base64url};
use drawbridge_certs::signing::{
    Compromise, Countersignature, Mark, Repository, Status, Window, Witnessed, WorkProfile,
};
use drawbridge_certs::{Certificate, Csr, Scope, Serial, Sha256, SigningCa, Timestamp};
use drawbridge_revocation::internal::{Action, detail};
use drawbridge_revocation::{
    CredentialId, Draft, Grant, Kind, Live, Mention, Phase, Standing, Terms,
};
use http::{StatusCode, header};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::error::{ApiError, parse_body};
use crate::issuer::Delivery;
use crate::service::{Service, Shared};
use crate::visitor::Visitor;

pub(crate) const PATH: &str = "/v1/signing";

/// The longest signature is that of ML-DSA-87, with 4,627 bytes.
const MAX_SIGNATURE_BYTES: usize = 8 << 10;
/// The attribute of a work certificate's record.
const REPOSITORY: &str = "repository";

/// The newest export, with the audit event and the second at which it was made. The lock lets
/// anonymous requests keep at most one thread busy.
#[derive(Default)]
pub(crate) struct LastStatus(Arc<tokio::sync::Mutex<Option<Export>>>);

type Export = ((u64, u64), Bytes);

#[derive(Deserialize)]
struct CertificateRequest {
    csr: String,
    repository: Repository,
    /// The caller's own, as PEM. A workload must send it, for its build facts.
    certificate: Option<String>,
}

#[derive(Deserialize)]
struct CountersignRequest {
    /// Of the work certificate.
    serial: Serial,
    message_sha256: Sha256,
    signature: String,
}

pub(crate) fn router() -> Router<Arc<Service>> {
    Router::new()
        .route("/v1/signing/certificates", post(certify))
        .route("/v1/signing/countersignatures", post(countersign))
        .route("/v1/signing/status", get(status))
}

impl Service {
    /// The signed status export, as JSON.
    pub async fn signing_status(&self) -> Result<Bytes, ApiError> {
        let mut last = Arc::clone(&self.last_status.0).lock_owned().await;
        // Taken before the read, so that the export never claims to know more than it does.
        let issued_at = Timestamp::now();
        let version = (self.registry().audit_head().number, issued_at.seconds());
        self.ensure_store_is_current()?;
        if let Some((_, export)) = last.as_ref().filter(|(made, _)| *made == version) {
            return Ok(export.clone());
        }
        self.issuer.catch_up().await?;
        let declared = self.registry().documents::<Compromise>("").await?.into_values();
        let bridges = self.issuer.authority.bridges().map(SigningCa::id);
        let revoked = bridges.filter(|id| self.registry().index().is_authority_revoked(*id));
        let window = Window { since: None, until: None };
        let revoked = revoked.map(|id| Compromise { mark: Mark::authority(id).digest(), window });
        let status = Status { issued_at, compromises: declared.chain(revoked).collect() };
        let signed = self.issuer.with_keys(move |authority| {
            let export = Bytes::from(json!(status.sign(authority)?).to_string());
            *last = Some((version, export.clone()));
            Ok(export)
        });
        signed.await
    }

    /// The authority that signed a work certificate, which need not be that of its parent.
    async fn issuer_of(&self, serial: Serial) -> Result<CredentialId, ApiError> {
        let known = || {
            let bridges = self.issuer.authority.bridges();
            let mut ids = bridges.map(|ca| CredentialId { issuer: ca.id(), serial });
            ids.find(|id| !matches!(self.registry().index().standing(*id), Standing::Unknown))
        };
        if known().is_none() {
            self.issuer.catch_up().await?;
        }
        known().ok_or_else(unknown)
    }

    /// The bridge authority vouches only for the names that it gave.
    fn signer(&self, visitor: &Visitor) -> Result<Arc<Live>, ApiError> {
        let caller = visitor.admitted()?;
        if !matches!(caller.terms.kind, Kind::Bridge | Kind::Workload) {
            let message = "only a certificate of the bridge authority can sign";
            return Err(ApiError::forbidden("scope_denied", message));
        }
        self.rates.signatures.check(&caller.line())?;
        Ok(Arc::clone(caller))
    }
}

async fn certify(
    State(service): Shared,
    Extension(visitor): Extension<Visitor>,
    body: Bytes,
) -> Result<Json<Delivery>, ApiError> {
    let parent = service.signer(&visitor)?;
    let CertificateRequest { csr, repository, certificate } = parse_body(&body)?;
    let scope = covering_scope(&parent.terms, &repository)?;
    let csr = Csr::parse(csr.as_bytes())
        .map_err(|error| ApiError::new(StatusCode::BAD_REQUEST, "invalid_csr", error))?;
    if Some(csr.public_key().fingerprint()) == parent.terms.key {
        return Err(ApiError::invalid("a work certificate needs a key of its own"));
    }
    let own = certificate.and_then(|pem| Certificate::parse(pem.as_bytes()).ok());
    let own = own.filter(|own| own.digest() == parent.terms.digest);
    if own.is_none() && parent.terms.kind == Kind::Workload {
        return Err(ApiError::invalid("a workload must send its own certificate as `certificate`"));
    }

    let now = Timestamp::now();
    service.issuer.ensure_authority_stands()?;
    let (realm, lifetime) =
        (service.issuer.realm.clone(), service.settings.signing.certificate_lifetime);
    let (holder, named) = (Arc::clone(&parent), repository.clone());
    let issued = service.issuer.with_keys(move |authority| {
        let profile = WorkProfile {
            realm: &realm,
            agent: &holder.terms.agent,
            sponsor: &holder.terms.sponsor,
            key: csr.public_key(),
            repository: &named,
            lineage: &holder.record().lineage(),
            build: own.as_ref(),
            lifetime,
        };
        authority.issue_work(&profile, now)
    });
    let issued = issued.await?;
    // A signature carries these two. The CAs above them are in the status export.
    let pem = issued.leaf.to_pem() + &issued.intermediate.to_pem();
    let id = CredentialId { issuer: issued.intermediate.as_issuer(), serial: issued.leaf.serial() };
    let grant = Grant { scopes: vec![scope], ..parent.terms.grant() };
    let mut terms = Terms::of_certificate(&issued.leaf, Kind::Work, grant, now);
    terms.attributes.get_or_insert_default().insert(REPOSITORY.to_owned(), repository.to_string());
    let delivered = service.registry().grant(visitor.cause(), move |draft| {
        ensure_may_sign(draft, parent.id, &repository)?;
        Delivery::new(&draft.derive_work(parent.id, id, terms)?, pem)
    });
    Ok(Json(delivered.await?))
}

/// The actor reads the time, so a signature is either before a revocation or refused by it.
async fn countersign(
    State(service): Shared,
    Extension(visitor): Extension<Visitor>,
    body: Bytes,
) -> Result<Json<Value>, ApiError> {
    let caller = service.signer(&visitor)?;
    let CountersignRequest { serial, message_sha256: message, signature } = parse_body(&body)?;
    let signature = from_base64url(&signature)
        .filter(|bytes| (1..=MAX_SIGNATURE_BYTES).contains(&bytes.len()))
        .ok_or_else(|| ApiError::invalid("`signature` is not base64url of at most 8 KiB"))?;
    let id = service.issuer_of(serial).await?;
    let witnessed = service.registry().grant(visitor.cause(), move |draft| {
        let record = draft.record(id)?.ok_or_else(unknown)?;
        let is_own = |terms: &&Terms| {
            terms.kind == Kind::Work && terms.ancestors.first() == Some(&caller.line())
        };
        let terms = record.terms.as_deref().filter(is_own).ok_or_else(unknown)?;
        if let Some(phase) = draft.phase(id).filter(|phase| !phase.is_admitted()) {
            let message = format_args!("the work certificate is {phase}");
            return Err(ApiError::forbidden("work_certificate_ended", message));
        }
        let repository = terms.attributes.as_ref().and_then(|it| it.get(REPOSITORY)?.parse().ok());
        let repository = repository.ok_or_else(unknown)?;
        ensure_may_sign(draft, caller.id, &repository)?;
        let signed = detail::Countersignature { message, repository: repository.to_string() };
        draft.log(&Action::Countersign(signed), &[Mention::from(&record)]);
        Ok((terms.digest, draft.now().max(terms.not_before)))
    });
    let (certificate, time) = witnessed.await?;
    let der = service.issuer.with_keys(move |authority| {
        let witnessed = Witnessed { certificate, message, signature: &signature };
        let issuer = authority.find_bridge(id.issuer).ok_or_else(unknown)?;
        Ok::<_, ApiError>(Countersignature::by(issuer, &witnessed, time)?.to_der()?)
    });
    let der = der.await?;
    Ok(Json(json!({ "countersignature": base64url(&der), "signed_at": time })))
}

async fn status(
    State(service): Shared,
    Extension(visitor): Extension<Visitor>,
) -> Result<impl IntoResponse, ApiError> {
    service.rates.statuses.check_network(visitor.address)?;
    service.ensure_released("status export").await?;
    Ok(([(header::CONTENT_TYPE, "application/json")], service.signing_status().await?))
}

fn unknown() -> ApiError {
    let message = "this agent's certificate has no work certificate with that serial";
    ApiError::forbidden("work_certificate_unknown", message)
}

/// By the caller's record as it stands in this commit, so that a scope taken away stops it at once.
fn ensure_may_sign(
    draft: &Draft<'_>,
    caller: CredentialId,
    repository: &Repository,
) -> Result<(), ApiError> {
    let phase = draft.phase(caller).unwrap_or(Phase::Expired);
    let terms = draft.record(caller)?.and_then(|record| record.terms);
    let terms = terms.filter(|_| phase.is_admitted()).ok_or_else(|| ApiError::of_phase(phase))?;
    covering_scope(&terms, repository).map(drop)
}

fn covering_scope(terms: &Terms, repository: &Repository) -> Result<Scope, ApiError> {
    terms.scopes.iter().find(|scope| repository.is_covered_by(scope)).cloned().ok_or_else(|| {
        let message = format_args!("{} has no scope that covers sign:{repository}", terms.agent);
        ApiError::forbidden("scope_denied", message)
    })
}
