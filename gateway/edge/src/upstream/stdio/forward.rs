//! A route's stdio server as an upstream of the request path.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use drawbridge_certs::Sha256;
use drawbridge_revocation::Live;
use http::{Request, Response, StatusCode, Uri};
use http_body_util::BodyExt as _;

use super::server::{Program, Server};
use super::{Caller, Error, Servers, events};
use crate::admit::Holder;
use crate::code::Code;
use crate::net::Source;
use crate::net::wire::Outbox;
use crate::policy::Permit;
use crate::request::settings::RouteSettings;
use crate::request::{Refusal, Route, headers, message};
use crate::upstream::OriginStatus;
use crate::upstream::assertion::Signer;
use crate::upstream::work::{Answering, Destination, Work};

/// Of the answer to a cancellation that the gateway itself sends.
const MAX_ANSWER_BYTES: usize = 64 << 10;
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) struct Stdio {
    id: Sha256,
    servers: Arc<Servers>,
    pub(super) server: Arc<Server>,
}

impl Stdio {
    pub(crate) fn new(
        servers: &Arc<Servers>,
        route: &RouteSettings,
        program: &Program,
    ) -> Arc<Self> {
        let server = servers.server(route.name(), program);
        Arc::new(Self { id: route.command_id(), servers: Arc::clone(servers), server })
    }

    pub(crate) fn status(&self) -> OriginStatus {
        self.server.status()
    }

    pub(in crate::upstream) async fn forward(
        self: &Arc<Self>,
        permit: &mut Permit<'_>,
        route: &Route,
        work: &Arc<Work>,
    ) -> Result<Response<Source>, Refusal> {
        let exchange = Rc::clone(permit.exchange());
        let limits = &exchange.config.limits;
        let body = permit.request().read_body(limits.inspected_body_size.as_usize()).await?;
        permit.recheck()?;
        let head = permit.head();
        // The transport asks this of a server. Where there are rules, policy has seen to it.
        if !route.settings.has_rules() && head.headers.contains_key(headers::METHOD) {
            message::ensure_headers_agree(&head.headers, &message::skim(&body))?;
        }
        let caller = Caller {
            owner: permit.owner(),
            credential: permit.credential()?,
            descriptors: Some(exchange.connection.worker.shared.descriptors.clone()),
        };
        let refuse = |error: Error| {
            if matches!(error, Error::Unavailable { .. } | Error::Failed(_)) {
                route.metrics.origin_failures.inc();
            }
            error.into_refusal()
        };
        let reached =
            self.servers.reach(&self.server, &caller, (&head.method, &head.headers, &body));
        let reached = reached.await.map_err(refuse)?;
        permit.commit(self.id).await?;

        let target = Uri::default();
        let watch = work.watch(permit, self, &target);
        let answer = tokio::time::timeout(limits.response_timeout.duration(), reached.send()).await;
        let late = "the server did not answer in time, and may still act on the request";
        let mut response =
            answer.map_err(|_| Refusal::new(Code::OriginTimeout, late))?.map_err(refuse)?;
        work.note_session(permit, self, &target, response.headers());
        permit.seal_session(response.headers_mut(), self.id);
        let response = response.map(Source::stream);
        Ok(match watch {
            Some(watch) => watch.observe(response),
            None => response,
        })
    }
}

impl Destination for Stdio {
    fn id(&self) -> Sha256 {
        self.id
    }

    fn send<'a>(
        &'a self,
        request: Request<Bytes>,
        caller: &'a Arc<Live>,
        _: &'a Signer,
        _: &'a Rc<Outbox>,
    ) -> Answering<'a> {
        let caller = Caller {
            owner: Holder::owner_of(caller),
            credential: Arc::clone(caller),
            descriptors: None,
        };
        let answer = async move {
            let parts = (request.method(), request.headers(), request.body());
            let sent =
                async { self.servers.reach(&self.server, &caller, parts).await?.send().await };
            let response = match sent.await {
                Ok(response) => response,
                // The process has ended, and its work with it.
                Err(Error::SessionUnknown | Error::Unavailable { .. } | Error::Failed(_)) => {
                    events::whole(StatusCode::NOT_FOUND, None)
                }
                Err(_) => return None,
            };
            let (head, body) = response.into_parts();
            let body = http_body_util::Limited::new(body, MAX_ANSWER_BYTES).collect().await.ok()?;
            Some(Response::from_parts(head, body.to_bytes()))
        };
        Box::pin(async { tokio::time::timeout(ANSWER_TIMEOUT, answer).await.ok()? })
    }
}

impl Error {
    fn into_refusal(self) -> Refusal {
        let refusal = |code| Refusal::new(code, self.to_string());
        match self {
            Self::Invalid(_) => refusal(Code::InvalidMessage),

            Self::SessionUnknown => refusal(Code::SessionUnknown),
            Self::AgentLimit => refusal(Code::RateLimited),
            Self::Busy(_) => refusal(Code::Overloaded),
            Self::Unavailable { retry_after: None, .. } => refusal(Code::OriginUnreachable),
            Self::Unavailable { retry_after: Some(wait), .. } => {
                refusal(Code::OriginUnreachable).retry_after(wait)
            }
            Self::Failed(_) => refusal(Code::OriginFailed),
        }
    }
}
