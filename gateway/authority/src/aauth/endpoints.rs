//! The provider's two signed endpoints, which both end in an agent token. `enrol` has the rest of
//! the first.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::response::{IntoResponse as _, Response};
use axum::{Extension, Json};
use bytes::Bytes;
use drawbridge_certs::Timestamp;
use drawbridge_certs::aauth::{
    AgentClaims, AgentId, Fault, Key, Message, NamingToken, Principal, Scheme, Signature, Verified,
};
use drawbridge_certs::jose::base64url;
use drawbridge_revocation::Live;
use http::StatusCode;
use http::request::Parts;
use serde_json::json;

use super::records::{self, Found, PERSON_SERVER};
use super::{Aauth, Denial};
use crate::error::ApiError;
use crate::service::{Service, Shared};
use crate::visitor::Visitor;

/// Without a nonce, an agent that asks twice in one second signs the very same bytes.
const IDENTICAL_REQUESTS: usize = 4;
/// Twice the life that clients give a naming token. One may live a day, and must not cost us that.
const NAMING_MEMORY: Duration = Duration::from_mins(10);

/// A request to one of the two endpoints.
pub(super) struct Call<'a> {
    pub(super) service: &'a Service,
    pub(super) aauth: &'a Aauth,
    pub(super) visitor: &'a Visitor,
    pub(super) head: &'a Parts,
    pub(super) body: &'a Bytes,
}

pub(super) async fn enrol(
    State(service): Shared,
    Extension(visitor): Extension<Visitor>,
    head: Parts,
    body: Bytes,
) -> Result<Response, ApiError> {
    let (service, aauth) = (&*service, service.aauth()?);
    let call = Call { service, aauth, visitor: &visitor, head: &head, body: &body };
    Ok(call.enrol().await.unwrap_or_else(|denial| denial.offering(&["hwk"])))
}

pub(super) async fn refresh(
    State(service): Shared,
    Extension(visitor): Extension<Visitor>,
    head: Parts,
    body: Bytes,
) -> Result<Response, ApiError> {
    let (service, aauth) = (&*service, service.aauth()?);
    let call = Call { service, aauth, visitor: &visitor, head: &head, body: &body };
    Ok(call.refresh().await.unwrap_or_else(|denial| denial.offering(&["hwk", "jkt-jwt"])))
}

impl Call<'_> {
    /// The agent is found by the key that signed, and by nothing that it says.
    async fn refresh(&self) -> Result<Response, Denial> {
        // The body says nothing, so it need not be covered.
        let signature = self.signature(false)?;
        let index = self.service.registry().index();
        let (thumbprint, key, naming) = match &signature.scheme {
            Scheme::Hwk(key) => (key.thumbprint(), key, None),
            Scheme::JktJwt(token) => {
                let enrolled = || {
                    let found = Found::in_index(index, Principal::Enrolled(token.thumbprint));
                    let live = found.ok_or_else(not_enrolled)?.admitted(index)?;
                    records::durable_key(&live.terms).ok_or_else(not_enrolled)
                };
                let durable = token.durable.clone().map_or_else(enrolled, Ok)?;
                let named = token.verify(&durable, &self.aauth.issuer, Timestamp::now())?;
                (token.thumbprint, named, Some(token))
            }
            _ => {
                return Err(Fault::UnsupportedScheme
                    .because("refresh with the durable key")
                    .into());
            }
        };
        let verified = signature.verify(&self.message(), key)?;
        let found = Found::in_index(index, Principal::Enrolled(thumbprint));
        let live = found.ok_or_else(not_enrolled)?.admitted(index)?;
        self.token_for(live, key.clone(), Some(verified), naming).await
    }

    /// Nothing is stored: a token is good only while its enrollment is.
    pub(super) async fn token_for(
        &self,
        live: Arc<Live>,
        key: Key,
        verified: Option<Verified>,
        naming: Option<&NamingToken>,
    ) -> Result<Response, Denial> {
        let Self { service, aauth, .. } = self;
        if let Some(verified) = verified {
            self.refuse_replay(&live, verified, naming)?;
            service.rates.issuances.check(&live.id)?;
        } else {
            // Anyone can send this, so it must not use up the agent's own allowance.
            service.rates.polls.check_network(self.visitor.address)?;
        }
        let terms = &live.terms;
        let person_server = records::attribute(terms, PERSON_SERVER);
        let claims = AgentClaims {
            subject: AgentId::new(&terms.agent, &aauth.issuer),
            key,
            person_server: person_server.and_then(|server| server.parse().ok()),
            enrollment: Some(live.id.serial),
        };
        let keys = aauth.keys.or_create(service.registry()).await?;
        let now = Timestamp::now();
        let expires = live.deadline().min(now + aauth.settings.token_lifetime.duration());
        let token = keys.signer.agent_token(&aauth.issuer, &claims, now, expires);
        let answer = json!({
            "agent_token": token.map_err(|error| ApiError::unavailable(&error))?,
            "expires_in": expires.seconds().saturating_sub(now.seconds()),
            "agent_id": claims.subject,
            "key_id": base64url(&terms.digest.0),
            "jwks_uri": aauth.keys_of(&terms.agent),
            "agent": terms.agent,
            "serial": live.id.serial,
            "scopes": terms.scopes,
            "enrollment_expires_at": live.deadline(),
        });
        Ok((Extension(live), Json(answer)).into_response())
    }

    fn refuse_replay(
        &self,
        live: &Live,
        verified: Verified,
        naming: Option<&NamingToken>,
    ) -> Result<(), Denial> {
        let is_first = |value: String, until| self.service.seen.is_first(live.id, &value, until);
        if let Some((id, token)) = naming.and_then(|token| token.id.as_ref().zip(Some(token)))
            && !is_first(
                format!("naming:{id}"),
                token.expires().min(verified.created + NAMING_MEMORY),
            )?
        {
            return Err(Fault::InvalidJwt.because("the naming token has been used before").into());
        }
        let until = verified.created + self.aauth.settings.signature_window.duration();
        for repeat in 0..if verified.is_unique { 1 } else { IDENTICAL_REQUESTS } {
            if is_first(format!("signature:{}:{repeat}", verified.fingerprint), until)? {
                return Ok(());
            }
        }
        Err(super::replays::replayed().into())
    }

    /// With its terms and the body checked, but not yet its key.
    pub(super) fn signature(&self, requires_digest: bool) -> Result<Signature, Denial> {
        let settings = &self.aauth.settings;
        let signature = Signature::parse(&self.head.headers, settings.dialect())?;
        let window = settings.signature_window.duration();
        signature.check_terms(requires_digest, window, Timestamp::now())?;
        signature.body_rule(requires_digest).check(self.body)?;
        Ok(signature)
    }

    pub(super) fn message(&self) -> Message<'_> {
        let Parts { method, uri, headers, .. } = self.head;
        let authority = &self.visitor.host;
        Message { method, authority, path: uri.path(), query: uri.query(), headers }
    }
}

pub(super) fn not_enrolled() -> ApiError {
    ApiError::new(StatusCode::BAD_REQUEST, "invalid_grant", "the key is not enrolled")
}
