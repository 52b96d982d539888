//! Requests that prove their agent with an AAuth signature, where no certificate can reach us.

use bytes::Bytes;
use drawbridge_certs::aauth::{self, BodyRule, Candidate, Fault, Message, SignatureError};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Response};

use crate::admit::Admitted;
use crate::exchange::Exchange;
use crate::pipeline::Inbound;
use crate::refusal::{Code, Refusal};
use crate::route::Route;
use crate::settings::{Accept, Access};
use crate::{bearer, headers};

/// Whether the request stands or falls by its signature. A certificate decides wherever the route
/// takes one, so a dead one never falls back on a signature.
pub(crate) fn decides(exchange: &Exchange, route: &Route, headers: &HeaderMap) -> bool {
    let connection = &exchange.connection;
    if !route.takes_signatures
        || (route.accepts(Accept::BridgeCert) && !connection.admission.is_anonymous())
    {
        return false;
    }
    if aauth::is_signed(headers) {
        return true;
    }
    let has_key = route.accepts(Accept::AgentKey) && bearer::agent_key(headers).is_some();
    !has_key
        && route.settings.access == Access::Protected
        && (connection.worker.shared.endpoints.challenges_unsigned()
            || route.settings.accept.iter().all(|kind| kind.is_aauth()))
}

/// Admits the head of a request, so that no stranger's body is ever held in memory.
pub(crate) async fn admit(
    exchange: &Exchange,
    route: &Route,
    head: &Parts,
    host: &HeaderValue,
    declared_length: u64,
) -> Result<(Admitted, Box<BodyRule>), Refusal> {
    let connection = &exchange.connection;
    let candidate = Candidate {
        message: Message {
            method: &head.method,
            authority: host.to_str().unwrap_or_default(),
            path: exchange.uri.path(),
            query: exchange.uri.query(),
            headers: &head.headers,
        },
        has_body: declared_length > 0,
        address: connection.peer,
        takes_agents: route.accepts(Accept::Aauth),
        takes_pseudonyms: route.accepts(Accept::AauthPseudonym),
    };
    let verdict = connection.worker.shared.endpoints.check_signature(candidate).await;
    // That may have waited. Ask before attaching: a public route would go on as anonymous, and
    // nothing would end the attachment that a revocation waits for.
    connection.ensure_in_touch()?;
    let proof = verdict.map_err(Refusal::of_signature)?;
    match Admitted::by_signature(&proof, exchange) {
        Ok(admitted) => Ok((admitted, Box::new(proof.body))),
        Err(refusal) if proof.has_token && refusal.code == Code::CertificateRevoked => {
            let mut answer = answer(&Fault::RevokedJwt.because("the agent has been revoked"));
            let code = HeaderValue::from_static(refusal.code.name());
            answer.headers_mut().insert(headers::ERROR, code);
            Err(Refusal::of_signature(answer.into()))
        }
        Err(refusal) => Err(refusal),
    }
}

/// Reads the whole body first: an origin may act on what it has before the last byte comes.
pub(crate) async fn check_body(
    exchange: &Exchange,
    inbound: &mut Inbound,
    rule: &BodyRule,
) -> Result<(), Refusal> {
    let body = match (rule, &mut inbound.body) {
        (BodyRule::Unprotected, _) => return Ok(()),
        (_, Some(body)) => {
            body.buffer(exchange.config.limits.inspected_body_size.as_usize()).await?
        }
        (_, None) => Bytes::new(),
    };
    rule.check(&body).map_err(|error| Refusal::of_signature(answer(&error).into()))
}

/// A client can hold its body back until after a reload.
pub(crate) fn ensure_still_authorised(exchange: &Exchange) -> Result<(), Refusal> {
    if exchange.is_authorised_by(&exchange.connection.worker.config()) {
        return Ok(());
    }
    Err(Refusal::new(Code::ScopeDenied, "the route changed while the request was being sent"))
}

/// An origin could replay the signature, or take one that we did not verify for one that we did.
pub(crate) fn strip(headers: &mut HeaderMap) {
    for name in [aauth::SIGNATURE, aauth::SIGNATURE_INPUT, aauth::SIGNATURE_KEY] {
        headers.remove(name);
    }
}

fn answer(error: &SignatureError) -> Response<Bytes> {
    error.response(&[]).map(Bytes::from)
}
