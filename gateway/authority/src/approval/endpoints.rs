//! The requester's side of approval: starting, and polling for the decision.

use std::fmt::Display;

use axum::extract::{Path, State};
use axum::response::Redirect;
use axum::{Extension, Json};
use bytes::Bytes;
use drawbridge_certs::jose::{Jwk, from_base64url};
use drawbridge_certs::{AgentName, PublicKey, Timestamp, random_bytes};
use http::{HeaderMap, StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Decided, Outcome, Pending, unknown};
use crate::error::{ApiError, parse_body};
use crate::service::Shared;
use crate::settings::DpopMode;
use crate::visitor::Visitor;

const POLL_INTERVAL_SECONDS: u64 = 5;
const PROOF_HEADER: &str = "x-enrollment-proof";
const PROOF_HINT: &str = "send X-Enrollment-Proof: the unpadded base64url signature, by the enrolling key, of \
    \"enrollment-status:v1|<session_id>\"; without it only the status is given";

#[derive(Deserialize)]
struct Start {
    pubkey_pem: String,
    pop_signature: String,
    requester_name: String,
    requester_email: String,
    reason: Option<String>,
    device_info: Option<String>,
    dpop_jwk: Option<Value>,
    principal_type: Option<String>,
    agent_name: Option<AgentName>,
}

pub(crate) async fn start(
    State(service): Shared,
    Extension(visitor): Extension<Visitor>,
    body: Bytes,
) -> Result<(StatusCode, Json<Value>), ApiError> {
    service.rates.starts.check_network(visitor.address)?;
    let start: Start = parse_body(&body)?;
    start.validate()?;
    let key = PublicKey::parse(start.pubkey_pem.as_bytes())
        .map_err(|error| bad("invalid_key", format_args!("pubkey_pem: {error}")))?;
    let proves = |hash| is_signed(&key, &format!("enrollment-pop:v1|{hash}"), &start.pop_signature);
    if !key.fingerprints().into_iter().any(proves) {
        let expected = "pop_signature is not this key's signature of \"enrollment-pop:v1|<hex SHA-256 of the DER public key>\"";
        return Err(bad("invalid_signature", expected));
    }
    let settings = &service.settings.approval;
    let proof_key = start.dpop_jwk.map(serde_json::from_value::<Jwk>).transpose();
    let proof_key =
        proof_key.map_err(|error| bad("invalid_jwk", format_args!("dpop_jwk: {error}")))?;
    if proof_key.is_none() && settings.dpop == DpopMode::Required {
        return Err(bad("invalid_jwk", "this gateway requires DPoP, so dpop_jwk must be sent"));
    }

    let now = Timestamp::now();
    let request = Pending {
        id: hex::encode(random_bytes::<24>()),
        key_sha256: key.fingerprint(),
        pubkey_pem: key.to_pem(),
        dpop_thumbprint: proof_key.as_ref().map(Jwk::thumbprint),
        requester_name: start.requester_name,
        requester_email: start.requester_email,
        reason: start.reason,
        device_info: start.device_info,
        agent_name: start.agent_name,
        aauth: None,
        address: visitor.address,
        created_at: now,
        expires_at: now + settings.pending_lifetime.duration(),
    };
    let base = format!("https://{}", visitor.host);
    let answer = json!({
        "session_id": request.id,
        "status": "pending",
        "poll_url": format!("{base}/v1/enrollment/{}/status", request.id),
        "enroll_url": format!("{base}/proxy/enrollments"),
        "poll_interval_s": POLL_INTERVAL_SECONDS,
        "expires_at": request.expires_at,
    });
    service.enqueue(visitor.cause(), request).await?;
    Ok((StatusCode::CREATED, Json(answer)))
}

/// The id travels through logs and screens, so it alone releases nothing but the status.
pub(crate) async fn status(
    State(service): Shared,
    Extension(visitor): Extension<Visitor>,
    Path(id): Path<String>,
    headers: HeaderMap,
) -> Result<Json<Value>, ApiError> {
    service.rates.polls.check_network(visitor.address)?;
    // In this order, since a decision moves it from the first to the second.
    let (pubkey_pem, outcome) = if let Some(request) =
        service.registry().document::<Pending>(&id).await?
    {
        (request.pubkey_pem, (request.expires_at <= Timestamp::now()).then_some(Outcome::Expired))
    } else {
        let decided: Decided = service.registry().document(&id).await?.ok_or_else(unknown)?;
        (decided.pubkey_pem, Some(decided.outcome))
    };
    let proof = headers.get(PROOF_HEADER).and_then(|value| value.to_str().ok());
    let key = PublicKey::parse(pubkey_pem.as_bytes()).ok();
    let is_proved = key
        .zip(proof)
        .is_some_and(|(key, proof)| is_signed(&key, &format!("enrollment-status:v1|{id}"), proof));
    let (delivery, rejection) = match outcome.as_ref().filter(|_| is_proved) {
        Some(Outcome::Approved(delivery)) => (Some(delivery), None),
        Some(Outcome::Rejected(reason)) => (None, Some(reason)),
        Some(Outcome::Expired) | None => (None, None),
    };
    Ok(Json(json!({
        "session_id": id,
        "status": outcome.as_ref().map_or("pending", Outcome::name),
        "agent_id": delivery.map(|delivery| &delivery.agent_id),
        "cert_pem": delivery.map(|delivery| &delivery.cert_pem),
        "capabilities": delivery.map(|delivery| &delivery.scopes),
        "rejection_reason": rejection,
        "detail": (!is_proved).then_some(PROOF_HINT),
    })))
}

pub(crate) async fn to_console(State(service): Shared) -> Result<Redirect, ApiError> {
    let off = |_| {
        ApiError::new(
            StatusCode::NOT_FOUND,
            "not_found",
            "the console is off; use `drawbridge enrollments list`",
        )
    };
    Ok(Redirect::to(&service.console().map_err(off)?.enrollments_page()))
}

impl Start {
    fn validate(&self) -> Result<(), ApiError> {
        // The key and the signature have room for ML-DSA.
        let fields = [
            ("pubkey_pem", Some(&self.pubkey_pem), 1..=8192),
            ("pop_signature", Some(&self.pop_signature), 1..=8192),
            ("requester_name", Some(&self.requester_name), 1..=200),
            ("requester_email", Some(&self.requester_email), 1..=320),
            ("reason", self.reason.as_ref(), 0..=1000),
            ("device_info", self.device_info.as_ref(), 0..=500),
        ];
        for (name, text, allowed) in fields {
            if text.is_some_and(|text| !allowed.contains(&text.chars().count())) {
                return Err(ApiError::invalid(format_args!(
                    "{name} must have {} to {} characters",
                    allowed.start(),
                    allowed.end()
                )));
            }
        }
        match self.principal_type.as_deref() {
            None | Some("agent") => Ok(()),
            Some(_) => Err(ApiError::invalid("principal_type must be \"agent\"")),
        }
    }
}

fn is_signed(key: &PublicKey, message: &str, signature: &str) -> bool {
    from_base64url(signature.trim())
        .is_some_and(|signature| key.has_signed(message.as_bytes(), &signature))
}

fn bad(code: &'static str, message: impl Display) -> ApiError {
    ApiError::new(StatusCode::BAD_REQUEST, code, message)
}
