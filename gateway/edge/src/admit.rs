//! The admission check. Only this module can make the values that forwarding demands.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use drawbridge_certs::{SecretDigest, SecretKind, Timestamp};
use drawbridge_revocation::{Attachment, CredentialId, Index, Kind, Phase, Standing, Terms};

use crate::bearer;
use crate::client::{Client, Known};
use crate::config::Config;
use crate::endpoints::Proof;
use crate::exchange::Exchange;
use crate::holder::{Attribution, Holder};
use crate::refusal::{Code, Refusal};
use crate::route::Route;
use crate::settings::{Accept, Access};

/// Proof that a credential was good when this request began, and that the request will be cut
/// when it stops being so. It cannot be cloned, so it serves one request.
pub(crate) struct Admitted(Rc<Holder>);

/// Permission to forward one request on one route.
pub(crate) struct Clearance<'a> {
    route: &'a Arc<Route>,
    /// Never `None` on a protected route.
    admitted: Option<Admitted>,
}

/// A connection's certificate, and its tie to the registry.
pub(crate) struct Admission {
    client: Client,
    /// The version of the credential that was seen last.
    holder: RefCell<Option<Rc<Holder>>>,
    /// Set at the first admission, and never replaced: once it is severed the connection is over.
    attachment: RefCell<Option<Attachment>>,
}

impl Admission {
    pub(crate) fn new(client: Client) -> Self {
        Self { client, holder: RefCell::default(), attachment: RefCell::default() }
    }

    /// While nothing changes, this costs one atomic load and takes no lock.
    pub(crate) fn admit(&self, index: &Index, now: Timestamp) -> Result<Admitted, Refusal> {
        let known = match &self.client {
            Client::Known(known) => known,
            Client::Refused(refusal, _) => return Err(refusal.clone()),
            Client::Anonymous => {
                return Err(Refusal::new(
                    Code::CertificateRequired,
                    "this path needs a client certificate",
                ));
            }
        };
        let holder = self.current(known, index)?;
        let phase = holder.live.state.phase();
        if !phase.is_admitted() || now >= holder.deadline.min(known.trusted_until) {
            return Err(Refusal::of_phase(phase));
        }
        Ok(Admitted(holder))
    }

    pub(crate) fn is_anonymous(&self) -> bool {
        matches!(self.client, Client::Anonymous)
    }

    pub(crate) fn known(&self) -> Option<&Known> {
        match &self.client {
            Client::Known(known) => Some(known),
            Client::Anonymous | Client::Refused(..) => None,
        }
    }

    /// Names the certificate's holder for the log, admitted or not.
    pub(crate) fn attribution(&self) -> Option<Rc<Attribution>> {
        match (&self.client, &*self.holder.borrow()) {
            (_, Some(holder)) => Some(Rc::clone(&holder.attribution)),
            (Client::Known(known), None) => Some(Rc::new(Attribution::new(known.id, None))),
            (Client::Refused(_, attribution), None) => attribution.clone(),
            (Client::Anonymous, None) => None,
        }
    }

    /// For a connection whose sockets are closed.
    pub(crate) fn detach(&self) {
        self.attachment.take();
    }

    pub(crate) fn with_attachment<T>(&self, read: impl FnOnce(&Attachment) -> T) -> Option<T> {
        self.attachment.borrow().as_ref().map(read)
    }

    /// Whether the CA that vouched for the certificate is still configured, and in date.
    pub(crate) fn is_trusted_by(&self, config: &Config, now: Timestamp) -> bool {
        self.known().is_none_or(|known| {
            config.trust.trusted_until(known.anchor).is_some_and(|end| now < end)
        })
    }

    /// Goes round again only if the actor changed the credential in between.
    fn current(&self, known: &Known, index: &Index) -> Result<Rc<Holder>, Refusal> {
        let mut cached = self.holder.borrow_mut();
        loop {
            if let Some(holder) = cached.as_ref().filter(|holder| !holder.live.is_stale()) {
                return Ok(Rc::clone(holder));
            }
            let live = match index.standing(known.id) {
                Standing::Live(live) if live.terms.digest == known.digest => live,
                Standing::Dead(phase) => return Err(Refusal::of_phase(phase)),
                Standing::Live(_) | Standing::Unknown => {
                    return Err(Refusal::new(
                        Code::CertificateUnknown,
                        "the certificate is not in the registry",
                    ));
                }
            };
            if live.state.phase().is_admitted() {
                // Suspended and resumed since: the new version would not know of this connection.
                if self.attachment.borrow_mut().get_or_insert_with(|| live.attach()).is_severed()
                    && !live.is_stale()
                {
                    return Err(Refusal::of_phase(Phase::Suspended));
                }
            }
            *cached = Some(Rc::new(Holder::new(live)));
        }
    }
}

impl Admitted {
    /// Admits one request by its agent key, and ties the exchange to the key.
    pub(crate) fn by_key(key: &SecretDigest, exchange: &Exchange) -> Result<Self, Refusal> {
        let id = CredentialId::of_secret(SecretKind::AgentKey, key.id);
        Self::for_one_request(id, |terms| key.matches(&terms.digest), exchange)?
            .ok_or_else(bearer::unknown_key)
    }

    /// The same for a request whose signature has been verified.
    pub(crate) fn by_signature(proof: &Proof, exchange: &Exchange) -> Result<Self, Refusal> {
        Self::for_one_request(proof.id, |terms| terms.kind.signs_requests(), exchange)?.ok_or_else(
            || Refusal::new(Code::CertificateUnknown, "the agent is not in the registry"),
        )
    }

    /// `None` if the registry has no such credential.
    fn for_one_request(
        id: CredentialId,
        is_presented: impl Fn(&Terms) -> bool,
        exchange: &Exchange,
    ) -> Result<Option<Self>, Refusal> {
        let index = exchange.connection.worker.shared.registry.index();
        // Goes round again only if the actor changed the credential in between.
        let (live, attachment) = loop {
            let live = match index.standing(id) {
                Standing::Live(live) if is_presented(&live.terms) => live,
                // The hash of a dead key is not in memory. Its state is told to whoever has its id.
                Standing::Dead(phase) => {
                    exchange.attribution.replace(Some(Rc::new(Attribution::new(id, None))));
                    return Err(Refusal::of_phase(phase));
                }
                Standing::Live(_) | Standing::Unknown => return Ok(None),
            };
            let attachment = live.attach();
            if !live.is_stale() {
                break (live, attachment);
            }
        };
        let holder = Rc::new(Holder::new(live));
        exchange.attribution.replace(Some(Rc::clone(&holder.attribution)));
        let phase = holder.live.state.phase();
        if !phase.is_admitted() || exchange.began >= holder.deadline {
            return Err(Refusal::of_phase(phase));
        }
        exchange.attach(attachment);
        Ok(Some(Self(holder)))
    }

    pub(crate) fn holder(&self) -> &Rc<Holder> {
        &self.0
    }
}

impl<'a> Clearance<'a> {
    /// A public route takes a client with a bad credential as anonymous. An unlisted path is
    /// protected, so only an admitted client learns that nothing is there.
    pub(crate) fn grant(
        route: Option<&'a Arc<Route>>,
        admission: Result<Admitted, Refusal>,
    ) -> Result<Self, Refusal> {
        let Some(route) = route else {
            return Err(admission
                .err()
                .unwrap_or_else(|| Refusal::new(Code::NoRoute, "no route covers this path")));
        };
        let admission = admission.and_then(|admitted| {
            if accepts(route, admitted.holder()) {
                Ok(admitted)
            } else {
                Err(Refusal::new(
                    Code::CertificateRequired,
                    "this route takes another kind of credential",
                ))
            }
        });
        let admitted = match route.settings.access {
            Access::Protected => Some(admission?),
            Access::Public => admission.ok(),
        };
        Ok(Self { route, admitted })
    }

    pub(crate) fn route(&self) -> &'a Arc<Route> {
        self.route
    }

    pub(crate) fn holder(&self) -> Option<&Rc<Holder>> {
        self.admitted.as_ref().map(Admitted::holder)
    }
}

pub(crate) fn accepts(route: &Route, holder: &Holder) -> bool {
    match holder.live.terms.kind {
        Kind::Bridge | Kind::Workload | Kind::Outside { .. } => route.accepts(Accept::BridgeCert),
        Kind::AgentKey => route.accepts(Accept::AgentKey),
        Kind::Aauth | Kind::SelfIssued => route.accepts(Accept::Aauth),
        Kind::Pseudonym => route.accepts(Accept::AauthPseudonym),
        Kind::EnrollmentToken | Kind::Work => false,
    }
}
