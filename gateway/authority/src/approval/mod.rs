//! Enrollment by approval: an agent asks, and a person decides, once.

mod aauth;
mod endpoints;

use std::sync::Arc;
use std::time::Duration;

use drawbridge_certs::{AgentName, DEFAULT_LIFETIME, PublicKey, Scope, Sha256, Span, Timestamp};
use drawbridge_revocation::internal::{Action, detail};
use drawbridge_revocation::{Caller, Cause, Document, Draft, Grant, Record};
use http::StatusCode;
use serde::{Deserialize, Serialize};

pub(crate) use self::endpoints::{start, status, to_console};
use crate::aauth::Application;
use crate::error::ApiError;
use crate::grants::{GrantOptions, OfflineWindow};
use crate::issuer::{CertificateRequest, Delivery};
use crate::service::Service;
use crate::signatory::Signatory;

/// A decision can be fetched for as long as its certificate could be valid.
const DECISION_LIFETIME: Duration = Duration::from_hours(24);
/// The longest sleep of the timer, which also purges.
const TIMER_TICK: Duration = Duration::from_mins(1);

/// A request that awaits a decision. All of its text is the requester's own, and unverified.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Pending {
    pub id: String,
    /// The requester has proved that it holds this key. Compare it out of band.
    pub key_sha256: Sha256,
    pub pubkey_pem: String,
    pub dpop_thumbprint: Option<Sha256>,
    pub requester_name: String,
    pub requester_email: String,
    pub reason: Option<String>,
    pub device_info: Option<String>,
    /// A suggestion.
    pub agent_name: Option<AgentName>,
    /// Set if the key asks to be enrolled with the AAuth provider, and not for a certificate.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub aauth: Option<Application>,
    pub address: std::net::IpAddr,
    pub created_at: Timestamp,
    pub expires_at: Timestamp,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Approval {
    pub agent: AgentName,
    #[serde(default)]
    pub scopes: Vec<Scope>,
    pub ttl: Option<Span>,
}

#[derive(Serialize, Deserialize)]
struct Decided {
    pubkey_pem: String,
    at: Timestamp,
    outcome: Outcome,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Outcome {
    Approved(Delivery),
    Rejected(String),
    Expired,
}

impl Service {
    /// Oldest first.
    pub async fn pending(&self) -> Result<Vec<Pending>, ApiError> {
        let now = Timestamp::now();
        let all = self.registry().documents::<Pending>("").await?;
        let mut pending: Vec<_> =
            all.into_values().filter(|request| now < request.expires_at).collect();
        pending.sort_by_key(|request| request.created_at);
        Ok(pending)
    }

    /// The approver becomes the sponsor. The decision and the certificate are one commit.
    pub async fn approve(
        &self,
        cause: Cause,
        approver: Signatory,
        id: &str,
        approval: Approval,
    ) -> Result<Delivery, ApiError> {
        self.approve_with(cause, approver, id, approval, &GrantOptions::default()).await
    }

    /// The sponsor need not be the approver, whom `cause` names.
    pub async fn approve_with(
        &self,
        cause: Cause,
        sponsor: Signatory,
        id: &str,
        approval: Approval,
        options: &GrantOptions,
    ) -> Result<Delivery, ApiError> {
        let Approval { agent, scopes, ttl } = approval;
        self.scopes_with_roles(&scopes, options).await?;
        let id = id.to_owned();
        let request = self.registry().inspect({
            let id = id.clone();
            move |draft| still_pending(draft, &id)
        });
        let request = request.await?;
        let lapsed = self.lapsed(&agent, &sponsor.name).await?;
        let grant = Grant { agent, sponsor: sponsor.name, scopes };
        if let Some(application) = request.aauth {
            let mut terms = application.terms(self, grant, None, ttl)?;
            terms.sponsor_id = sponsor.id;
            options.apply(&mut terms, OfflineWindow::FOR_PEOPLE);
            let decide =
                move |draft: &mut Draft<'_>| aauth::approve(draft, &id, &application, terms);
            return Ok(self.registry().grant(cause, decide).await?);
        }
        let key = PublicKey::parse(request.pubkey_pem.as_bytes()).map_err(ApiError::invalid)?;
        let now = Timestamp::now();
        let not_after = now + ttl.unwrap_or(DEFAULT_LIFETIME).duration();
        let (certificate, credential, mut terms) =
            self.issuer.sign(CertificateRequest { grant, key, not_after }, now).await?;
        terms.sponsor_id = sponsor.id;
        options.apply(&mut terms, OfflineWindow::FOR_PEOPLE);
        let delivered = self.registry().grant(cause, move |draft| {
            let request = still_pending(draft, &id)?;
            if !lapsed.map_or(Ok(false), |lapsed| lapsed.still_is(draft, &terms.agent))? {
                ensure_name_is_new(draft, &terms.agent)?;
            }
            terms.proof_key = request.dpop_thumbprint;
            let record = draft.issue(credential, terms)?;
            request.approved(draft, &record, certificate.to_pem())
        });
        Ok(delivered.await?)
    }

    /// The requester is told the reason.
    pub async fn reject(&self, caller: Caller, id: &str, reason: &str) -> Result<(), ApiError> {
        let cause = Cause::stated(caller, reason).map_err(ApiError::invalid)?;
        let (id, reason) = (id.to_owned(), reason.to_owned());
        let rejected = self.registry().grant(cause, move |draft| {
            let request = still_pending(draft, &id)?;
            draft.log(&Action::Reject(request.describe()), &[]);
            request.decide(draft, Outcome::Rejected(reason));
            Ok(())
        });
        Ok(rejected.await?)
    }

    /// A request that is waiting already stays as it is.
    async fn enqueue(&self, cause: Cause, request: Pending) -> Result<(), ApiError> {
        // Asked outside the actor first, so that a flood of refusals costs it nothing.
        let limit = self.settings.approval.max_pending;
        let full = || {
            let message = "too many enrollments are waiting for a decision";
            ApiError::too_many(message, Duration::from_mins(1))
        };
        if self.registry().documents::<Pending>("").await?.len() >= limit {
            return Err(full());
        }
        let queued = self.registry().grant(cause, move |draft| {
            let waiting = draft.documents::<Pending>("")?;
            if waiting
                .get(&request.id)
                .is_some_and(|same| same.stands(request.aauth.as_ref(), draft.now()))
            {
                return Ok(());
            }
            if waiting.len() >= limit {
                return Err(full());
            }
            draft.log(&Action::Request(request.describe()), &[]);
            draft.put_document(&request.id, &request);
            Ok(())
        });
        queued.await?;
        self.enrollment_started.notify_one();
        Ok(())
    }

    /// Expires and purges what is due, and returns when the next request will expire.
    async fn expire_enrollments(&self) -> Result<Option<Timestamp>, ApiError> {
        let now = Timestamp::now();
        let pending = self.registry().documents::<Pending>("").await?.into_values();
        let (due, waiting): (Vec<_>, Vec<_>) =
            pending.partition(|request| request.expires_at <= now);
        let mut stale = self.registry().documents::<Decided>("").await?;
        stale.retain(|_, decided| decided.at + DECISION_LIFETIME <= now);
        if !due.is_empty() || !stale.is_empty() {
            let swept =
                self.registry().grant(Caller::new("gateway", "timer").into(), move |draft| {
                    for request in due {
                        if draft.document::<Pending>(&request.id)?.is_some() {
                            draft.log(&Action::Expire(Some(request.describe().to_string())), &[]);
                            request.decide(draft, Outcome::Expired);
                        }
                    }
                    for id in stale.keys() {
                        draft.remove_document::<Decided>(id);
                    }
                    Ok(())
                });
            swept.await?;
        }
        Ok(waiting.iter().map(|request| request.expires_at).min())
    }
}

pub(crate) async fn keep_time(service: Arc<Service>) {
    loop {
        // A failure is logged where it arises, and the next round tries again.
        let next = service.expire_enrollments().await.ok().flatten();
        let pause = next.map_or(TIMER_TICK, |next| next.since(Timestamp::now()).min(TIMER_TICK));
        tokio::select! {
            () = tokio::time::sleep(pause) => {}
            // A later request expires later, so it matters only when none is waiting.
            () = service.enrollment_started.notified(), if next.is_none() => {}
        }
    }
}

impl Pending {
    fn describe(&self) -> detail::Enrollment {
        detail::Enrollment { id: self.id.clone(), key: self.key_sha256 }
    }

    fn approved(
        self,
        draft: &mut Draft<'_>,
        record: &Record,
        cert_pem: String,
    ) -> Result<Delivery, ApiError> {
        let delivery = Delivery::new(record, cert_pem)?;
        draft.log(&Action::Approve(self.describe()), &[record.into()]);
        self.decide(draft, Outcome::Approved(delivery.clone()));
        Ok(delivery)
    }

    fn decide(self, draft: &mut Draft<'_>, outcome: Outcome) {
        draft.remove_document::<Self>(&self.id);
        draft.put_document(
            &self.id,
            &Decided { pubkey_pem: self.pubkey_pem, at: draft.now(), outcome },
        );
    }
}

impl Document for Pending {
    const COLLECTION: &'static str = "pending_enrollments";
}

impl Document for Decided {
    const COLLECTION: &'static str = "decided_enrollments";
}

impl Outcome {
    fn name(&self) -> &'static str {
        match self {
            Self::Approved(_) => "approved",
            Self::Rejected(_) => "rejected",
            Self::Expired => "expired",
        }
    }
}

fn still_pending(draft: &Draft<'_>, id: &str) -> Result<Pending, ApiError> {
    let outcome = match draft.document::<Pending>(id)? {
        Some(request) if draft.now() < request.expires_at => return Ok(request),
        Some(_) => Outcome::Expired,
        None => draft.document::<Decided>(id)?.ok_or_else(unknown)?.outcome,
    };
    Err(ApiError::conflict(
        "not_pending",
        format_args!("the enrollment is no longer pending: it is {}", outcome.name()),
    ))
}

/// A newcomer would inherit all that origins hold under a used name, a revoked agent's included.
fn ensure_name_is_new(draft: &Draft<'_>, agent: &AgentName) -> Result<(), ApiError> {
    if draft.is_name_taken(agent)? {
        let message = format_args!(
            "the name {agent} is taken; choose another, or if that agent has expired, bring it back by naming its sponsor with --sponsor"
        );
        return Err(ApiError::conflict("agent_name_taken", message));
    }
    Ok(())
}

fn unknown() -> ApiError {
    ApiError::new(StatusCode::NOT_FOUND, "not_found", "there is no enrollment with this id")
}
