//! The gateway's own endpoints, such as enrollment. They are written elsewhere and plugged in here.

use std::net::IpAddr;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use drawbridge_certs::aauth::{BodyRule, Candidate};
use drawbridge_revocation::{CredentialId, Live};
use http::request::Parts;
use http::{HeaderValue, Request, Response, header};
use http_body_util::{BodyExt as _, Limited};
use tokio::sync::{mpsc, oneshot};

use crate::admit::Admitted;
use crate::body::{RequestBody, Source};
use crate::exchange::Exchange;
use crate::holder::Attribution;
use crate::pipeline::{self, Inbound};
use crate::refusal::{Code, Dialect, Refusal};
use crate::{bearer, headers, path};

/// Holds a CSR or a login assertion with ML-DSA keys several times over.
const ANONYMOUS_BODY_BYTES: usize = 64 << 10;
const RELAYED_RESPONSE_BYTES: usize = 32 << 20;

pub type Answer = Pin<Box<dyn Future<Output = Response<Bytes>>>>;
pub type Verdict<'a> = Pin<Box<dyn Future<Output = Result<Proof, Box<Response<Bytes>>>> + 'a>>;

pub trait Endpoints: Send + Sync {
    /// Answers a request under one of [`crate::Inputs::own_paths`]. A [`CredentialId`] among the
    /// response's extensions names the client in the log.
    fn answer(&self, request: Request<Bytes>, visitor: Visitor) -> Answer;

    /// Whether a client without a certificate may present an agent key under this own path.
    fn takes_agent_keys(&self, _own_path: &str) -> bool {
        false
    }

    /// Checks the DPoP proof of a request whose credential is tied to a proof key. An error is
    /// the response to send.
    fn check_proof(&self, head: &Parts, host: &str, live: &Live) -> Result<(), Answer>;

    /// Verifies the head of a request on a route that accepts AAuth. An error is the response to
    /// send, which for an unsigned request is the challenge.
    fn check_signature<'a>(&'a self, _request: Candidate<'a>) -> Verdict<'a> {
        let refusal = Refusal::new(Code::NotReady, "AAuth is off").response(&Dialect::Plain);
        Box::pin(std::future::ready(Err(Box::new(refusal))))
    }

    /// Whether an unsigned request is challenged on a route that takes other credentials too.
    fn challenges_unsigned(&self) -> bool {
        false
    }
}

/// Whose signature a request bears. Whether that credential is admitted is for the edge to say.
pub struct Proof {
    pub id: CredentialId,
    pub body: BodyRule,
    /// Whether an agent token vouched for the key.
    pub has_token: bool,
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
    let limit = match admit_visitor(exchange, &inbound.head, exchange.began) {
        Ok(_) => exchange.config.limits.inspected_body_size.as_usize(),
        Err(_) => ANONYMOUS_BODY_BYTES,
    };
    let body = match &mut inbound.body {
        Some(body) => body.buffer(limit).await?,
        None => Bytes::new(),
    };
    // Metadata is all that does not rest on the registry. A key may have been withdrawn since.
    if !inbound.head.uri.path().starts_with("/.well-known/aauth-") {
        connection.ensure_in_touch()?;
        connection.guard();
    }
    // Asked again, since the body may have taken a while.
    let admission = admit_visitor(exchange, &inbound.head, drawbridge_certs::Timestamp::now());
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
    if let Some(&id) = response.extensions().get::<CredentialId>() {
        let live = connection.worker.shared.registry.index().live(id);
        let names = live.as_ref().map(|live| (&live.terms.agent, &live.terms.sponsor));
        exchange.attribution.replace(Some(Rc::new(Attribution::new(id, names))));
    }
    Ok(answered(exchange, response))
}

/// As on a route, a certificate decides if there is one, and a key's revocation cuts the request.
fn admit_visitor(
    exchange: &Exchange,
    head: &Parts,
    now: drawbridge_certs::Timestamp,
) -> Result<Admitted, Refusal> {
    let connection = &exchange.connection;
    let takes_keys = |own| connection.worker.shared.endpoints.takes_agent_keys(own);
    let by_key =
        connection.admission.is_anonymous() && exchange.own_path.get().is_some_and(takes_keys);
    let Some(key) = by_key.then(|| bearer::agent_key(&head.headers)).flatten() else {
        return connection.admit(now);
    };
    let admitted = Admitted::by_key(&key?, exchange)?;
    let _ = exchange.holder.set(Rc::clone(admitted.holder()));
    Ok(admitted)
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
    outer.trace.pass_on(request.headers_mut());
    let exchange = Exchange::open(&outer.connection, &request);
    exchange.is_relayed.set(true);
    let request = request.map(|text| RequestBody::whole(text, &exchange));
    let Ok(response) = pipeline::respond(exchange, request).await;
    let (head, body) = response.into_parts();
    match Limited::new(body, RELAYED_RESPONSE_BYTES).collect().await {
        Ok(body) => Response::from_parts(head, body.to_bytes()),
        Err(_) => Refusal::new(Code::OriginFailed, "the origin's answer broke off or is too large")
            .response(&Dialect::Plain),
    }
}
