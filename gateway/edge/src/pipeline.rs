//! The way of one request: normalise, route, admit, forward. Its [`Exchange`] logs it.

use std::borrow::Cow;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{self, HeaderValue};
use http::request::Parts;
use http::{Method, Request, Response, Uri, Version};
use hyper::body::{Body as _, Incoming};

use crate::admit::Clearance;
use crate::body::{self, RequestBody, ResponseBody, Source};
use crate::exchange::Exchange;
use crate::refusal::{Code, Dialect, Refusal};
use crate::route::OWN_PREFIX;
use crate::site::CrossOrigin;
use crate::sse::KeepAlive;
use crate::{headers, origin, path};

/// A refused request's body is read this far and this long, to find its JSON-RPC id.
const REFUSED_BODY_BYTES: usize = 64 << 10;
const REFUSED_BODY_TIME: Duration = Duration::from_secs(1);

/// A request that has not been forwarded yet.
pub(crate) struct Inbound {
    pub(crate) head: Parts,
    /// Taken when the request is sent on.
    pub(crate) body: Option<RequestBody>,
    pub(crate) websocket: bool,
    cross_origin: Option<CrossOrigin>,
}

pub(crate) async fn respond(
    exchange: Rc<Exchange>,
    request: Request<Incoming>,
) -> Response<ResponseBody> {
    let (head, incoming) = request.into_parts();
    let (version, is_head) = (head.version, head.method == Method::HEAD);
    let body = Some(RequestBody::new(Some(incoming), &exchange));
    let mut inbound = Inbound { head, body, websocket: false, cross_origin: None };

    let mut response = match process(&exchange, &mut inbound).await {
        Ok(response) => response,
        Err(refusal) => Box::pin(refuse(&exchange, &mut inbound, refusal)).await.map(Source::Fixed),
    };
    if let (true, Source::Fixed(bytes)) = (is_head, response.body_mut()) {
        bytes.clear();
    }
    if let Some(cross_origin) = inbound.cross_origin {
        cross_origin.allow(response.headers_mut());
    }
    if exchange.holder.get().is_some_and(|holder| exchange.began >= holder.retire_at) {
        exchange.connection.retire();
    }
    if exchange.connection.is_retiring()
        && version < Version::HTTP_2
        && !response.status().is_informational()
    {
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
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
    let host = config.site.check_host(head)?;
    inbound.cross_origin = config.site.check_origin(&head.headers, &host)?;
    if let Some(answer) = inbound.cross_origin.as_ref().and_then(|_| CrossOrigin::preflight(head)) {
        return Ok(answer.map(|()| Source::Fixed(Bytes::new())));
    }

    head.uri = normalised_target(&head.uri)?;
    let path = head.uri.path();
    if let Some(own) = path.strip_prefix(OWN_PREFIX).filter(|_| path::covers(OWN_PREFIX, path)) {
        return probe(exchange, own);
    }
    let route = config.routes.find(path)?;
    if let Some(route) = route {
        let _ = exchange.route.set(Arc::clone(route));
    }

    let clearance = Clearance::grant(route, connection.admit(exchange.began))?;
    if let Some(holder) = clearance.holder() {
        let _ = exchange.holder.set(Rc::clone(holder));
    }

    let declared = inbound.body.as_ref().map_or(0, |body| body.size_hint().lower());
    if declared > config.limits.body_size.0 {
        return Err(body::fault(Code::BodyTooLarge));
    }
    inbound.websocket = head.version == Version::HTTP_11
        && head.method == Method::GET
        && exchange.request_complete.get()
        && headers::lists(&head.headers, &header::UPGRADE, "websocket")
        && headers::lists(&head.headers, &header::CONNECTION, "upgrade");
    headers::clean_request(&mut head.headers)?;
    origin::forward(clearance, exchange, inbound, host).await
}

async fn refuse(exchange: &Exchange, inbound: &mut Inbound, refusal: Refusal) -> Response<Bytes> {
    let connection = &exchange.connection;
    exchange.blame(refusal.code.name());
    connection
        .worker
        .shared
        .lasting
        .metrics
        .refusals
        .with_label_values(&[refusal.code.name()])
        .inc();
    // A client that waits for `100 Continue` is spared the upload.
    let is_waiting = inbound.head.headers.contains_key(header::EXPECT);
    let mut text = Bytes::new();
    if let Some(mut body) = inbound.body.take().filter(|_| !is_waiting) {
        let read = tokio::time::timeout(REFUSED_BODY_TIME, body.read(REFUSED_BODY_BYTES)).await;
        text = read.ok().and_then(Result::ok).unwrap_or_default();
    }
    if refusal.code.is_dead_certificate()
        || (inbound.head.version < Version::HTTP_2 && !exchange.request_complete.get())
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

/// Health and readiness, for a load balancer that can reach only this port.
fn probe(exchange: &Exchange, name: &str) -> Result<Response<Source>, Refusal> {
    match name {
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
