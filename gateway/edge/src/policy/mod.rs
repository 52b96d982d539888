//! The third stage: whether this client may make this request. Only this module can make a
//! [`Permit`], and nothing is sent on without one.
//!
//! On a route, in order: the agent's rate, the body's size, the headers, the signature of the
//! body, the rules ([`Permit::recheck`]), the MCP session's owner, and last the quota
//! ([`Permit::commit`]). Lists in the response are filtered.

pub(crate) mod filter;
mod grant;
mod permit;
mod rate;
mod rules;
mod session;

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use drawbridge_revocation::Terms;
use http::header;

use self::grant::{Content, Grant};
pub(crate) use self::permit::Permit;
use self::rate::AgentRates;
use self::rules::Rules;
pub(crate) use self::session::SessionKey;
use crate::admit::{self, Admitted};
use crate::code::Code;
use crate::request::message::{self, Kind, Subject};
use crate::request::settings::RouteSettings;
use crate::request::{Endpoints, Refusal, Route, Routes, Target, body, headers};

/// Holds a CSR or a login assertion with ML-DSA keys several times over.
const ANONYMOUS_BODY_BYTES: usize = 64 << 10;

/// The routes of one configuration, each with its policy.
pub(crate) struct Policies {
    pub(crate) routes: Routes,
    pub(crate) by_route: Vec<Policy>,
}

pub(crate) struct Policy {
    rules: Option<Rules>,
    rates: Option<AgentRates>,
}

/// What one worker decides by. A permit keeps it, to find the policies in force at a recheck.
pub(crate) struct Authorizer {
    pub(crate) current: RefCell<Arc<Policies>>,
    pub(crate) sessions: Arc<SessionKey>,
    pub(crate) endpoints: Arc<dyn Endpoints>,
}

pub(crate) async fn authorize<'a>(
    admitted: Admitted<'a>,
    policies: &Policies,
    authorizer: &'a Rc<Authorizer>,
) -> Result<Permit<'a>, Refusal> {
    match admitted.routed.target() {
        Target::Route(route) => on_route(admitted, route, policies.of(route), authorizer).await,
        // An unlisted path is protected, so only an admitted client learns that nothing is there.
        Target::Unlisted => Err(no_route()),
        Target::Endpoint(own_path) => Box::pin(on_endpoint(admitted, own_path, authorizer)).await,
        Target::Doctor | Target::Liveness | Target::Readiness | Target::Preflight => {
            Ok(Permit::new(admitted, authorizer, None))
        }
    }
}

async fn on_route<'a>(
    admitted: Admitted<'a>,
    route: &Route,
    policy: &Policy,
    authorizer: &'a Rc<Authorizer>,
) -> Result<Permit<'a>, Refusal> {
    let holder = admitted.credential().ok().cloned();
    if let (Some(rates), Some(holder)) = (&policy.rates, &holder) {
        rates.check(holder)?;
    }
    // An origin may act on what it has before the last byte comes, so a checked body waits here.
    let is_read = policy.rules.is_some() || admitted.has_signed_body();
    let request = &mut *admitted.routed.request;
    let exchange = Rc::clone(&request.exchange);
    if request.declared_length() > exchange.config.limits.body_size.0 {
        return Err(body::fault(Code::BodyTooLarge));
    }
    let is_websocket = request.asks_for_websocket();
    headers::clean_request(&mut request.head.headers)?;
    if route.takes_signatures() {
        headers::strip_signature(&mut request.head.headers);
    }
    let mut content =
        if is_websocket || !exchange.is_uploaded() { Content::Unread } else { Content::Empty };
    if let (None, Some(body)) = (&policy.rules, &mut request.body) {
        body.labels_log = true;
    }
    let mut decision = None;
    if is_read {
        let text = request.read_body(exchange.config.limits.inspected_body_size.as_usize()).await?;
        admitted.check_body(&text)?;
        if let Some(rules) = &policy.rules {
            let head = &admitted.routed.request.head;
            let messages = rules::inspect(&head.headers, &text, is_websocket)?;
            exchange.record.borrow_mut().label = message::label(&messages);
            message::ensure_headers_agree(&head.headers, &messages)?;
            decision = Some(rules.decide(&messages, holder.as_ref().map(|it| &*it.live.terms))?);
            drop(messages);
            content = Content::Messages(text);
        }
    }

    let grant = Grant::new(authorizer, &exchange, holder, content, decision);
    let mut permit = Permit::new(admitted, authorizer, Some(grant));
    permit.is_websocket = is_websocket;
    permit.recheck()?;
    permit.open_session(route)?;
    if permit.may_list() {
        permit.request().head.headers.remove(header::ACCEPT_ENCODING);
    }
    Ok(permit)
}

/// The endpoint decides what its visitor may do. The edge bounds the body, and keeps the lease.
async fn on_endpoint<'a>(
    admitted: Admitted<'a>,
    own_path: &str,
    authorizer: &'a Rc<Authorizer>,
) -> Result<Permit<'a>, Refusal> {
    let (endpoints, is_agent) = (&authorizer.endpoints, admitted.credential().is_ok());
    let request = &mut *admitted.routed.request;
    let for_agents = request.exchange.config.limits.inspected_body_size.as_usize();
    let limit = if is_agent {
        for_agents.min(endpoints.body_limit(own_path))
    } else {
        ANONYMOUS_BODY_BYTES
    };
    request.read_body(limit).await?;
    if endpoints.rests_on_registry(request.head.uri.path()) {
        admit::ensure_in_touch(&request.exchange)?;
        request.exchange.guard();
    }
    Ok(Permit::new(admitted, authorizer, None))
}

impl Policies {
    fn of(&self, route: &Route) -> &Policy {
        &self.by_route[route.index]
    }

    /// Whether a call of a tool would spend, or else why it would be refused.
    pub(crate) fn tool_spends(
        &self,
        route: &Route,
        name: String,
        terms: &Terms,
    ) -> Result<bool, Refusal> {
        let Some(rules) = &self.of(route).rules else { return Ok(false) };
        Ok(rules.permit(&Subject { kind: Kind::Tool, name }, Some(terms))?.spends())
    }

    pub(crate) fn sweep(&self) {
        self.by_route.iter().filter_map(|policy| policy.rates.as_ref()).for_each(AgentRates::sweep);
    }
}

impl Policy {
    pub(crate) fn new(route: &RouteSettings) -> Result<Self, String> {
        Ok(Self {
            rules: Rules::of(route)?,
            rates: route.rate_limit.map(AgentRates::new).transpose()?,
        })
    }
}

pub(crate) fn no_route() -> Refusal {
    Refusal::new(Code::NoRoute, "no route covers this path")
}
