//! The proof that a request has passed every check.

use std::rc::Rc;
use std::sync::Arc;

use drawbridge_certs::Sha256;
use drawbridge_certs::text::quoted;
use drawbridge_revocation::{Caller, CommitError, Live, SpendError};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Response, Uri};

use super::grant::{self, Grant};
use super::{Authorizer, Ownership, filter};
use crate::admit::{Admitted, Holder};
use crate::code::Code;
use crate::net::{Exchange, Source};
use crate::request::message::{self, Message};
use crate::request::{Inbound, Refusal, Route, Target, headers};

/// Permission to send one request to its upstream. It cannot be cloned.
pub(crate) struct Permit<'a> {
    admitted: Admitted<'a>,
    authorizer: &'a Authorizer,
    /// Set on a route.
    grant: Option<Rc<Grant>>,
    /// Which of the route's origins holds the request's MCP session or task.
    pinned_origin: Option<usize>,
    /// The origin's own URL, for a message in a session of the 2024-11-05 transport.
    legacy_target: Option<Uri>,
    /// The holder as of [`Self::commit`], if its credential has changed since admission.
    refreshed: Option<Rc<Holder>>,
    pub(super) is_websocket: bool,
}

impl<'a> Permit<'a> {
    pub(super) fn new(
        admitted: Admitted<'a>,
        authorizer: &'a Authorizer,
        grant: Option<Rc<Grant>>,
    ) -> Self {
        Self {
            admitted,
            authorizer,
            grant,
            pinned_origin: None,
            legacy_target: None,
            refreshed: None,
            is_websocket: false,
        }
    }

    pub(crate) fn target(&self) -> Target<'a> {
        self.admitted.routed.target()
    }

    pub(crate) fn request(&mut self) -> &mut Inbound {
        self.admitted.routed.request
    }

    pub(crate) fn head(&self) -> &Parts {
        &self.admitted.routed.request.head
    }

    pub(crate) fn exchange(&self) -> &Rc<Exchange> {
        &self.admitted.routed.request.exchange
    }

    pub(crate) fn host(&self) -> &HeaderValue {
        &self.admitted.routed.host
    }

    /// `None` for an anonymous client.
    pub(crate) fn holder(&self) -> Option<&Rc<Holder>> {
        self.refreshed.as_ref().or(self.admitted.credential().ok())
    }

    /// The credential as it is now, or why there is none.
    pub(crate) fn credential(&self) -> Result<Arc<Live>, Refusal> {
        grant::current_version(self.admitted.credential().map_err(Refusal::clone)?, self.exchange())
    }

    /// What sessions are bound to. All anonymous clients share one.
    pub(crate) fn owner(&self) -> Sha256 {
        self.holder().map_or(Sha256([0; 32]), |holder| holder.owner)
    }

    pub(crate) fn ownership(&self) -> &Ownership {
        &self.authorizer.ownership
    }

    pub(crate) fn pinned_origin(&self) -> Option<usize> {
        self.pinned_origin
    }

    pub(crate) fn legacy_target(&self) -> Option<&Uri> {
        self.legacy_target.as_ref()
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
    pub(crate) async fn commit(&mut self, origin: Sha256) -> Result<(), Refusal> {
        let Some(grant) = &self.grant else { return Ok(()) };
        grant.bind(origin, self.exchange());
        self.recheck()?;
        let spending = grant.decision.borrow().as_ref().map(|it| it.spending.clone());
        let Some(holder) = self.holder() else { return Ok(()) };
        if let (Some(tools @ [_, ..]), Some(_)) =
            (spending.as_deref(), &holder.live.terms.allowance)
        {
            Box::pin(spend(&holder.live, tools, self.exchange())).await?;
            self.recheck()?;
        }
        // The origin must not be told of a scope that was taken away while the request waited.
        if holder.live.is_stale() {
            self.refreshed = Some(Rc::new(Holder::new(self.credential()?, holder.leaf.clone())));
        }
        Ok(())
    }

    /// Binds a session that `origin` names in its response to this agent.
    pub(crate) fn seal_session(&self, response: &mut HeaderMap, origin: Sha256) {
        if let Some(id) = response.remove(headers::SESSION) {
            let sealed = self.ownership().sessions.seal(id.as_bytes(), origin, self.owner());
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
        filter::apply(response, Rc::clone(&exchange), move |subject| {
            grant.allows(subject, &exchange)
        })
    }

    /// A session or a task serves only the agent that began it, at the origin that holds it. The
    /// client's id for a session is replaced by the origin's own.
    pub(super) fn check_ownership(
        &mut self,
        route: &Route,
        messages: &[Message<'_>],
    ) -> Result<(), Refusal> {
        let Ownership { sessions, legacy_sessions, tasks } = &*self.authorizer.ownership;
        let (owner, head) = (self.owner(), &mut self.admitted.routed.request.head);
        if head.method == Method::POST
            && let Some((target, origin)) =
                legacy_sessions.find(&head.uri, &route.origin_ids, owner)?
        {
            head.headers.remove(headers::SESSION);
            (self.legacy_target, self.pinned_origin) = (Some(target), Some(origin));
        } else if let Some(sealed) = headers::single(&head.headers, &headers::SESSION)? {
            let (id, origin) = sessions.open(sealed, &route.origin_ids, owner)?;
            head.headers.insert(headers::SESSION, id);
            self.pinned_origin = Some(origin);
        }
        if tasks.has_any(route) {
            let in_body: Vec<_> = messages.iter().map(Message::task).collect::<Result<_, _>>()?;
            let is_about_task = |method: &HeaderValue| method.as_bytes().starts_with(b"tasks/");
            let mut in_headers = Vec::new();
            if head.headers.get_all(headers::METHOD).iter().any(is_about_task) {
                in_headers.extend(
                    head.headers.get_all(headers::NAME).iter().filter_map(message::decoded),
                );
            }
            for task in in_body.into_iter().flatten().chain(in_headers.iter().map(|task| &**task)) {
                self.pinned_origin = self.pinned_origin.or(tasks.origin_of(task, route, owner)?);
            }
        }
        Ok(())
    }

    /// A stream that is opened or resumed with GET carries the answers to other requests.
    pub(super) fn may_list(&self) -> bool {
        let is_get = self.head().method == Method::GET;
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
