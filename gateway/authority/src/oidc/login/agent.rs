//! The agent's side of a login: asking, and polling for the decision.

use axum::extract::State;
use axum::{Extension, Json};
use bytes::Bytes;
use drawbridge_certs::{AgentName, Csr, MAX_LIFETIME, Scope, Sha256, Span, Timestamp};
use serde::Deserialize;
use serde_json::{Value, json};

use super::AUTHORIZE;
use super::flows::{self, Request, Stage};
use super::sign_in::SignIn;
use crate::error::{ApiError, parse_body};
use crate::oidc::MAX_SCOPES;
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
        return Err(ApiError::invalid(
            "a certificate has at most 64 scopes, and lives at most 24h",
        ));
    }
    let key = Csr::parse(csr.as_bytes()).map_err(ApiError::invalid)?.public_key().clone();
    let (code, poll_secret) = (flows::new_code(), flows::secret());
    let link = service.flows.requests.add(Request {
        agent,
        scopes,
        ttl,
        key,
        address: visitor.address,
        poll_secret: Sha256::of(poll_secret.as_bytes()),
        code: flows::code_digest(&code),
        wrong_codes: 0,
        stage: Stage::Waiting,
    })?;
    // The link lacks the code on purpose: opening one that a stranger sent must not be enough.
    Ok(Json(json!({
        "verification_uri": format!("{}{AUTHORIZE}?link={link}", service.url),
        "user_code": code,
        "device_code": format!("{link}.{poll_secret}"),
        "interval": POLL_INTERVAL_SECONDS,
        "expires_at": Timestamp::now() + flows::LIFETIME,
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
    let stage = service.flows.requests.with(link, |request| {
        (request.poll_secret == Sha256::of(secret.as_bytes())).then(|| request.stage.clone())
    });
    match stage?.ok_or_else(flows::gone)? {
        Stage::Waiting | Stage::Issuing => Ok(Json(json!({ "status": "pending" }))),
        Stage::Denied(cause) => Err(flows::denied(cause)),
        Stage::Authorised(delivery) => {
            let mut answer = json!(delivery);
            answer["status"] = json!("authorised");
            Ok(Json(answer))
        }
    }
}
