//! Sends a permitted request to an origin, and turns the answer into the client's response.

use std::rc::Rc;
use std::sync::Arc;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD as BASE64;
use bytes::Bytes;
use http::header::{self, HeaderMap, HeaderValue};
use http::request::Parts;
use http::{Method, Request, Response, StatusCode, Version};
use hyper::body::{Body as _, Incoming};

use super::link::{Download, Link, SendError};
use super::{FAILURES_TO_REST, Origin, Origins, Pool};
use crate::code::Code;
use crate::net::connection::Tunnel;
use crate::net::{Exchange, Source, Upload};
use crate::policy::Permit;
use crate::request::body::{self, RequestBody};
use crate::request::settings::OriginHeader;
use crate::request::{Refusal, Route, headers};

/// Those that every request gets, `Host` among them, and one that hyper makes room for.
const ADDED_HEADERS: usize = 10;

pub(in crate::upstream) async fn forward(
    permit: &mut Permit<'_>,
    route: &Route,
    origins: &Origins,
    pool: &Rc<Pool>,
) -> Result<Response<Source>, Refusal> {
    let exchange = &Rc::clone(permit.exchange());
    let pinned = permit.session_origin().and_then(|index| origins.all.get(index));
    let (mut link, origin, reused) = match (pinned, origins.all.as_slice()) {
        (Some(only), _) | (None, [only]) => acquire(exchange, route, &[only], pool).await?,
        (None, _) => {
            let affinity = is_legacy_sse(&permit.request().head).then(|| permit.owner());
            acquire(exchange, route, &origins.in_order(affinity), pool).await?
        }
    };
    permit.commit(origin.id).await?;

    let mut request = outbound(permit, route);
    let host = permit.host();
    request.headers_mut().insert(header::HOST, origin.host.as_ref().unwrap_or(host).clone());
    // The origin may close a pooled link just as we write. Only a request that changes nothing
    // is then sent again: any other may already have been acted on.
    let is_harmless =
        matches!(*request.method(), Method::GET | Method::HEAD) && request.body().is_end_stream();
    let spare = (reused && is_harmless).then(|| Box::new(without_body(&request, exchange)));
    let answer = match (link.send(request, exchange).await, spare) {
        (Err(SendError::Unsent(request)), _) | (Err(SendError::Failed(_)), Some(request)) => {
            link = Box::pin(connect(exchange, route, origin)).await?;
            Box::pin(link.send(*request, exchange)).await
        }
        (answer, _) => answer,
    };
    let mut response = answer.map_err(|error| blame(&error, exchange, route, origin))?;
    origin.succeeded();

    *response.version_mut() = Version::HTTP_11;
    let switching = response.status() == StatusCode::SWITCHING_PROTOCOLS;
    let is_websocket =
        switching && headers::lists(response.headers(), &header::UPGRADE, "websocket");
    let answered = response.headers_mut();
    headers::clean_response(answered);
    rewrite_location(answered, origin, host);
    permit.seal_session(answered, origin.id);
    if switching {
        let link = (permit.is_websocket() && is_websocket).then_some(link);
        return upgrade(response, link, exchange);
    }
    Ok(response.map(|body| Source::stream(Download::new(body, link, origin, pool, exchange))))
}

/// A link to the first of `origins` that can be reached, and whether it came from the pool.
async fn acquire<'a>(
    exchange: &Exchange,
    route: &Route,
    origins: &[&'a Arc<Origin>],
    pool: &Pool,
) -> Result<(Link, &'a Arc<Origin>, bool), Refusal> {
    let mut refusal = None;
    for origin in origins {
        if let Some(link) = pool.take(origin.slot) {
            return Ok((link, origin, true));
        }
        match Box::pin(connect(exchange, route, origin)).await {
            Ok(link) => return Ok((link, origin, false)),
            Err(failure) => refusal = Some(failure),
        }
    }
    Err(refusal.unwrap_or_else(unreachable_origin))
}

async fn connect(exchange: &Exchange, route: &Route, origin: &Origin) -> Result<Link, Refusal> {
    let descriptor = exchange.connection.descriptor_for(exchange).await;
    let descriptor = descriptor
        .ok_or_else(|| Refusal::new(Code::Overloaded, "the gateway is out of sockets"))?;
    let patience = exchange.config.limits.connect_timeout.duration();
    let connected = tokio::time::timeout(
        patience,
        Link::connect(origin, descriptor, &exchange.connection.worker.outbox),
    )
    .await;
    connected.unwrap_or_else(|timeout| Err(timeout.into())).map_err(|error| {
        route.metrics.origin_failures.inc();
        origin.failed(FAILURES_TO_REST, &error);
        unreachable_origin()
    })
}

/// The request as the origin sees it. The client's claims to these headers are already gone.
fn outbound(permit: &mut Permit<'_>, route: &Route) -> Request<RequestBody> {
    let (settings, inbound) = (&route.settings, permit.request());
    let exchange = &inbound.exchange;
    let mut request = Request::new(
        inbound.body.take().unwrap_or_else(|| RequestBody::whole(Bytes::new(), exchange)),
    );
    *request.method_mut() = inbound.head.method.clone();
    *request.uri_mut() = std::mem::take(&mut inbound.head.uri);
    *request.headers_mut() = std::mem::take(&mut inbound.head.headers);
    // hyper would take a GET of unknown length to have no body, and drop it.
    let is_chunked = request.body().size_hint().exact().is_none();
    let sent = request.headers_mut();
    // Growing the map once is cheaper than growing it by steps.
    sent.reserve(ADDED_HEADERS);
    if is_chunked {
        sent.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
    if inbound.head.version == Version::HTTP_2 {
        headers::join_cookies(sent);
    }
    if settings.origin_header == OriginHeader::Remove {
        sent.remove(header::ORIGIN);
    }
    if permit.is_websocket() {
        ask_for_websocket(sent);
    }
    permit.exchange().trace.pass_on(sent);
    sent.insert(headers::FORWARDED_FOR, permit.exchange().connection.address.clone());
    sent.insert(headers::FORWARDED_PROTO, HeaderValue::from_static("https"));
    sent.insert(headers::FORWARDED_HOST, permit.host().clone());
    if let Some(holder) = permit.holder() {
        holder.introduce(sent);
        if settings.client_cert_header
            && let Some(leaf) = &holder.leaf
            && let Ok(value) = format!(":{}:", BASE64.encode(leaf)).try_into()
        {
            sent.insert(headers::CLIENT_CERT, value);
        }
    }
    request
}

fn without_body(request: &Request<RequestBody>, exchange: &Rc<Exchange>) -> Request<RequestBody> {
    let mut copy = Request::new(RequestBody::whole(Bytes::new(), exchange));
    (*copy.method_mut(), *copy.uri_mut()) = (request.method().clone(), request.uri().clone());
    copy.headers_mut().clone_from(request.headers());
    copy
}

/// Only WebSocket may take over a connection. After `Upgrade: h2c`, say, a client could send
/// the origin further requests that the gateway never sees.
fn upgrade(
    mut response: Response<Incoming>,
    link: Option<Link>,
    exchange: &Rc<Exchange>,
) -> Result<Response<Source>, Refusal> {
    let refusal = || {
        Refusal::new(Code::OriginFailed, "the origin switched to a protocol that was not asked for")
    };
    let (origin, early) = link.and_then(Link::into_upgraded).ok_or_else(refusal)?;
    exchange.connection.tunnel.set(Some(Box::new(Tunnel {
        origin,
        early,
        exchange: Rc::clone(exchange),
    })));
    ask_for_websocket(response.headers_mut());
    Ok(response.map(|_| Source::Fixed(Bytes::new())))
}

fn ask_for_websocket(headers: &mut HeaderMap) {
    headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
    headers.insert(header::UPGRADE, HeaderValue::from_static("websocket"));
}

/// Points a redirect that names the origin, or the gateway under plain HTTP, at the gateway.
fn rewrite_location(headers: &mut HeaderMap, origin: &Origin, client_host: &HeaderValue) {
    let Some(location) = headers.get_mut(header::LOCATION) else { return };
    let (Ok(url), Ok(host)) = (location.to_str(), client_host.to_str()) else { return };
    let Some(rest) =
        ["http://", "https://", "//"].iter().find_map(|scheme| url.strip_prefix(scheme))
    else {
        return;
    };
    let (authority, target) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    if (origin.is_named(authority) || authority.eq_ignore_ascii_case(host))
        && let Ok(rewritten) = HeaderValue::try_from(format!("https://{host}{target}"))
    {
        *location = rewritten;
    }
}

/// The 2024-11-05 transport opens a stream with GET and names it in the query of each POST.
/// There is no header to pin the origin with, so one agent's requests all go to the same.
fn is_legacy_sse(head: &Parts) -> bool {
    let names_session = |query: &str| query.to_ascii_lowercase().contains("session");
    head.uri.query().is_some_and(names_session)
        || (head.method == Method::GET
            && headers::lists(&head.headers, &header::ACCEPT, "text/event-stream"))
}

/// A fault of the client's must not count against the origin's health.
fn blame(error: &SendError, exchange: &Exchange, route: &Route, origin: &Origin) -> Refusal {
    if let Upload::Failed(code) = exchange.upload.get() {
        return body::fault(code);
    }
    route.metrics.origin_failures.inc();
    match error {
        SendError::TimedOut => {
            origin.failed(1, &"it sent no response in time");
            Refusal::new(
                Code::OriginTimeout,
                "the origin did not answer in time, and may still act on the request",
            )
        }
        SendError::Failed(cause) => {
            origin.failed(1, cause);
            Refusal::new(
                Code::OriginFailed,
                "the origin broke off, and may have acted on the request",
            )
        }
        SendError::Unsent(_) => {
            origin.failed(1, &"it closed a new connection");
            unreachable_origin()
        }
    }
}

fn unreachable_origin() -> Refusal {
    Refusal::new(Code::OriginUnreachable, "the origin cannot be reached; the request was not sent")
}
