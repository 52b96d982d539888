//! The person's side of a login: to the provider, back, and the decision.

use axum::Extension;
use axum::extract::{RawQuery, State};
use axum::response::{IntoResponse, Redirect, Response};
use bytes::Bytes;
use drawbridge_certs::{DEFAULT_LIFETIME, Sha256, Span, Timestamp};
use drawbridge_revocation::{Caller, Grant};
use http::{HeaderMap, header};
use serde::Deserialize;

use super::flows::{self, Purpose, Request, Stage, Visit};
use super::pages::{self, Lifetime, Problem};
use super::person::Person;
use super::sign_in::{Callback, SignIn};
use super::{CALLBACK, CONSENT};
use crate::error::ApiError;
use crate::issuer::{CertificateRequest, Delivery};

use crate::service::{Service, Shared};
use crate::visitor::Visitor;

/// `__Host-` keeps other hosts from planting one. The edge keeps it from origins.
const COOKIE: &str = "__Host-drawbridge_login";

#[derive(Default, Deserialize)]
struct Link {
    link: String,
}

#[derive(Default, Deserialize)]
struct Decision {
    form_secret: String,
    #[serde(default)]
    code: String,
    deny: Option<String>,
}

pub(super) async fn authorize(
    State(service): Shared,
    Extension(visitor): Extension<Visitor>,
    RawQuery(query): RawQuery,
) -> Result<Response, Problem> {
    let Link { link } = serde_urlencoded::from_str(&query.unwrap_or_default()).unwrap_or_default();
    service.flows.requests.with(&link, |request| request.ensure_waiting())??;
    to_provider(&service, &visitor, Purpose::Sponsor { link }).await
}

/// The console signs people in through here, so the provider needs only one redirect URI.
pub(super) async fn console(
    State(service): Shared,
    Extension(visitor): Extension<Visitor>,
) -> Result<Response, Problem> {
    service.console()?;
    to_provider(&service, &visitor, Purpose::Console).await
}

pub(super) async fn callback(
    State(service): Shared,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let answer: Callback =
        serde_urlencoded::from_str(&query.unwrap_or_default()).unwrap_or_default();
    // The state must be this browser's, or someone else's login could be finished in it.
    let cookie = cookie(&headers)?;
    let visit = service.flows.visits.with(cookie, |visit| visit.clone())?;
    let (purpose, departure) = match visit {
        Visit::AtProvider { purpose, departure } if is_same(&departure.state, &answer.state) => {
            (purpose, departure)
        }
        _ => {
            return Err(
                flows::denied("this answer belongs to another login; open the link again").into()
            );
        }
    };
    service.flows.visits.take(cookie)?;
    let oidc = service.oidc();
    let person = SignIn::of(&oidc)?
        .finish(&format!("{}{CALLBACK}", service.url), &departure, answer)
        .await?;
    // Admin or not, some rule must name them.
    oidc.is_admin(&person)?;
    service.recognise(&person).await?;
    match purpose {
        Purpose::Console => Ok(with_cookie("", &service.console_link_for(person)?)),
        Purpose::Sponsor { link } => {
            let visit = Visit::Deciding { link, person, form_secret: flows::secret() };
            Ok(with_cookie(&service.flows.visits.add(visit)?, CONSENT))
        }
    }
}

pub(super) async fn consent(
    State(service): Shared,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let (link, person, form_secret) = deciding(&service, &headers)?;
    let request = service
        .flows
        .requests
        .with(&link, |request| request.ensure_waiting().map(|()| request.clone()))??;
    Ok(pages::consent(
        &request,
        &person,
        service.lifetime_for(&request, &person),
        &form_secret,
        None,
    ))
}

pub(super) async fn decide(
    State(service): Shared,
    headers: HeaderMap,
    body: Bytes,
) -> Result<Response, Problem> {
    let (link, person, form_secret) = deciding(&service, &headers)?;
    let decision: Decision = serde_urlencoded::from_bytes(&body).unwrap_or_default();
    if !is_same(&decision.form_secret, &form_secret) {
        return Err(flows::denied("the form is not this login's; open the link again").into());
    }
    let requests = &service.flows.requests;
    let request = requests.with(&link, |request| request.clone())?;
    if decision.deny.is_some() {
        let denied = Stage::Denied(format!("{} denied the request", person.name));
        requests
            .with(&link, |request| request.ensure_waiting().map(|()| request.stage = denied))??;
        service.flows.visits.take(cookie(&headers)?)?;
        return Ok(pages::denied(&request));
    }
    let lifetime = service.lifetime_for(&request, &person)?;
    if !requests.with(&link, |request| request.try_code(&decision.code))?? {
        return Ok(pages::consent(
            &request,
            &person,
            Ok(lifetime),
            &form_secret,
            Some("That is not the code that the agent shows."),
        ));
    }
    service.flows.visits.take(cookie(&headers)?)?;
    // A task of its own, so that a closed tab cannot leave the agent without its answer.
    let issuing = tokio::spawn(async move {
        let issued = service.sponsor(&request, &person, lifetime.certificate).await;
        let stage = issued.as_ref().map_or_else(
            |error| Stage::Denied(error.to_string()),
            |delivery| Stage::Authorised(delivery.clone()),
        );
        let _ = service.flows.requests.with(&link, |request| request.stage = stage);
        issued
    });
    Ok(pages::authorised(&issuing.await.map_err(|_| flows::gone())??))
}

impl Service {
    /// Notes the person's present address, so that `revoke --sponsor` finds them under it, and
    /// refuses someone who was offboarded under any.
    async fn recognise(&self, person: &Person) -> Result<(), ApiError> {
        let Person { id, name, .. } = person.clone();
        let cause = Caller::new("oidc", &name).into();
        let noted = self
            .registry()
            .grant(cause, move |draft| draft.recognise_sponsor(&name, &id).map_err(ApiError::from));
        Ok(noted.await?)
    }

    fn lifetime_for(&self, request: &Request, person: &Person) -> Result<Lifetime, ApiError> {
        let longest = self.oidc().longest_grant(person, &request.scopes)?;
        let certificate = longest.min(request.ttl.unwrap_or(DEFAULT_LIFETIME));
        Ok(Lifetime { certificate, renewals: self.settings.renewal.max_authorisation_age })
    }

    async fn sponsor(
        &self,
        request: &Request,
        person: &Person,
        ttl: Span,
    ) -> Result<Delivery, ApiError> {
        let now = Timestamp::now();
        let grant = Grant {
            agent: request.agent.clone(),
            sponsor: person.name.clone(),
            scopes: request.scopes.clone(),
        };
        let wanted =
            CertificateRequest { grant, key: request.key.clone(), not_after: now + ttl.duration() };
        let (certificate, id, mut terms) = self.issuer.sign(wanted, now).await?;
        terms.sponsor_id = Some(person.id.clone());
        let delivered =
            self.registry().grant(Caller::new("oidc", &person.name).into(), move |draft| {
                if !draft.is_name_free_for(&terms)? {
                    let message = format_args!(
                        "the name {} belongs to someone else's agent; choose another with --name",
                        terms.agent
                    );
                    return Err(ApiError::conflict("agent_name_taken", message));
                }
                Delivery::new(&draft.issue(id, terms)?, certificate.to_pem())
            });
        Ok(delivered.await?)
    }
}

async fn to_provider(
    service: &Service,
    visitor: &Visitor,
    purpose: Purpose,
) -> Result<Response, Problem> {
    service.rates.sign_ins.check_network(visitor.address)?;
    let callback = format!("{}{CALLBACK}", service.url);
    let (url, departure) = SignIn::of(&service.oidc())?.begin(&callback).await?;
    Ok(with_cookie(&service.flows.visits.add(Visit::AtProvider { purpose, departure })?, &url))
}

fn deciding(service: &Service, headers: &HeaderMap) -> Result<(String, Person, String), ApiError> {
    match service.flows.visits.with(cookie(headers)?, |visit| visit.clone())? {
        Visit::Deciding { link, person, form_secret } => Ok((link, person, form_secret)),
        Visit::AtProvider { .. } => Err(flows::gone()),
    }
}

fn cookie(headers: &HeaderMap) -> Result<&str, ApiError> {
    let crumbs = headers
        .get_all(header::COOKIE)
        .iter()
        .filter_map(|value| value.to_str().ok())
        .flat_map(|all| all.split(';'));
    let mut values =
        crumbs.filter_map(|crumb| crumb.trim().strip_prefix(COOKIE)?.strip_prefix('='));
    values
        .next()
        .ok_or_else(|| flows::denied("this browser has no login under way; open the link again"))
}

/// An empty value removes the cookie. `Lax`, because the way back from the provider crosses sites.
fn with_cookie(value: &str, location: &str) -> Response {
    let age = if value.is_empty() { 0 } else { flows::LIFETIME.as_secs() };
    let cookie = format!("{COOKIE}={value}; Path=/; Max-Age={age}; Secure; HttpOnly; SameSite=Lax");
    (
        [(header::SET_COOKIE, cookie), (header::REFERRER_POLICY, "no-referrer".to_owned())],
        Redirect::to(location),
    )
        .into_response()
}

/// Compares hashes, so that the time taken says nothing about either.
fn is_same(one: &str, other: &str) -> bool {
    Sha256::of(one.as_bytes()) == Sha256::of(other.as_bytes())
}
