//! Hands a request to one of the gateway's own endpoints.

use std::rc::Rc;

use bytes::Bytes;
use drawbridge_revocation::CredentialId;
use http::{HeaderValue, Request, Response, header};
use http_body_util::BodyExt as _;
use tokio::sync::mpsc;

use super::Upstreams;
use crate::code::Code;
use crate::net::budget::Resource;
use crate::net::{Exchange, ResponseBody, Source};
use crate::observe::Attribution;
use crate::policy::Permit;
use crate::request::{Dialect, Refusal, Visitor, headers};

const RELAYED_RESPONSE_BYTES: usize = 32 << 20;

pub(super) async fn call(
    mut permit: Permit<'_>,
    upstreams: &Upstreams<'_>,
) -> Result<Response<Source>, Refusal> {
    let (exchange, credential) = (Rc::clone(permit.exchange()), permit.credential());
    let fault = credential.as_ref().err().map(|refusal| refusal.code);
    let (relay, mut relayed) = mpsc::channel(1);
    let visitor = Visitor {
        address: exchange.connection.peer,
        host: String::from_utf8_lossy(permit.host().as_bytes()).into_owned(),
        credential: credential.map_err(|it| (it.code.name(), it.message().to_owned())),
        relay,
    };
    // The policy has read it already, within the endpoint's limit.
    let body = permit.request().read_body(0).await?;
    let mut request = Request::from_parts(permit.request().head.clone(), body);
    exchange.trace.pass_on(request.headers_mut());
    let mut answer = upstreams.endpoints.answer(request, visitor);
    let response = loop {
        tokio::select! {
            response = &mut answer => break response,
            Some((request, reply)) = relayed.recv() => drop(reply.send(run_relayed(request, &permit, upstreams).await)),
        }
    };
    if let Some(Ok(code)) = response.headers().get(headers::ERROR).map(HeaderValue::to_str) {
        exchange.refused(code.to_owned().into());
        if fault.is_some_and(|fault| fault.is_dead_certificate() && fault.name() == code) {
            exchange.connection.retire();
        }
    }
    if let Some(&id) = response.extensions().get::<CredentialId>() {
        let live = exchange.registry().index().live(id);
        let named =
            live.map_or_else(|| Attribution::new(id, None), |it| Attribution::admitted(&it));
        exchange.record.borrow_mut().attribution = Some(Rc::new(named));
    }
    Ok(response.map(Source::Fixed))
}

async fn run_relayed(
    mut request: Request<Bytes>,
    outer: &Permit<'_>,
    upstreams: &Upstreams<'_>,
) -> Response<Bytes> {
    request.headers_mut().insert(header::HOST, outer.host().clone());
    outer.exchange().trace.pass_on(request.headers_mut());
    let Ok(response) = (upstreams.relay)(outer.exchange().nest(&request), request).await;
    let (head, body) = response.into_parts();
    match collect(body, outer.exchange()).await {
        Ok(body) => Response::from_parts(head, body),
        Err(refusal) => refusal.response(&Dialect::Plain),
    }
}

async fn collect(mut body: ResponseBody, payer: &Exchange) -> Result<Bytes, Refusal> {
    let broken =
        || Refusal::new(Code::OriginFailed, "the origin's answer broke off or is too large");
    let mut whole = Vec::new();
    while let Some(frame) = body.frame().await {
        let data = frame.map_err(|_| broken())?.into_data().unwrap_or_default();
        if whole.len() + data.len() > RELAYED_RESPONSE_BYTES {
            return Err(broken());
        }
        payer.take(Resource::BufferedBytes, data.len())?;
        whole.extend_from_slice(&data);
    }
    Ok(whole.into())
}
