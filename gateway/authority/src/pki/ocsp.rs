//! The OCSP responder. Every request is judged by the registry as it stands; only the signature
//! on an unchanged answer is used again.

use std::collections::HashMap;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{Path, State};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use drawbridge_certs::jose::from_base64url;
use drawbridge_certs::ocsp::{Answer, MAX_REQUEST_BYTES, Outcome, Request};
use drawbridge_certs::{CrlReason, IssuerId, Serial, Sha256, SigningCa, Timestamp};
use drawbridge_revocation::{CredentialId, Standing, StoreError};
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use http::header;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::{Peer, listing, listing_of};
use crate::service::{Service, Shared};

/// How long a verifier may rely on a response.
const LIFETIME: Duration = Duration::from_mins(5);
/// How long one is served again.
const REUSE: Duration = Duration::from_mins(1);
/// About 8 MiB of responses. A full cache is emptied.
const MAX_CACHED: usize = 8192;
/// In each lane, from all clients together: a small part of one core.
const SIGNATURES_PER_SECOND: NonZeroU32 = NonZeroU32::new(250).unwrap();
const TURN_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Responder {
    cache: Mutex<HashMap<Sha256, Cached>>,
    /// For inside clients, and for answers that the cache will then give.
    sheltered: Lane,
    /// For nonces and made-up serials, of which anyone can send any number.
    open: Lane,
}

struct Lane {
    budget: DefaultDirectRateLimiter,
    /// One at a time, so that issuance never waits in a token's queue behind more.
    turn: Arc<Semaphore>,
}

struct Cached {
    answers: Vec<Answer>,
    at: Timestamp,
    response: Bytes,
}

pub(super) async fn by_post(State(service): Shared, peer: Peer, body: Body) -> Response {
    let der = axum::body::to_bytes(body, MAX_REQUEST_BYTES).await;
    reply(service.answer_ocsp(&der.unwrap_or_default(), peer).await)
}

/// RFC 6960, A.1. Clients differ in what they escape, and some use the alphabet for URLs.
pub(super) async fn by_get(
    State(service): Shared,
    peer: Peer,
    Path(base64): Path<String>,
) -> Response {
    let der = from_base64url(&base64.trim_start_matches('/').replace('+', "-").replace('/', "_"));
    reply(service.answer_ocsp(&der.unwrap_or_default(), peer).await)
}

impl Service {
    async fn answer_ocsp(&self, der: &[u8], peer: Peer) -> Result<Bytes, Outcome> {
        let Peer { address, is_inside } = peer;
        let request = Request::parse(der).ok_or(Outcome::MalformedRequest)?;
        let asked = || self.issuer.authority.bridges().find(|ca| request.is_for(ca.certificate()));
        if asked().is_none() {
            self.rates.statuses.check_network(address).map_err(try_later)?;
            self.issuer.catch_up().await.map_err(try_later)?;
        }
        let ca: &SigningCa = asked().ok_or(Outcome::Unauthorized)?;
        let (id, now) = (ca.id(), Timestamp::now());
        self.ensure_store_is_current().map_err(try_later)?;
        let (mut answers, serials) = (Vec::new(), request.serials_under(ca.certificate()));
        for &serial in &serials {
            answers.push(match serial {
                Some(serial) => self.standing(id, serial, now).await.map_err(try_later)?,
                None => Answer::Unknown,
            });
        }

        let is_registered = |serial| {
            let standing = self.registry().index().standing(CredentialId { issuer: id, serial });
            !matches!(standing, Standing::Unknown)
        };
        let is_usual = matches!(serials[..], [Some(only)] if is_registered(only));
        let (responder, key) =
            (&self.published.responder, request.cache_key().filter(|_| is_usual));
        if let Some(response) = key.and_then(|key| responder.cached(key, &answers, now)) {
            return Ok(response);
        }
        self.rates.statuses.check_network(address).map_err(try_later)?;
        let lane = if is_inside || key.is_some() { &responder.sheltered } else { &responder.open };
        lane.budget.check().map_err(try_later)?;
        let turn = tokio::time::timeout(TURN_PATIENCE, Arc::clone(&lane.turn).acquire_owned());
        let (turn, said) = (turn.await.map_err(try_later)?, answers.clone());
        let signed = self.issuer.with_keys(move |authority| {
            let _turn = turn;
            let ca = authority.find_bridge(id).ok_or(Outcome::Unauthorized)?;
            request.respond(ca, &said, LIFETIME, now).map_err(|error| {
                tracing::error!("an OCSP response cannot be signed: {error}");
                Outcome::TryLater
            })
        });
        let response = Bytes::from(signed.await?);
        if let Some(key) = key {
            responder.keep(key, Cached { answers, at: now, response: response.clone() });
        }
        Ok(response)
    }

    /// Only what the gateway itself would accept is good.
    async fn standing(
        &self,
        issuer: IssuerId,
        serial: Serial,
        now: Timestamp,
    ) -> Result<Answer, StoreError> {
        let id = CredentialId { issuer, serial };
        let live = self.registry().index().live(id);
        if live.is_some_and(|live| live.state.phase().is_admitted() && now < live.deadline()) {
            return Ok(Answer::Good);
        }
        let own = self.registry().record(id).await?.and_then(|record| listing(&record, now));
        let of_issuer = self.issuer.revocation_of(issuer).await?;
        let of_issuer = of_issuer.map(|it| listing_of(&it, CrlReason::CaCompromise));
        Ok(own.or(of_issuer).map_or(Answer::Unknown, Answer::Revoked))
    }
}

impl Responder {
    fn cached(&self, key: Sha256, answers: &[Answer], now: Timestamp) -> Option<Bytes> {
        let cache = self.cache.lock();
        let is_current = |it: &&Cached| it.answers == answers && now < it.at + REUSE;
        cache.get(&key).filter(is_current).map(|cached| cached.response.clone())
    }

    fn keep(&self, key: Sha256, response: Cached) {
        let mut cache = self.cache.lock();
        if cache.len() >= MAX_CACHED {
            cache.clear();
        }
        cache.insert(key, response);
    }
}

impl Default for Lane {
    fn default() -> Self {
        Self {
            budget: RateLimiter::direct(Quota::per_second(SIGNATURES_PER_SECOND)),
            turn: Arc::new(Semaphore::new(1)),
        }
    }
}

fn try_later<E>(_cause: E) -> Outcome {
    Outcome::TryLater
}

/// A refusal is an OCSP response too. No cache on the way may hide a revocation.
fn reply(outcome: Result<Bytes, Outcome>) -> Response {
    let headers =
        [(header::CONTENT_TYPE, "application/ocsp-response"), (header::CACHE_CONTROL, "no-store")];
    (headers, outcome.unwrap_or_else(|refusal| refusal.to_response().into())).into_response()
}
