//! `POST /v1/oidc/exchange`: a workload's ID token buys one short certificate.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::{Extension, Json};
use bytes::Bytes;
use drawbridge_certs::jose::Jws;
use drawbridge_certs::{Csr, Sha256, Timestamp};
use drawbridge_revocation::{Caller, Document, Grant, Kind};
use http::{HeaderMap, header};
use serde::{Deserialize, Serialize};

use super::claims::{Claims, malformed, refuse};
use super::settings::WorkloadRule;
use super::{Oidc, provenance};
use crate::error::{ApiError, parse_body};
use crate::issuer::{CertificateRequest, Delivery};
use crate::service::{Service, Shared};
use crate::visitor::Visitor;

const PURGE_INTERVAL: Duration = Duration::from_hours(1);
/// A token is remembered this long past its expiry, in case the clock steps back.
const PURGE_MARGIN: Duration = Duration::from_hours(24);

#[derive(Deserialize)]
struct Request {
    /// Or in `Authorization: Bearer`.
    #[serde(alias = "token")]
    id_token: Option<String>,
    csr: String,
}

#[derive(Serialize, Deserialize)]
struct UsedToken {
    expires: Timestamp,
}

pub(super) async fn exchange(
    State(service): Shared,
    Extension(visitor): Extension<Visitor>,
    headers: HeaderMap,
    body: Bytes,
) -> Result<Json<Delivery>, ApiError> {
    let Request { id_token, csr } = parse_body(&body)?;
    let bearer =
        headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let bearer =
        bearer.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).map(|(_, token)| token);
    let token = id_token
        .as_deref()
        .or(bearer)
        .ok_or_else(|| ApiError::invalid("the body has no id_token"))?;
    let token = Jws::parse(token.trim()).map_err(malformed)?;

    let (oidc, now) = (service.oidc(), Timestamp::now());
    let (rule, claims, expires) = match oidc.admit(&token).await {
        Ok(admitted) => admitted,
        Err(refusal) => {
            return service.rates.bad_tokens.check_network(visitor.address).and(Err(refusal));
        }
    };
    // Without a `jti`, the signed part: anyone can turn one ECDSA signature into another.
    let unique = claims
        .text("jti")
        .map_or_else(|| format!("signed:{}", token.signed_part()), |jti| format!("jti:{jti}"));
    let used =
        Sha256::of_parts(&[rule.issuer.as_str().as_bytes(), b"\n", unique.as_bytes()]).to_string();
    // The commit decides. This only keeps a spent token from using up its workload's rate.
    if service.registry().document::<UsedToken>(&used).await?.is_some() {
        return service.rates.bad_tokens.check_network(visitor.address).and(Err(replayed()));
    }
    let key = Csr::parse(csr.as_bytes()).map_err(ApiError::invalid)?.public_key().clone();
    let agent = rule.agent.clone().or_else(|| provenance::agent_name(&claims));
    let agent = agent.ok_or_else(|| refuse("id_token_invalid", "gives the agent no name"))?;
    service.rates.exchanges.check(&agent)?;
    let grant = Grant { agent, sponsor: rule.sponsor.clone(), scopes: rule.scopes.clone() };
    let request = CertificateRequest { grant, key, not_after: now + rule.ttl.duration() };
    let (certificate, id, mut terms) =
        service.issuer.sign_with_facts(request, &provenance::build_facts(&claims), now).await?;
    terms.kind = Kind::Workload;
    terms.attributes.get_or_insert_default().extend(provenance::attributes(&claims));

    let attributes = terms
        .attributes
        .iter()
        .flatten()
        .filter(|(name, _)| matches!(name.as_str(), "actor" | "subject"));
    let who: Vec<_> = attributes.map(|(name, value)| format!("{name} {value}")).collect();
    let caller = Caller::new("workload", format_args!("{} of {}", who.join(", "), rule.issuer));
    let is_named_by_rule = rule.agent.is_some();
    let delivered = service.registry().grant(caller.into(), move |draft| {
        if draft.document::<UsedToken>(&used)?.is_some() {
            return Err(replayed());
        }
        // It would inherit all that origins hold under the name. One that the rule gives is meant.
        if !is_named_by_rule && !draft.is_name_free_for(&terms)? {
            let message = format_args!(
                "the name {} belongs to another agent; set `agent` in the workload rule",
                terms.agent
            );
            return Err(ApiError::conflict("agent_name_taken", message));
        }
        draft.put_document(&used, &UsedToken { expires });
        Delivery::new(&draft.issue(id, terms)?, certificate.to_pem())
    });
    Ok(Json(delivered.await?))
}

pub(crate) async fn purge_used_tokens(service: Arc<Service>) {
    loop {
        let cutoff = Timestamp::now() - PURGE_MARGIN;
        let mut used = service.registry().documents::<UsedToken>("").await.unwrap_or_default();
        used.retain(|_, token| token.expires < cutoff);
        if !used.is_empty() {
            let purged = service.registry().grant(
                Caller::new("gateway", "retention").into(),
                move |draft| {
                    for name in used.keys() {
                        // Another node may have purged it, and a new token have taken its `jti`.
                        if draft
                            .document::<UsedToken>(name)?
                            .is_some_and(|token| token.expires < cutoff)
                        {
                            draft.remove_document::<UsedToken>(name);
                        }
                    }
                    Ok::<_, ApiError>(())
                },
            );
            // The next round tries again.
            let _ = purged.await;
        }
        tokio::time::sleep(PURGE_INTERVAL).await;
    }
}

impl Oidc {
    /// The first rule that a token meets, its claims and its expiry.
    async fn admit(&self, token: &Jws<'_>) -> Result<(&WorkloadRule, Claims, Timestamp), ApiError> {
        // Unverified, and used only to choose among the configured issuers.
        let claimed =
            token.unverified_claims::<Claims>().ok().and_then(|claims| claims.text("iss"));
        let rules = self
            .settings
            .workload
            .iter()
            .filter(|rule| Some(rule.issuer.as_str()) == claimed.as_deref());
        let provider = rules.clone().next().and_then(|rule| self.provider(&rule.issuer));
        let provider = provider.ok_or_else(|| {
            refuse("id_token_unknown_issuer", "is from an issuer that no workload rule names")
        })?;
        let claims = provider.verify(token).await?;
        let (_, expires) = claims.check_validity(Timestamp::now())?;
        let mut unmet = Vec::new();
        for rule in rules.filter(|rule| claims.is_for(&rule.audience)) {
            match rule.unmet(&claims) {
                None => return Ok((rule, claims, expires)),
                Some(claim) if !unmet.contains(&claim) => unmet.push(claim),
                Some(_) => {}
            }
        }
        // Which claim is wrong, but not what would be right.
        Err(match unmet.as_slice() {
            [] => refuse("id_token_wrong_audience", "is for another audience (aud)"),
            names => refuse(
                "id_token_claim_mismatch",
                format_args!("meets no rule; these claims do not match: {}", names.join(", ")),
            ),
        })
    }
}

impl Document for UsedToken {
    const COLLECTION: &'static str = "used_id_tokens";
}

fn replayed() -> ApiError {
    refuse("id_token_replayed", "has already been used; each is good once")
}
