//! The decision of a person who has signed in. The code is judged, and the certificate registered,
//! in one commit: no node gets more guesses, and a closed tab leaves no agent without its answer.

use axum::extract::State;
use axum::response::Response;
use bytes::Bytes;
use drawbridge_certs::{DEFAULT_LIFETIME, PublicKey, Span, Timestamp};
use drawbridge_revocation::{Caller, Draft, Grant};
use http::HeaderMap;
use serde::Deserialize;

use super::browser::{cookie, is_same};
use super::flows::{self, REQUESTS, Request, Stage, VISITS, Visit};
use super::pages::{self, Lifetime, Problem};
use super::person::Person;
use crate::error::ApiError;
use crate::issuer::{CertificateRequest, Delivery};
use crate::service::{Service, Shared};

#[derive(Default, Deserialize)]
struct Decision {
    form_secret: String,
    #[serde(default)]
    code: String,
    deny: Option<String>,
}

/// A visit, and the waiting request that it is about.
struct Deciding<'a> {
    service: &'a Service,
    name: String,
    visit: Visit,
    request: Request,
    form_secret: String,
}

pub(super) async fn consent(
    State(service): Shared,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    Ok(Deciding::find(&service, &headers).await?.page(None))
}

pub(super) async fn decide(
    State(service): Shared,
    headers: HeaderMap,
    body: Bytes,
) -> Result<Response, Problem> {
    let deciding = Deciding::find(&service, &headers).await?;
    let form: Decision = serde_urlencoded::from_bytes(&body).unwrap_or_default();
    if !is_same(&form.form_secret, &deciding.form_secret) {
        return Err(flows::denied("the form is not this login's; open the link again").into());
    }
    if form.deny.is_some() {
        let denied = Stage::Denied(format!("{} denied the request", deciding.visit.person.name));
        let recorded = deciding.commit(|_, request| {
            request.stage = denied;
            Ok(())
        });
        recorded.await?;
        return Ok(pages::denied(&deciding.request));
    }
    Ok(match deciding.authorise(&form.code, deciding.lifetime()?.certificate).await? {
        Some(delivery) => pages::authorised(&delivery),
        None => deciding.page(Some("That is not the code that the agent shows.")),
    })
}

impl<'a> Deciding<'a> {
    async fn find(service: &'a Service, headers: &HeaderMap) -> Result<Self, ApiError> {
        let secret = cookie(headers)?;
        let name = service.login_tag(secret);
        let visit = VISITS.read(service.registry(), &name).await?.ok_or_else(flows::gone)?;
        let request = service.login_request(&visit.request).await?;
        request.ensure_waiting()?;
        let form_secret = service.session_keys.tag("login form", secret).to_string();
        Ok(Self { service, name, visit, request, form_secret })
    }

    fn page(&self, complaint: Option<&str>) -> Response {
        let Self { request, visit, form_secret, .. } = self;
        pages::consent(request, &visit.person, self.lifetime(), form_secret, complaint)
    }

    fn lifetime(&self) -> Result<Lifetime, ApiError> {
        let Self { service, request, visit, .. } = self;
        let longest = service.oidc().longest_grant(&visit.person, &request.scopes)?;
        let certificate = longest.min(request.ttl.unwrap_or(DEFAULT_LIFETIME));
        Ok(Lifetime { certificate, renewals: service.settings.renewal.max_authorisation_age })
    }

    /// `None` after a wrong code that leaves another guess.
    async fn authorise(&self, typed: &str, ttl: Span) -> Result<Option<Delivery>, ApiError> {
        let Request { agent, scopes, key_pem, .. } = &self.request;
        let (Person { id: sponsor_id, name, .. }, now) = (&self.visit.person, Timestamp::now());
        let wanted = CertificateRequest {
            grant: Grant { agent: agent.clone(), sponsor: name.clone(), scopes: scopes.clone() },
            key: PublicKey::parse(key_pem.as_bytes()).map_err(ApiError::invalid)?,
            not_after: now + ttl.duration(),
        };
        let (certificate, id, mut terms) = self.service.issuer.sign(wanted, now).await?;
        terms.sponsor_id = Some(sponsor_id.clone());
        let offline = self.service.oidc().offline_window(&self.visit.person, scopes)?;
        terms.set_offline_window(offline.span());
        let register = move |draft: &mut Draft<'_>| {
            if !draft.is_name_free_for(&terms)? {
                let message = format_args!(
                    "the name {} belongs to someone else's agent; choose another with --name",
                    terms.agent
                );
                return Err(ApiError::conflict("agent_name_taken", message));
            }
            Delivery::new(&draft.issue(id, terms)?, certificate.to_pem())
        };
        let typed = self.service.code_tag(&self.visit.request, typed);
        // The inner error is a refusal that is committed, so that the agent hears it too.
        let decided = self.commit(move |draft, request| {
            if typed != request.code {
                request.count_wrong_code();
                return Ok(match &request.stage {
                    Stage::Denied(cause) => Err(flows::denied(cause)),
                    _ => Ok(None),
                });
            }
            match register(draft) {
                Err(failure) if failure.status.is_server_error() => Err(failure),
                Err(refusal) => {
                    request.stage = Stage::Denied(refusal.to_string());
                    Ok(Err(refusal))
                }
                Ok(delivery) => {
                    request.stage = Stage::Authorised(delivery.clone());
                    Ok(Ok(Some(delivery)))
                }
            }
        });
        decided.await?
    }

    /// Changes the request if it still waits. A decision also ends the visit.
    async fn commit<T: Send + 'static>(
        &self,
        change: impl FnOnce(&mut Draft<'_>, &mut Request) -> Result<T, ApiError> + Send + 'static,
    ) -> Result<T, ApiError> {
        let (visit, name) = (self.name.clone(), self.visit.request.clone());
        let cause = Caller::new("oidc", &self.visit.person.name).into();
        let committed = self.service.registry().grant(cause, move |draft| {
            let mut request = REQUESTS.get(draft, &name)?.ok_or_else(flows::gone)?;
            request.ensure_waiting()?;
            let outcome = change(draft, &mut request)?;
            if request.ensure_waiting().is_err() {
                VISITS.remove(draft, &visit)?;
            }
            REQUESTS.update(draft, &name, request)?;
            Ok(outcome)
        });
        Ok(committed.await?)
    }
}
