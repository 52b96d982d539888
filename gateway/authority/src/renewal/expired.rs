//! Renewal within the offline window. An expired certificate opens no connection, so the request
//! comes from a stranger, who signs it with that certificate's key.

use std::sync::Arc;

use axum::extract::{Path, State};
use axum::response::{IntoResponse as _, Response};
use axum::{Extension, Json};
use bytes::Bytes;
use drawbridge_certs::jose::from_base64url;
use drawbridge_certs::{Certificate, PublicKey, Sha256, SigningCa, Timestamp};
use drawbridge_revocation::{Caller, CredentialId, Draft, Kind, Phase, Record, RenewError, Terms};
use http::StatusCode;
use serde::Deserialize;

use super::{already_renewed, not_renewable, requested_key, way_back};
use crate::error::{ApiError, parse_body};
use crate::issuer::Delivery;
use crate::service::{Service, Shared};
use crate::visitor::Visitor;

#[derive(Deserialize)]
struct Request {
    /// The expired certificate. What follows it is ignored.
    cert_pem: String,
    csr: String,
    signature: String,
}

pub(crate) async fn renew_expired(
    State(service): Shared,
    Extension(visitor): Extension<Visitor>,
    Path(named): Path<String>,
    body: Bytes,
) -> Result<Response, ApiError> {
    service.rates.polls.check_network(visitor.address)?;
    let request: Request = parse_body(&body)?;
    let leaf = Certificate::parse_all(request.cert_pem.as_bytes()).map_err(ApiError::invalid)?;
    let leaf = leaf.first().ok_or_else(|| ApiError::invalid("cert_pem holds no certificate"))?;
    let key = requested_key(&request.csr)?;
    ensure_proved(leaf, &key, &request.signature)?;
    let Some((id, terms)) = service.registered(leaf).await? else {
        let (agent, sponsor) = (leaf.common_name(), leaf.organisational_unit());
        let advice = way_back(&agent.unwrap_or(named), &sponsor.unwrap_or_default());
        let message = format_args!("the gateway has no record of this certificate; {advice}");
        return Err(ApiError::forbidden("certificate_expired", message));
    };
    let renewed = async {
        if !service.issuer.is_id_of(&named, &terms.agent) {
            let message = "an agent can renew only its own certificate";
            return Err(ApiError::forbidden("scope_denied", message));
        }
        service.wake(id, terms, key).await
    };
    // The id names the agent in the access log.
    Ok((Extension(id), renewed.await.map(Json)).into_response())
}

impl Service {
    /// The record that pins these very bytes, which is what shows that the certificate is ours.
    async fn registered(
        &self,
        leaf: &Certificate,
    ) -> Result<Option<(CredentialId, Arc<Terms>)>, ApiError> {
        let issuers: Vec<_> = self.issuer.authority.bridges().map(SigningCa::id).collect();
        for issuer in issuers {
            let id = CredentialId { issuer, serial: leaf.serial() };
            let terms = self.registry().record(id).await?.and_then(|record| record.terms);
            if let Some(terms) = terms.filter(|terms| terms.digest == leaf.digest()) {
                return Ok(Some((id, terms)));
            }
        }
        Ok(None)
    }

    async fn wake(
        &self,
        old: CredentialId,
        terms: Arc<Terms>,
        key: PublicKey,
    ) -> Result<Delivery, ApiError> {
        if terms.kind != Kind::Bridge {
            return Err(not_renewable());
        }
        self.rates.issuances.check(&terms.renews.unwrap_or(old))?;
        // Asked first, so that a refusal costs no signature of the CA. The commit asks again.
        let wanted = key.fingerprint();
        let found = self.registry().inspect(move |draft| predecessor(draft, old, wanted)).await?;
        if let Predecessor::Answered(delivery) = found {
            return Ok(delivery);
        }
        let now = Timestamp::now();
        let request = self.successor_of(&terms, key, now)?;
        let (certificate, id, new) = self.issuer.sign(request, now).await?;
        let cause = Caller::new("agent", &terms.agent).into();
        let renewed = self.registry().grant(cause, move |draft| {
            let sleeper = match predecessor(draft, old, wanted)? {
                Predecessor::Answered(delivery) => return Ok(delivery),
                Predecessor::Sleeper(sleeper) => sleeper,
            };
            let record = draft.renew_expired(sleeper, id, new).map_err(|error| match error {
                RenewError::Issue(error) => error.into(),
                RenewError::NotActive(Phase::Revoked) => ApiError::of_phase(Phase::Revoked),
                RenewError::NotActive(_) | RenewError::Unknown => {
                    lapsed(&terms, "it is over, or the name has gone to another sponsor")
                }
            })?;
            Delivery::forget(draft, sleeper);
            Delivery::keep(draft, &record, &certificate)
        });
        Ok(renewed.await?)
    }
}

enum Predecessor {
    Sleeper(CredentialId),
    /// The same request has been granted before.
    Answered(Delivery),
}

/// A reply may be lost just as a machine falls asleep. The line then has a newer certificate, for
/// the very key that the agent asks about again. Any other key gets nothing from an older one.
fn predecessor(
    draft: &Draft<'_>,
    old: CredentialId,
    wanted: Sha256,
) -> Result<Predecessor, ApiError> {
    let phase = |record: &Record| draft.phase(record.id).unwrap_or(Phase::Expired);
    let old = draft.record(old)?.ok_or_else(|| ApiError::of_phase(Phase::Expired))?;
    let terms = old.terms.as_deref().ok_or_else(|| ApiError::of_phase(Phase::Revoked))?;
    match phase(&old) {
        Phase::Expired if draft.is_suspended(old.id, terms)? => {
            return Err(ApiError::of_phase(Phase::Suspended));
        }
        Phase::Expired => {}
        dead @ (Phase::Revoked | Phase::Suspended) => return Err(ApiError::of_phase(dead)),
        Phase::Active | Phase::Superseded => {
            let message = "the certificate has not expired, so renew it with rotate-cert";
            return Err(ApiError::conflict("not_expired", message));
        }
    }
    let Some(newest @ Record { terms: Some(held), .. }) = &draft.window_holder(old.line()) else {
        return Err(lapsed(terms, "the agent has none, or has been given another certificate"));
    };
    if newest.id != old.id && !held.has_key(wanted) {
        return Err(already_renewed());
    }
    match phase(newest) {
        Phase::Expired if draft.now() < held.renewable_until() => {
            Ok(Predecessor::Sleeper(newest.id))
        }
        Phase::Expired => Err(lapsed(terms, &format!("it ended at {}", held.renewable_until()))),
        Phase::Active => {
            Delivery::kept(draft, newest)?.map(Predecessor::Answered).ok_or_else(already_renewed)
        }
        other => Err(ApiError::of_phase(other)),
    }
}

/// The statement names the new key, so a copy of the request is of no use to anyone else.
fn ensure_proved(leaf: &Certificate, new: &PublicKey, signature: &str) -> Result<(), ApiError> {
    let statement = format!("renew-expired:v1|{}|{}", leaf.digest(), new.fingerprint());
    let proof = leaf.public_key().ok().zip(from_base64url(signature.trim()));
    if proof.is_some_and(|(key, signature)| key.has_signed(statement.as_bytes(), &signature)) {
        return Ok(());
    }
    let expected = "signature is not the old key's signature of \"renew-expired:v1|<hex SHA-256 of the DER certificate>|<hex SHA-256 of the new DER public key>\"";
    Err(ApiError::new(StatusCode::BAD_REQUEST, "invalid_signature", expected))
}

/// `window` says what became of the offline window.
fn lapsed(terms: &Terms, window: &str) -> ApiError {
    let advice = way_back(terms.agent.as_str(), terms.sponsor.as_str());
    ApiError::forbidden(
        "certificate_expired",
        format_args!(
            "the certificate has expired, and no offline window covers it ({window}); {advice}"
        ),
    )
}
