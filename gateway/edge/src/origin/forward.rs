//! Sends a cleared request to an origin, and turns the answer into the client's response.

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
use super::{FAILURES_TO_REST, Origin};
use crate::admit::Clearance;
use crate::body::{self, RequestBody, Source};
use crate::connection::Tunnel;
use crate::exchange::Exchange;
use crate::pipeline::Inbound;
use crate::refusal::{Code, Refusal};
use crate::route::Route;
use crate::settings::OriginHeader;
use crate::{headers, mcp};

/// Those that every request gets, `Host` among them, and one that hyper makes room for.
const ADDED_HEADERS: usize = 10;

pub(crate) async fn forward(
    clearance: Clearance<'_>,
    exchange: &Rc<Exchange>,
    inbound: &mut Inbound,
    host: HeaderValue,
) -> Result<Response<Source>, Refusal> {
    let route = clearance.route();
    let sessions = &exchange.connection.worker.shared.sessions;
    let owner = clearance.holder().map_or(&[][..], |holder| &holder.principal);

    let sealed = headers::single(&inbound.head.headers, &headers::SESSION)?;
    let session = sealed.map(|sealed| sessions.open(sealed, &route.origins, owner)).transpose()?;
    let (mut link, origin, reused) = match (session, route.origins.as_slice()) {
        (Some((id, origin)), _) => {
            inbound.head.headers.insert(headers::SESSION, id);
            acquire(exchange, route, &[origin]).await?
        }
        (None, [only]) => acquire(exchange, route, &[only]).await?,
        (None, _) => {
            let affinity = is_legacy_sse(&inbound.head).then_some(owner);
            acquire(exchange, route, &route.origins_in_order(affinity)).await?
        }
    };
    let _ = exchange.origin.set(Arc::clone(origin));

    // Only now, so that an origin that is down costs no quota.
    if let Some(verdict) = exchange.verdict.get().filter(|verdict| !verdict.spending.is_empty()) {
        Box::pin(mcp::spend(&clearance, exchange, verdict)).await?;
    }

    let mut request = outbound(&clearance, exchange, inbound, &host);
    request.headers_mut().insert(header::HOST, origin.host.as_ref().unwrap_or(&host).clone());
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
    headers::rewrite_location(answered, origin, &host);
    if let Some(id) = answered.remove(headers::SESSION) {
        answered.extend(
            sessions.seal(id.as_bytes(), origin, owner).map(|sealed| (headers::SESSION, sealed)),
        );
    }
    if switching {
        return upgrade(
            response,
            Some(link).filter(|_| inbound.websocket && is_websocket),
            exchange,
        );
    }
    Ok(response.map(|body| Source::Origin(Download::new(body, link, origin, exchange))))
}

/// A link to the first of `origins` that can be reached, and whether it came from the pool.
async fn acquire<'a>(
    exchange: &Exchange,
    route: &Route,
    origins: &[&'a Arc<Origin>],
) -> Result<(Link, &'a Arc<Origin>, bool), Refusal> {
    let mut refusal = None;
    for origin in origins {
        if let Some(link) = exchange.connection.worker.pool.take(&exchange.config, origin.slot) {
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
fn outbound(
    clearance: &Clearance<'_>,
    exchange: &Rc<Exchange>,
    inbound: &mut Inbound,
    host: &HeaderValue,
) -> Request<RequestBody> {
    let (settings, connection) = (&clearance.route().settings, &exchange.connection);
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
    if inbound.websocket {
        ask_for_websocket(sent);
    }
    exchange.trace.pass_on(sent);
    sent.insert(headers::FORWARDED_FOR, connection.address.clone());
    sent.insert(headers::FORWARDED_PROTO, HeaderValue::from_static("https"));
    sent.insert(headers::FORWARDED_HOST, host.clone());
    if let Some(holder) = clearance.holder() {
        holder.introduce(sent);
        let certificate = connection
            .admission
            .known()
            .filter(|known| settings.client_cert_header && known.id == holder.live.id);
        if let Some(Ok(value)) =
            certificate.map(|known| format!(":{}:", BASE64.encode(&known.leaf)).try_into())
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
    if let Some(code) = exchange.body_fault.get() {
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
