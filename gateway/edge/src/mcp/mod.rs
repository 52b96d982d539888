//! MCP policy: which tools, prompts and resources a request names, and whether its scopes allow it.

mod filter;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzzing;
mod json;
mod message;
mod rules;

use std::rc::Rc;

use drawbridge_certs::text::quoted;
use drawbridge_revocation::{Caller, CommitError, SpendError, Terms};
use http::header::{self, HeaderMap};
use http::{Method, Response};

pub(crate) use self::filter::ListFilter;
pub(crate) use self::message::{Label, Target};
pub(crate) use self::rules::Rules;
use crate::admit::Clearance;
use crate::body::Source;
use crate::exchange::Exchange;
use crate::headers;
use crate::pipeline::Inbound;
use crate::refusal::{Code, Refusal};

/// What the policy found in a request that it lets through.
#[derive(Default)]
pub(crate) struct Verdict {
    /// Checked again when the scopes or the rules change while the response is streaming.
    pub(crate) targets: Vec<Target>,
    /// The tools that count against the quota.
    pub(crate) spending: Vec<String>,
    /// Whether the response can hold a list.
    may_list: bool,
}

/// Decides on the body, since that is what the origin acts on, and holds the headers to it.
pub(crate) async fn decide(
    clearance: &Clearance<'_>,
    rules: &Rules,
    exchange: &Exchange,
    inbound: &mut Inbound,
) -> Result<Verdict, Refusal> {
    if inbound.websocket {
        return Err(Refusal::new(
            Code::UninspectableBody,
            "a route with rules carries no WebSocket",
        ));
    }
    let headers = &mut inbound.head.headers;
    // A stream that is opened or resumed with GET carries the answers to other requests.
    let mut verdict =
        Verdict { may_list: inbound.head.method == Method::GET, ..Verdict::default() };
    let generation = &exchange.connection.worker.generation;
    let admitted_in = generation.get();
    let text = match &mut inbound.body {
        Some(body) => body.buffer(exchange.config.limits.inspected_body_size.as_usize()).await?,
        None => bytes::Bytes::new(),
    };
    if !text.is_empty() {
        ensure_plain_json(headers)?;
    }
    let messages = message::parse(&text)?;
    message::ensure_headers_agree(headers, &messages)?;

    let terms = clearance.holder().map(|holder| &*holder.live.terms);
    for message in &messages {
        exchange.label.replace(Some(message.label()));
        verdict.may_list |= message.is_list();
        for target in message.targets()? {
            let rule = rules.permit(&target, terms)?;
            rule.check_domain(message, terms)?;
            if rule.spends() {
                verdict.spending.push(target.name.clone());
            }
            verdict.targets.push(target);
        }
    }
    if messages.len() > 1 {
        exchange.label.replace(Some(Label::of_batch(&messages)));
    }
    // A client can hold its body back until after its scopes or the rules have changed.
    let is_outdated = generation.get() != admitted_in
        || clearance.holder().is_some_and(|holder| holder.live.is_stale());
    if is_outdated && !verdict.targets.iter().all(|target| exchange.may_use(target)) {
        return Err(Refusal::new(
            Code::ScopeDenied,
            "the permission for this request was taken away while it was being sent",
        ));
    }
    if verdict.may_list {
        headers.remove(header::ACCEPT_ENCODING);
    }
    Ok(verdict)
}

/// Whether a call of a tool would spend, or else why it would be refused.
pub(crate) fn tool_spends(rules: &Rules, name: String, terms: &Terms) -> Result<bool, Refusal> {
    Ok(rules.permit(&Target { kind: message::Kind::Tool, name }, Some(terms))?.spends())
}

/// Counts the request against its token's quota, on disk, before the origin can act on it.
pub(crate) async fn spend(
    clearance: &Clearance<'_>,
    exchange: &Exchange,
    verdict: &Verdict,
) -> Result<(), Refusal> {
    let Some(live) =
        clearance.holder().map(|holder| &holder.live).filter(|live| live.terms.allowance.is_some())
    else {
        return Ok(());
    };
    let (id, uses, detail) =
        (live.id, verdict.spending.len() as u64, quoted(&verdict.spending.join(" ")));
    let registry = &exchange.connection.worker.shared.registry;
    let spent = registry.grant(Caller::new("agent", &live.terms.agent).into(), move |draft| {
        draft.spend(id, uses, &detail)
    });
    spent.await.map_err(|error| match error {
        CommitError::Refused(exhausted @ SpendError::Exhausted(_)) => {
            Refusal::new(Code::QuotaExhausted, exhausted.to_string())
        }
        CommitError::Refused(SpendError::NotAdmitted(phase)) => Refusal::of_phase(phase),
        _ => Refusal::new(
            Code::NotReady,
            "the call cannot be counted against its quota now; it was not sent",
        ),
    })
}

/// Makes the lists in a response show only what the agent may use.
pub(crate) fn filter_lists(
    exchange: &Rc<Exchange>,
    response: Response<Source>,
) -> Result<Response<Source>, Refusal> {
    if !exchange.verdict.get().is_some_and(|verdict| verdict.may_list) {
        return Ok(response);
    }
    let is_type = |kind| headers::lists(response.headers(), &header::CONTENT_TYPE, kind);
    let (is_events, is_json) = (is_type("text/event-stream"), is_type("application/json"));
    if !(is_events || is_json) {
        return Ok(response);
    }
    if !is_identity_coded(response.headers()) {
        return Err(Refusal::new(
            Code::OriginFailed,
            "the origin compressed a list unasked, so it cannot be filtered",
        ));
    }
    let (mut head, source) = response.into_parts();
    head.headers.remove(header::CONTENT_LENGTH);
    head.headers.remove(header::ETAG);
    head.headers.append(header::CACHE_CONTROL, http::HeaderValue::from_static("private"));
    let filter = ListFilter::new(source, is_events, Rc::clone(exchange));
    Ok(Response::from_parts(head, Source::Filtered(Box::new(filter))))
}

/// An origin might decode anything else into a message that we never saw.
fn ensure_plain_json(headers: &HeaderMap) -> Result<(), Refusal> {
    let kind = headers::single(headers, &header::CONTENT_TYPE)?.and_then(|kind| kind.to_str().ok());
    let mut parts = kind.unwrap_or_default().split(';').map(str::trim);
    let is_utf8 = |parameter: &str| {
        ["", "charset=utf-8", "charset=\"utf-8\""]
            .iter()
            .any(|known| known.eq_ignore_ascii_case(parameter))
    };
    let is_json = parts.next().is_some_and(|name| name.eq_ignore_ascii_case("application/json"))
        && parts.all(is_utf8);
    if is_json && is_identity_coded(headers) {
        Ok(())
    } else {
        Err(Refusal::new(
            Code::UninspectableBody,
            "this route takes only uncompressed application/json in UTF-8",
        ))
    }
}

fn is_identity_coded(headers: &HeaderMap) -> bool {
    headers
        .get_all(header::CONTENT_ENCODING)
        .iter()
        .all(|coding| coding.as_bytes().eq_ignore_ascii_case(b"identity"))
}
