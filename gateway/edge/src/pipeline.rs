//! The way of one request: normalise, route, admit, MCP policy, forward. Its [`Exchange`] logs it.

use std::borrow::Cow;
use std::convert::Infallible;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{self, HeaderMap, HeaderValue};
use http::request::Parts;
use http::{Method, Request, Response, Uri, Version};
use hyper::body::Body as _;

use crate::admit::{Admitted, Clearance};
use crate::body::{self, RequestBody, ResponseBody, Source};
use crate::exchange::Exchange;
use crate::mcp::{self, Label};
use crate::refusal::{Code, Dialect, Refusal};
use crate::route::{OWN_PREFIX, Route};
use crate::settings::{Accept, Access};
use crate::site::CrossOrigin;
use crate::sse::KeepAlive;
use crate::{bearer, diagnosis, endpoints, headers, origin, path, signed};

/// A refused request's body is read this far and this long, to find its JSON-RPC id.
const REFUSED_BODY_BYTES: usize = 64 << 10;
const REFUSED_BODY_TIME: Duration = Duration::from_secs(1);
/// Some HTTP/2 clients lose an answer whose stream is reset while they are still sending.
const DISCARDED_BODY_BYTES: u64 = 16 << 20;

/// A request that has not been forwarded yet.
pub(crate) struct Inbound {
    pub(crate) head: Parts,
    /// Taken when the request is sent on.
    pub(crate) body: Option<RequestBody>,
    pub(crate) websocket: bool,
    cross_origin: Option<CrossOrigin>,
}

/// In the shape that hyper wants, since wrapping so large a future would copy it.
pub(crate) type Responding =
    Pin<Box<dyn Future<Output = Result<Response<ResponseBody>, Infallible>>>>;

pub(crate) fn respond(exchange: Rc<Exchange>, request: Request<RequestBody>) -> Responding {
    let (head, body) = request.into_parts();
    let mut inbound = Inbound { head, body: Some(body), websocket: false, cross_origin: None };
    Box::pin(async move {
        let response = match process(&exchange, &mut inbound).await {
            Ok(response) => response,
            Err(refusal) => {
                Box::pin(refuse(&exchange, &mut inbound, refusal)).await.map(Source::Fixed)
            }
        };
        exchange.name_dead_credential().await;
        Ok(finish(exchange, &mut inbound, response))
    })
}

/// What every response gets, whoever made it.
fn finish(
    exchange: Rc<Exchange>,
    inbound: &mut Inbound,
    mut response: Response<Source>,
) -> Response<ResponseBody> {
    let (version, is_head) = (inbound.head.version, inbound.head.method == Method::HEAD);
    if let (true, Source::Fixed(bytes)) = (is_head, response.body_mut()) {
        bytes.clear();
    }
    if let Some(cross_origin) = inbound.cross_origin.take() {
        cross_origin.allow(response.headers_mut());
    }
    if exchange.holder.get().is_some_and(|holder| {
        let terms = &holder.live.terms;
        exchange.began >= holder.retire_at && terms.key.is_some() && !terms.kind.signs_requests()
    }) {
        exchange.connection.retire();
    }
    if exchange.connection.is_retiring()
        && version < Version::HTTP_2
        && !response.status().is_informational()
    {
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    // So that whoever reports an error can name its line in the log.
    if response.status().as_u16() >= 400 {
        let id = exchange.trace.request_id.clone();
        response.headers_mut().entry(crate::trace::REQUEST_ID).or_insert(id);
    }
    exchange.status.set(Some(response.status().as_u16()));
    let keep_alive = keep_alive(&exchange, &response);
    response.map(|source| ResponseBody::new(source, keep_alive, exchange))
}

async fn process(
    exchange: &Rc<Exchange>,
    inbound: &mut Inbound,
) -> Result<Response<Source>, Refusal> {
    let config = &exchange.config;
    let connection = &exchange.connection;
    let head = &mut inbound.head;
    // TRACE would echo the identity headers, and CONNECT would make a tunnel to anywhere.
    if matches!(head.method, Method::CONNECT | Method::TRACE) {
        return Err(Refusal::new(Code::MethodDenied, "this method is not forwarded"));
    }
    // Before the host check, since a load balancer names the gateway by its address.
    if let Some(name) =
        head.uri.path().strip_prefix(OWN_PREFIX).filter(|name| name.starts_with('/'))
        && endpoints::find(&config.own_paths, head.uri.path()).is_none()
    {
        return Box::pin(built_in(exchange, head, name)).await;
    }
    let host = config.site.check_host(head)?;
    inbound.cross_origin = config.site.check_origin(&head.headers, &host)?;
    if let Some(answer) = inbound.cross_origin.as_ref().and_then(|_| CrossOrigin::preflight(head)) {
        return Ok(answer.map(|()| Source::Fixed(Bytes::new())));
    }

    if !endpoints::is_opaque(&config.own_paths, head.uri.path()) || exchange.is_relayed.get() {
        head.uri = normalised_target(&head.uri)?;
    }
    let path = head.uri.path();
    if let Some(own) =
        endpoints::find(&config.own_paths, path).filter(|_| !exchange.is_relayed.get())
    {
        exchange.own_path.set(Some(own));
        return Box::pin(endpoints::serve(exchange, inbound, &host)).await;
    }
    let route = config.routes.find(path)?;

    let declared = inbound.body.as_ref().map_or(0, |body| body.size_hint().lower());
    let mut body_rule = None;
    let is_signed = route.filter(|route| signed::decides(exchange, route, &head.headers));
    // The fence comes first: only what is read while it is open is known to be current.
    let admitted = match (connection.ensure_in_touch(), is_signed) {
        (Err(fenced), _) => Err(fenced),
        (Ok(()), Some(route)) => {
            let signed = Box::pin(signed::admit(exchange, route, head, &host, declared)).await;
            signed.map(|(admitted, rule)| {
                body_rule = Some(rule);
                admitted
            })
        }
        (Ok(()), None) => admission(exchange, route, &head.headers),
    };
    // Only now, or a reload during the wait for an issuer's keys would find no holder, and cut.
    if let Some(route) = route {
        let _ = exchange.route.set(Arc::clone(route));
    }

    let clearance = Clearance::grant(route, admitted)?;
    let route = clearance.route();
    if let Some(holder) = clearance.holder() {
        let _ = exchange.holder.set(Rc::clone(holder));
        connection.guard();
        route.rates.as_ref().map(|rates| rates.check(holder)).transpose()?;
        if holder.needs_proof
            && route.settings.access == Access::Protected
            && !exchange.is_relayed.get()
        {
            let host = String::from_utf8_lossy(host.as_bytes());
            if let Err(challenge) =
                connection.worker.shared.endpoints.check_proof(head, &host, &holder.live)
            {
                return Ok(endpoints::answered(exchange, challenge.await));
            }
            head.headers.remove("dpop");
        }
    }

    if declared > config.limits.body_size.0 {
        return Err(body::fault(Code::BodyTooLarge));
    }
    inbound.websocket = head.version == Version::HTTP_11
        && head.method == Method::GET
        && exchange.request_complete.get()
        && headers::lists(&head.headers, &header::UPGRADE, "websocket")
        && headers::lists(&head.headers, &header::CONNECTION, "upgrade");
    headers::clean_request(&mut head.headers)?;
    if route.takes_signatures {
        signed::strip(&mut head.headers);
    }
    if route.rules.is_none() {
        exchange.is_opaque.set(inbound.websocket || !exchange.request_complete.get());
    }
    if let Some(rule) = &body_rule {
        Box::pin(signed::check_body(exchange, inbound, rule)).await?;
    }
    if let Some(rules) = &route.rules {
        _ = exchange.verdict.set(mcp::decide(&clearance, rules, exchange, inbound).await?);
    }
    if body_rule.is_some() {
        signed::ensure_still_authorised(exchange)?;
    }
    mcp::filter_lists(exchange, origin::forward(clearance, exchange, inbound, host).await?)
}

/// A certificate decides wherever the route takes one, so a dead one never falls back on a key.
fn admission(
    exchange: &Exchange,
    route: Option<&Arc<Route>>,
    headers: &HeaderMap,
) -> Result<Admitted, Refusal> {
    let connection = &exchange.connection;
    let accepts = |kind| route.is_some_and(|route| route.accepts(kind));
    let by_key = accepts(Accept::AgentKey)
        && (connection.admission.is_anonymous() || !accepts(Accept::BridgeCert));
    match by_key.then(|| bearer::agent_key(headers)).flatten() {
        Some(key) => Admitted::by_key(&key?, exchange),
        None => connection.admit(exchange.began),
    }
}

async fn refuse(exchange: &Exchange, inbound: &mut Inbound, refusal: Refusal) -> Response<Bytes> {
    let connection = &exchange.connection;
    exchange.refused(refusal.reason());
    // A client that waits for `100 Continue` is spared the upload.
    let is_waiting =
        inbound.head.headers.contains_key(header::EXPECT) && !exchange.request_complete.get();
    let mut text = Bytes::new();
    if let Some(mut body) = inbound.body.take().filter(|_| !is_waiting) {
        let read = tokio::time::timeout(REFUSED_BODY_TIME, body.buffer(REFUSED_BODY_BYTES)).await;
        text = read.ok().and_then(Result::ok).unwrap_or_default();
        if inbound.head.version == Version::HTTP_2 {
            let _ =
                tokio::time::timeout(REFUSED_BODY_TIME, body.discard(DISCARDED_BODY_BYTES)).await;
        }
    }
    if exchange.label.borrow().is_none() {
        exchange.label.replace(Label::glimpse(&text));
    }
    // A dead key is one request's, and others may share the connection.
    if (refusal.code.is_dead_certificate()
        && connection.admit(exchange.began).is_err_and(|own| own.code == refusal.code))
                || (inbound.head.version < Version::HTTP_2 && !exchange.request_complete.get())
        // The load balancer may give the next connection to a node that serves.
        || (refusal.code == Code::NotReady && connection.is_out_of_touch(exchange.began))
    {
        connection.retire();
    }
    refusal.response(&Dialect::of(Dialect::is_mcp(&inbound.head.headers), &text))
}

/// The path as it is matched, and the query untouched.
fn normalised_target(uri: &Uri) -> Result<Uri, Refusal> {
    let ambiguous =
        |cause| Refusal::new(Code::AmbiguousPath, format!("the path is refused: {cause}"));
    match (path::normalise(uri.path()).map_err(ambiguous)?, uri.path_and_query()) {
        (Cow::Borrowed(_), Some(target)) => Ok(target.clone().into()),
        (path, _) => {
            let target =
                uri.query().map_or_else(|| path.to_string(), |query| format!("{path}?{query}"));
            Uri::try_from(target).map_err(|_| ambiguous("it is too long"))
        }
    }
}

/// What the edge says about itself: to `doctor`, and to a load balancer that can reach only this port.
async fn built_in(
    exchange: &Exchange,
    head: &Parts,
    name: &str,
) -> Result<Response<Source>, Refusal> {
    match name {
        "/doctor" => return Ok(diagnosis::answer(exchange, head).await),
        "/healthz" => Ok(()),
        "/readyz" => exchange
            .connection
            .worker
            .shared
            .readiness()
            .map_err(|cause| Refusal::new(Code::NotReady, cause)),
        _ => Err(Refusal::new(Code::NoRoute, "the gateway has no such endpoint")),
    }
    .map(|()| Response::new(Source::Fixed(Bytes::from_static(b"ok\n"))))
}

/// A comment cannot be put into a stream that is compressed or has a stated length.
fn keep_alive(exchange: &Exchange, response: &Response<Source>) -> Option<KeepAlive> {
    let interval = exchange.route.get()?.settings.sse_keepalive?;
    let headers = response.headers();
    let is_plain_stream = headers::lists(headers, &header::CONTENT_TYPE, "text/event-stream")
        && !headers.contains_key(header::CONTENT_ENCODING)
        && !headers.contains_key(header::CONTENT_LENGTH);
    is_plain_stream.then(|| KeepAlive::new(interval.duration()))
}
