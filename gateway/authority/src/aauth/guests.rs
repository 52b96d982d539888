//! Agents that never enroll: those of listed issuers, and pseudonyms. Each is registered at its
//! first request, so that it can be listed, suspended and revoked like any other.

use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use drawbridge_certs::aauth::{Dialect, Fault, Key, Principal, SignatureError};
use drawbridge_certs::{AgentName, Certificate, Scope, Timestamp, files};
use drawbridge_revocation::{Caller, CredentialId, Draft, Grant, Kind, Terms};

use super::records::{self, Found};
use super::settings::IssuerRule;
use crate::error::ApiError;
use crate::oidc::{Failure, Provider, Published};
use crate::service::Service;

/// Short, so that strangers cannot hold the places for long. One that goes on is registered again.
const PSEUDONYM_LIFETIME: Duration = Duration::from_hours(24);
const PSEUDONYM_SPONSOR: &str = "pseudonymous";
/// The attributes of a self-issued agent. The second is what its rule granted when last seen.
const ISSUER: &str = "issuer";
const RULE_SCOPES: &str = "issuer_scopes";

pub(super) struct Listed {
    pub(super) rule: IssuerRule,
    provider: Arc<Provider>,
    /// The rule's, as an attribute holds them.
    scopes: String,
}

/// Those that are counted together. It is the last ancestor of each.
struct Group {
    id: CredentialId,
    limit: NonZeroUsize,
    setting: &'static str,
}

impl Listed {
    pub(super) fn load(rule: &IssuerRule) -> Result<Self, String> {
        let load = || {
            let roots = rule.ca_file.as_ref().map(|path| files::load(path, Certificate::parse_all));
            let roots = roots.transpose().map_err(|error| error.to_string())?.unwrap_or_default();
            Provider::of_agents(&rule.url, rule.jwks_origin.as_ref().unwrap_or(&rule.url), &roots)
        };
        let provider = load().map_err(|cause| format!("[[aauth.issuer]] {}: {cause}", rule.url))?;
        let scopes = rule.scopes.iter().map(Scope::as_str).collect::<Vec<_>>().join(" ");
        Ok(Self { rule: rule.clone(), provider: Arc::new(provider), scopes })
    }

    /// Runs `check` with the issuer's key `kid`, and the URL of its set. If the signature is not
    /// that key's, the issuer may have replaced it under the same id, so the set is fetched again.
    pub(super) async fn with_key<T>(
        &self,
        kid: &str,
        dialect: Dialect,
        check: impl Fn(&Key, &str) -> Result<T, SignatureError>,
    ) -> Result<T, SignatureError> {
        let attempt = |published: &Published| {
            let unknown = || Fault::UnknownKey.because("the issuer publishes no key with this kid");
            let (jwk, stated) = published.key(kid).ok_or_else(unknown)?;
            check(&Key::stated(jwk.clone(), stated, dialect)?, published.url())
        };
        let held = self.provider.current(|published| published.key(kid).is_some()).await;
        let held = held.map_err(|failure| {
            let fault = match failure {
                Failure::NoIssuer => Fault::IssuerMissing,
                Failure::OtherIssuer => Fault::IssuerMismatch,
                Failure::Other(_) => Fault::UnknownKey,
            };
            fault.because(format!("the keys of {} cannot be had: {failure}", self.rule.url))
        })?;
        match attempt(&held) {
            Err(error) if matches!(error.fault, Fault::InvalidJwt | Fault::InvalidSignature) => {
                let is_new = |published: &Published| published.key(kid) != held.key(kid);
                let newer = self.provider.current(is_new).await.ok().filter(|it| is_new(it));
                newer.map_or(Err(error), |newer| attempt(&newer))
            }
            outcome => outcome,
        }
    }

    /// The record has no end: the issuer's tokens have one, and a revocation must not lapse.
    pub(super) async fn record_of(
        &self,
        service: &Service,
        agent: AgentName,
        parent: Option<CredentialId>,
    ) -> Result<CredentialId, ApiError> {
        let IssuerRule { url, sponsor, scopes, max_agents, .. } = &self.rule;
        let (registry, principal) = (service.registry(), Principal::SelfIssued(url, &agent));
        let id = records::id_of(principal.serial());
        let is_current = |terms: &Terms| {
            terms.sponsor == *sponsor
                && records::attribute(terms, RULE_SCOPES) == Some(&self.scopes)
        };
        match registry.index().live(id) {
            Some(live) if is_current(&live.terms) => return Ok(id),
            None if Found::in_index(registry.index(), principal).is_some() => return Ok(id),
            Some(_) | None => {}
        }
        service.rates.exchanges.check(&url.authority().parse().map_err(ApiError::invalid)?)?;
        let digest = principal.digest();
        let grant = Grant { agent, sponsor: sponsor.clone(), scopes: scopes.clone() };
        let mut terms =
            Terms::new(Kind::SelfIssued, grant, digest, Timestamp::NEVER, Timestamp::now());
        let attributes = [(ISSUER, url.as_str()), (RULE_SCOPES, &self.scopes)];
        terms.attributes = Some(attributes.map(|(name, text)| (name.into(), text.into())).into());
        let group = Group::new(Principal::Issuer(url), *max_agents, "max_agents");
        let registered = registry.grant(Caller::new("issuer", url).into(), move |draft| {
            if draft.phase(id).is_none() {
                if let Some(held) = parent.map(|parent| draft.record(parent)).transpose()? {
                    let held = held.and_then(|record| record.terms);
                    terms
                        .scopes
                        .retain(|it| held.as_ref().is_some_and(|held| held.scopes.contains(it)));
                }
                terms.ancestors.extend(parent);
                return group.join(draft, id, terms);
            }
            Ok(draft.amend(id, |held| follow_rule(held, terms))?)
        });
        Ok(registered.await.map(|()| id)?)
    }
}

/// Applies what has changed in the rule, and so keeps what an operator has set for the one agent.
fn follow_rule(held: &mut Terms, rule: Terms) {
    let before = records::attribute(held, RULE_SCOPES).unwrap_or_default().to_owned();
    let was_granted = |scope: &Scope| before.split(' ').any(|old| old == scope.as_str());
    held.scopes.retain(|scope| rule.scopes.contains(scope) || !was_granted(scope));
    held.scopes.extend(rule.scopes.into_iter().filter(|scope| !was_granted(scope)));
    (held.sponsor, held.attributes) = (rule.sponsor, rule.attributes);
}

impl Service {
    pub(super) async fn pseudonym_of(
        &self,
        key: &Key,
        from: IpAddr,
    ) -> Result<CredentialId, ApiError> {
        let (registry, thumbprint) = (self.registry(), key.thumbprint());
        let principal = Principal::Pseudonym(thumbprint);
        let known = |found: Option<Found>| found.filter(|it| !it.has_lapsed()).map(|it| it.id);
        if let Some(id) = known(Found::in_index(registry.index(), principal)) {
            return Ok(id);
        }
        self.rates.pseudonyms.check_network(from)?;
        let grant = Grant {
            agent: Principal::urn(thumbprint).parse().map_err(ApiError::invalid)?,
            sponsor: PSEUDONYM_SPONSOR.parse().map_err(ApiError::invalid)?,
            scopes: Vec::new(),
        };
        let now = Timestamp::now();
        let terms = Terms::new(Kind::Pseudonym, grant, thumbprint, now + PSEUDONYM_LIFETIME, now)
            .with_key(&key.jwk().public_key().map_err(ApiError::invalid)?.fingerprints());
        let limit = self.aauth()?.settings.max_pseudonyms;
        let group = Group::new(Principal::Anyone, limit, "max_pseudonyms");
        let registered = registry.grant(Caller::new("address", from).into(), move |draft| {
            if let Some(id) = known(Found::in_draft(draft, principal)) {
                return Ok(id);
            }
            let id = records::free_id(draft, principal)?;
            group.join(draft, id, terms).map(|()| id)
        });
        Ok(registered.await?)
    }
}

impl Group {
    fn new(all: Principal<'_>, limit: NonZeroUsize, setting: &'static str) -> Self {
        Self { id: records::id_of(all.serial()), limit, setting }
    }

    fn join(
        &self,
        draft: &mut Draft<'_>,
        id: CredentialId,
        mut terms: Terms,
    ) -> Result<(), ApiError> {
        if draft.family(self.id).len() >= self.limit.get() {
            let message = format_args!("no further agent is admitted, by {}", self.setting);
            return Err(ApiError::too_many(message, Duration::from_mins(1)));
        }
        terms.ancestors.push(self.id);
        draft.issue(id, terms)?;
        Ok(())
    }
}
