//! The proof that a request has passed every check.

use std::rc::Rc;
use std::sync::Arc;

use drawbridge_certs::Sha256;
use drawbridge_certs::text::quoted;
use drawbridge_revocation::{Caller, CommitError, Live, SpendError};
use http::{HeaderMap, HeaderValue, Method, Response};

use super::grant::{self, Grant};
use super::{Authorizer, filter};
use crate::admit::{Admitted, Holder};
use crate::code::Code;
use crate::net::{Exchange, Source};
use crate::request::{Inbound, Refusal, Route, Target, headers};

/// Permission to send one request to its upstream. It cannot be cloned.
pub(crate) struct Permit<'a> {
    admitted: Admitted<'a>,
    authorizer: &'a Authorizer,
    /// Set on a route.
    grant: Option<Rc<Grant>>,
    /// Which of the route's origins holds the request's MCP session.
    session_origin: Option<usize>,
    pub(super) is_websocket: bool,
}

impl<'a> Permit<'a> {
    pub(super) fn new(
        admitted: Admitted<'a>,
        authorizer: &'a Authorizer,
        grant: Option<Rc<Grant>>,
    ) -> Self {
        Self { admitted, authorizer, grant, session_origin: None, is_websocket: false }
    }

    pub(crate) fn target(&self) -> Target<'a> {
        self.admitted.routed.target()
    }

    pub(crate) fn request(&mut self) -> &mut Inbound {
        self.admitted.routed.request
    }

    pub(crate) fn exchange(&self) -> &Rc<Exchange> {
        &self.admitted.routed.request.exchange
    }

    pub(crate) fn host(&self) -> &HeaderValue {
        &self.admitted.routed.host
    }

    /// `None` for an anonymous client.
    pub(crate) fn holder(&self) -> Option<&Rc<Holder>> {
        self.admitted.credential().ok()
    }

    /// The credential as it is now, or why there is none.
    pub(crate) fn credential(&self) -> Result<Arc<Live>, Refusal> {
        grant::current_version(self.admitted.credential().map_err(Refusal::clone)?, self.exchange())
    }

    /// What sessions are bound to. It is empty for an anonymous client.
    pub(crate) fn owner(&self) -> &[u8] {
        self.holder().map_or(&[], |holder| &holder.principal)
    }

    pub(crate) fn session_origin(&self) -> Option<usize> {
        self.session_origin
    }

    pub(crate) fn is_websocket(&self) -> bool {
        self.is_websocket
    }

    /// To be called after any wait. The connection's supervisor makes the same check for as long
    /// as the response lasts.
    pub(crate) fn recheck(&self) -> Result<(), Refusal> {
        self.grant.as_ref().map_or(Ok(()), |grant| grant.recheck(self.exchange()))
    }

    /// The last step before sending, once `origin` is reachable, so that one that is down costs no
    /// quota. The request is counted on disk before the origin can act on it.
    pub(crate) async fn commit(&self, origin: Sha256) -> Result<(), Refusal> {
        let Some(grant) = &self.grant else { return Ok(()) };
        grant.bind(origin, self.exchange());
        self.recheck()?;
        let spending = grant.decision.borrow().as_ref().map(|it| it.spending.clone());
        match (self.holder(), spending) {
            (Some(holder), Some(tools))
                if !tools.is_empty() && holder.live.terms.allowance.is_some() =>
            {
                Box::pin(spend(&holder.live, &tools, self.exchange())).await
            }
            _ => Ok(()),
        }
    }

    /// Binds a session that `origin` names in its response to this agent.
    pub(crate) fn seal_session(&self, response: &mut HeaderMap, origin: Sha256) {
        if let Some(id) = response.remove(headers::SESSION) {
            let sealed = self.authorizer.sessions.seal(id.as_bytes(), origin, self.owner());
            response.extend(sealed.map(|sealed| (headers::SESSION, sealed)));
        }
    }

    /// Makes the lists in a response show only what the agent may use.
    pub(crate) fn filter_lists(
        &self,
        response: Response<Source>,
    ) -> Result<Response<Source>, Refusal> {
        let (true, Some(grant)) = (self.may_list(), &self.grant) else { return Ok(response) };
        let (grant, exchange) = (Rc::clone(grant), Rc::clone(self.exchange()));
        filter::apply(response, move |subject| grant.allows(subject, &exchange))
    }

    /// Replaces the client's session id with the origin's own, if the session is this agent's.
    pub(super) fn open_session(&mut self, route: &Route) -> Result<(), Refusal> {
        let sent = &self.admitted.routed.request.head.headers;
        if let Some(sealed) = headers::single(sent, &headers::SESSION)? {
            let (id, origin) =
                self.authorizer.sessions.open(sealed, &route.origin_ids, self.owner())?;
            self.request().head.headers.insert(headers::SESSION, id);
            self.session_origin = Some(origin);
        }
        Ok(())
    }

    /// A stream that is opened or resumed with GET carries the answers to other requests.
    pub(super) fn may_list(&self) -> bool {
        let is_get = self.admitted.routed.request.head.method == Method::GET;
        let decision = self.grant.as_ref().map(|grant| grant.decision.borrow());
        decision.is_some_and(|it| it.as_ref().is_some_and(|decision| is_get || decision.lists))
    }
}

async fn spend(live: &Live, tools: &[String], exchange: &Exchange) -> Result<(), Refusal> {
    let (id, uses, detail) = (live.id, tools.len() as u64, quoted(&tools.join(" ")));
    let spent =
        exchange.registry().grant(Caller::new("agent", &live.terms.agent).into(), move |draft| {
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
