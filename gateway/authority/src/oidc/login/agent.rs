//! The agent's side of a login: asking, and polling for the decision.

use axum::extract::State;
use axum::{Extension, Json};
use bytes::Bytes;
use drawbridge_certs::{AgentName, Csr, MAX_LIFETIME, Scope, Span, Timestamp};
use drawbridge_revocation::MAX_SCOPES;
use serde::Deserialize;
use serde_json::{Value, json};

use super::AUTHORIZE;
use super::flows::{self, REQUESTS, Request, Stage};
use super::sign_in::SignIn;
use crate::error::{ApiError, parse_body};
use crate::oidc::provenance::NAME_PREFIX;
use crate::service::Shared;
use crate::visitor::Visitor;

const POLL_INTERVAL_SECONDS: u64 = 2;

#[derive(Deserialize)]
struct Start {
    csr: String,
    agent: AgentName,
    #[serde(default)]
    scopes: Vec<Scope>,
    ttl: Option<Span>,
}

#[derive(Deserialize)]
struct Poll {
    device_code: String,
}

pub(super) async fn start(
    State(service): Shared,
    Extension(visitor): Extension<Visitor>,
    body: Bytes,
) -> Result<Json<Value>, ApiError> {
    SignIn::of(&service.oidc())?;
    service.rates.starts.check_network(visitor.address)?;
    let Start { csr, agent, scopes, ttl } = parse_body(&body)?;
    agent.ensure_issuable().map_err(ApiError::invalid)?;
    if agent.as_str().to_ascii_lowercase().starts_with(NAME_PREFIX) {
        return Err(ApiError::invalid(format_args!(
            "names that start with {NAME_PREFIX} are for workloads"
        )));
    }
    if scopes.len() > MAX_SCOPES || ttl > Some(MAX_LIFETIME) {
        return Err(ApiError::invalid(format_args!(
            "a certificate has at most {MAX_SCOPES} scopes, and lives at most 24h"
        )));
    }
    let key = Csr::parse(csr.as_bytes()).map_err(ApiError::invalid)?.public_key().clone();
    let (link, code, poll_secret) = (flows::secret(), flows::new_code(), flows::secret());
    let (name, expires) = (service.login_tag(&link), Timestamp::now() + flows::LIFETIME);
    let request = Request {
        agent,
        scopes,
        ttl,
        key_pem: key.to_pem(),
        key_sha256: key.fingerprint(),
        address: visitor.address,
        poll_secret: service.login_tag(&poll_secret),
        code: service.code_tag(&name, &code),
        wrong_codes: 0,
        stage: Stage::Waiting,
    };
    let stored = service
        .registry()
        .grant(visitor.cause(), move |draft| REQUESTS.insert(draft, &name, request, expires));
    stored.await?;
    // The link lacks the code on purpose: opening one that a stranger sent must not be enough.
    Ok(Json(json!({
        "verification_uri": format!("{}{AUTHORIZE}?link={link}", service.url),
        "user_code": code,
        "device_code": format!("{link}.{poll_secret}"),
        "interval": POLL_INTERVAL_SECONDS,
        "expires_at": expires,
    })))
}

/// The answer stays until the request expires, so a reply that was lost can be fetched again.
pub(super) async fn poll(
    State(service): Shared,
    Extension(visitor): Extension<Visitor>,
    body: Bytes,
) -> Result<Json<Value>, ApiError> {
    service.rates.polls.check_network(visitor.address)?;
    let Poll { device_code } = parse_body(&body)?;
    let (link, secret) = device_code.split_once('.').ok_or_else(flows::gone)?;
    let request = service.login_request(&service.login_tag(link)).await?;
    if request.poll_secret != service.login_tag(secret) {
        return Err(flows::gone());
    }
    match request.stage {
        Stage::Waiting => Ok(Json(json!({ "status": "pending" }))),
        Stage::Denied(cause) => Err(flows::denied(cause)),
        Stage::Authorised(delivery) => {
            let mut answer = json!(delivery);
            answer["status"] = json!("authorised");
            Ok(Json(answer))
        }
    }
}
