//! What `drawbridge doctor` asks: how a request would fare. Nothing is forwarded, spent or counted
//! against a rate, and a client learns no more than the request itself would have told it.

use std::rc::Rc;

use bytes::Bytes;
use drawbridge_certs::Timestamp;
use drawbridge_revocation::{Quota, SpendError, Terms};
use http::request::Parts;
use http::{HeaderValue, Response, header};
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use crate::admit::Clearance;
use crate::body::Source;
use crate::exchange::Exchange;
use crate::refusal::{Code, Refusal};
use crate::settings::ToolRule;
use crate::{mcp, path};

/// A refusal is part of the answer, so that the client also gets the time.
pub(crate) async fn answer(exchange: &Exchange, head: &Parts) -> Response<Source> {
    let mut report = json!({ "time": Timestamp::now() });
    if let Err(refusal) = examine(exchange, head, &mut report).await {
        if refusal.code.is_dead_certificate() {
            exchange.connection.retire();
        }
        report["refusal"] = json!({ "code": refusal.code.name(), "message": refusal.message() });
    }
    let mut response = Response::new(Source::Fixed(Bytes::from(format!("{report}\n"))));
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

/// Takes the steps of the pipeline, and notes each that passes.
async fn examine(exchange: &Exchange, head: &Parts, report: &mut Value) -> Result<(), Refusal> {
    exchange.config.site.check_host(head)?;
    exchange.connection.ensure_in_touch()?;
    let admitted = exchange.connection.admit(exchange.began)?;
    let holder = exchange.holder.get_or_init(|| Rc::clone(admitted.holder()));
    exchange.connection.guard();
    let (live, terms) = (&holder.live, &*holder.live.terms);
    report["credential"] = json!({
        "state": live.state.phase(),
        "sponsor": terms.sponsor,
        "scopes": terms.scopes,
        "expires_at": live.deadline(),
        "proof_key": terms.proof_key,
    });

    let Some(target) = parameter(head, "path") else { return Ok(()) };
    let target = path::normalise(&target).map_err(|cause| {
        Refusal::new(Code::AmbiguousPath, format!("the path is refused: {cause}"))
    })?;
    let route = Clearance::grant(exchange.config.routes.find(&target)?, Ok(admitted))?.route();
    let tools = &route.settings.tool;
    let is_open = |rule: &&ToolRule| rule.scope.as_ref().is_none_or(|it| terms.scopes.contains(it));
    report["route"] = json!({
        "path": route.path(),
        "tool_rules": tools.len(),
        "tool_rules_met": tools.iter().filter(is_open).count(),
    });

    let Some((rules, tool)) = route.rules.as_ref().zip(parameter(head, "tool")) else {
        return Ok(());
    };
    if mcp::tool_spends(rules, tool, terms)? { ensure_quota(exchange, terms).await } else { Ok(()) }
}

async fn ensure_quota(exchange: &Exchange, terms: &Terms) -> Result<(), Refusal> {
    let Some(allowance) = &terms.allowance else { return Ok(()) };
    let registry = &exchange.connection.worker.shared.registry;
    match registry.document::<Quota>(&Quota::name(allowance.token)).await {
        Ok(Some(Quota { used, max_uses: Some(limit), .. })) if used >= limit => {
            Err(Refusal::new(Code::QuotaExhausted, SpendError::Exhausted(limit).to_string()))
        }
        Ok(_) => Ok(()),
        Err(_) => Err(Refusal::new(Code::NotReady, "the quota cannot be read now")),
    }
}

fn parameter(head: &Parts, name: &str) -> Option<String> {
    let mut pairs = head.uri.query()?.split('&');
    let value = pairs.find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))?;
    Some(percent_decode_str(value).decode_utf8_lossy().into_owned())
}
