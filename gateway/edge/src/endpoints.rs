//! The gateway's own endpoints, such as enrollment. They are written elsewhere and plugged in here.

use std::net::IpAddr;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use drawbridge_revocation::Live;
use http::request::Parts;
use http::{HeaderValue, Request, Response, header};
use http_body_util::{BodyExt as _, Limited};
use tokio::sync::{mpsc, oneshot};

use crate::body::{RequestBody, Source};
use crate::exchange::Exchange;
use crate::pipeline::{self, Inbound};
use crate::refusal::{Code, Dialect, Refusal};
use crate::{headers, path};

/// Holds a CSR or a login assertion with ML-DSA keys several times over.
const ANONYMOUS_BODY_BYTES: usize = 64 << 10;
const RELAYED_RESPONSE_BYTES: usize = 32 << 20;

pub type Answer = Pin<Box<dyn Future<Output = Response<Bytes>>>>;

pub trait Endpoints: Send + Sync {
    /// Answers a request under one of [`crate::Inputs::own_paths`].
    fn answer(&self, request: Request<Bytes>, visitor: Visitor) -> Answer;

    /// Checks the DPoP proof of a request whose credential is tied to a proof key. An error is
    /// the response to send.
    fn check_proof(&self, head: &Parts, host: &str, live: &Live) -> Result<(), Answer>;
}

/// What the edge knows of the client of an endpoint.
pub struct Visitor {
    pub address: IpAddr,
    /// As the client wrote it, and already checked.
    pub host: String,
    /// The connection's certificate if it is admitted, or else the refusal's code and message.
    pub credential: Result<Arc<Live>, (&'static str, String)>,
    /// Sends a request through the whole pipeline as this client, admission and policy included.
    pub relay: mpsc::Sender<(Request<Bytes>, oneshot::Sender<Response<Bytes>>)>,
}

/// The own path that covers `path`.
pub(crate) fn find(own_paths: &[&'static str], path: &str) -> Option<&'static str> {
    own_paths.iter().copied().find(|own| path::covers(own, path))
}

/// An OCSP request in a path is base64, whose slashes the normaliser would refuse. Such a path
/// is answered here and never forwarded, so no origin can read it differently.
pub(crate) fn is_opaque(own_paths: &[&'static str], path: &str) -> bool {
    path.starts_with("/.drawbridge/pki/ocsp/") && find(own_paths, path).is_some()
}

pub(crate) async fn serve(
    exchange: &Rc<Exchange>,
    inbound: &mut Inbound,
    host: &HeaderValue,
) -> Result<Response<Source>, Refusal> {
    let connection = &exchange.connection;
    let limit = match connection.admit(exchange.began) {
        Ok(_) => exchange.config.limits.inspected_body_size.as_usize(),
        Err(_) => ANONYMOUS_BODY_BYTES,
    };
    let body = match &mut inbound.body {
        Some(body) => body.buffer(limit).await?,
        None => Bytes::new(),
    };
    // Asked again, since the body may have taken a while.
    let admission = connection.admit(drawbridge_certs::Timestamp::now());
    let (relay, mut relayed) = mpsc::channel(1);
    let visitor = Visitor {
        address: connection.peer,
        host: String::from_utf8_lossy(host.as_bytes()).into_owned(),
        credential: match &admission {
            Ok(admitted) => Ok(Arc::clone(&admitted.holder().live)),
            Err(refusal) => Err((refusal.code.name(), refusal.message().to_owned())),
        },
        relay,
    };
    let mut answer = connection
        .worker
        .shared
        .endpoints
        .answer(Request::from_parts(inbound.head.clone(), body), visitor);
    let response = loop {
        tokio::select! {
            response = &mut answer => break response,
            Some((request, reply)) = relayed.recv() => drop(reply.send(run_relayed(exchange, request, host).await)),
        }
    };
    let code = response.headers().get(headers::ERROR);
    if admission.is_err_and(|refusal| {
        refusal.code.is_dead_certificate() && code.is_some_and(|code| code == refusal.code.name())
    }) {
        connection.retire();
    }
    Ok(answered(exchange, response))
}

/// Passes on an answer that was made elsewhere, with its reason in the log.
pub(crate) fn answered(exchange: &Exchange, response: Response<Bytes>) -> Response<Source> {
    if let Some(Ok(code)) = response.headers().get(headers::ERROR).map(HeaderValue::to_str) {
        exchange.refused(code.to_owned().into());
    }
    response.map(Source::Fixed)
}

async fn run_relayed(
    outer: &Exchange,
    mut request: Request<Bytes>,
    host: &HeaderValue,
) -> Response<Bytes> {
    request.headers_mut().insert(header::HOST, host.clone());
    let exchange = Exchange::open(&outer.connection, &request);
    exchange.is_relayed.set(true);
    let request = request.map(|text| RequestBody::whole(text, &exchange));
    let (head, body) = Box::pin(pipeline::respond(exchange, request)).await.into_parts();
    match Limited::new(body, RELAYED_RESPONSE_BYTES).collect().await {
        Ok(body) => Response::from_parts(head, body.to_bytes()),
        Err(_) => Refusal::new(Code::OriginFailed, "the origin's answer broke off or is too large")
            .response(&Dialect::Plain),
    }
}
