//! Issuing, showing, listing, suspending and resuming.

use axum::extract::{Query, State};
use axum::{Extension, Json};
use drawbridge_authority::CertificateRequest;
use drawbridge_certs::{Csr, DEFAULT_LIFETIME, Timestamp};
use drawbridge_revocation::{Caller, CredentialId, Filter, Grant, HoldError, Rescope};

use super::api::{
    Credential, HoldResponse, IssueRequest, IssueResponse, ListQuery, OneCredential, PAGE,
    ScopesRequest, Warned,
};
use super::{ApiError, Shared, cause, to_completion};

pub(super) async fn issue(
    State(gateway): Shared,
    Extension(caller): Extension<Caller>,
    Json(request): Json<IssueRequest>,
) -> Result<Json<Warned<IssueResponse>>, ApiError> {
    let IssueRequest { agent, sponsor, csr, ttl, not_after, scopes, options } = request;
    let key = Csr::parse(csr.as_bytes()).map_err(ApiError::invalid)?.public_key().clone();
    let not_after = match (ttl, not_after) {
        (Some(_), Some(_)) => return Err(ApiError::invalid("give ttl or not_after, not both")),
        (None, Some(not_after)) => not_after,
        (ttl, None) => Timestamp::now() + ttl.unwrap_or(DEFAULT_LIFETIME).duration(),
    };
    let warnings = gateway.service.review_grant(Some(&agent), &sponsor, &scopes, &options).await?;
    let request = CertificateRequest { grant: Grant { agent, sponsor, scopes }, key, not_after };
    let issued = gateway.service.issuer.issue_with(caller.into(), request, &options).await?;
    let granted = IssueResponse {
        credential: Credential::new(&issued.record, gateway.registry().index()),
        cert_pem: issued.certificate.to_pem(),
        ca_pem: gateway.service.issuer.authority.root().to_pem(),
        gateway_url: gateway.url.to_string(),
    };
    Ok(Json(Warned { granted, warnings }))
}

pub(super) async fn show(
    State(gateway): Shared,
    Query(one): Query<OneCredential>,
) -> Result<Json<Credential>, ApiError> {
    let record =
        gateway.registry().inspect(move |draft| draft.find(one.serial, one.issuer)).await?;
    Ok(Json(Credential::new(&record, gateway.registry().index())))
}

pub(super) async fn list(
    State(gateway): Shared,
    Query(query): Query<ListQuery>,
) -> Result<Json<Vec<Credential>>, ApiError> {
    let ListQuery { agent, sponsor, state, after_issuer, after_serial } = query;
    let after =
        after_issuer.zip(after_serial).map(|(issuer, serial)| CredentialId { issuer, serial });
    let filter = Filter { agent, sponsor, state };
    let records =
        gateway.registry().list(move |record| filter.matches(record), after, PAGE).await?;
    Ok(Json(
        records.iter().map(|record| Credential::new(record, gateway.registry().index())).collect(),
    ))
}

pub(super) async fn suspend(
    State(gateway): Shared,
    Extension(caller): Extension<Caller>,
    Json(OneCredential { serial, issuer, reason }): Json<OneCredential>,
) -> Result<Json<HoldResponse>, ApiError> {
    let registry = gateway.registry();
    let done = registry.withdraw(cause(caller, reason)?, move |draft| {
        Ok::<_, HoldError>((draft.suspend(serial, issuer)?, draft.find(serial, issuer)?))
    });
    let done = done.await?;
    let (changed, record) = done.outcome;
    let credential = Credential::new(&record, registry.index());
    Ok(Json(HoldResponse {
        credential,
        changed,
        connections_closed: done.connections_closed,
        fleet: done.fleet,
    }))
}

pub(super) async fn resume(
    State(gateway): Shared,
    Extension(caller): Extension<Caller>,
    Json(OneCredential { serial, issuer, reason }): Json<OneCredential>,
) -> Result<Json<HoldResponse>, ApiError> {
    let registry = gateway.registry();
    let done = registry.grant(cause(caller, reason)?, move |draft| {
        Ok::<_, HoldError>((draft.resume(serial, issuer)?, draft.find(serial, issuer)?))
    });
    let (changed, record) = done.await?;
    Ok(Json(HoldResponse {
        credential: Credential::new(&record, registry.index()),
        changed,
        connections_closed: 0,
        fleet: None,
    }))
}

pub(super) async fn set_scopes(
    State(gateway): Shared,
    Extension(caller): Extension<Caller>,
    Json(ScopesRequest { credential, scopes }): Json<ScopesRequest>,
) -> Result<Json<Warned<Credential>>, ApiError> {
    let OneCredential { serial, issuer, reason } = credential;
    let warnings = gateway.service.unused_scopes(&scopes);
    let (cause, wanted) = (cause(caller, reason)?, Rescope { serial, issuer, scopes });
    to_completion(async move {
        let record = gateway.registry().set_scopes(cause, wanted).await?;
        Ok(Json(Warned { granted: Credential::new(&record, gateway.registry().index()), warnings }))
    })
    .await
}
