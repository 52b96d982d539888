//! The CRLs of the bridge authorities. Each is signed again only when its content has changed or
//! it has aged, and follows the audit log in between, so no request can cause a scan or a signature.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use axum::extract::{Path, State};
use axum::response::IntoResponse;
use bytes::Bytes;
use drawbridge_certs::{
    BACKDATING, Certificate, IssuerId, Listing, Serial, SigningCa, Timestamp, text,
};
use drawbridge_revocation::{CredentialId, Record, Registry, StoreError};
use http::{StatusCode, header};
use tokio::sync::OwnedMutexGuard;

use super::{Peer, listing};
use crate::error::ApiError;
use crate::service::{Service, Shared};

/// A CRL is made afresh after this part of its life, so a copy always has the rest ahead of it.
const REFRESHES_PER_LIFETIME: u32 = 10;
/// With more events than this to read, a scan is as quick.
const MAX_EVENTS_BEHIND: u64 = 20_000;
const RECORDS_PER_READ: usize = 5000;
const EVENTS_PER_READ: usize = 256;

pub(super) type Entries = BTreeMap<Serial, Listing>;

#[derive(Default)]
pub(super) struct Lists {
    followed: BTreeMap<IssuerId, Followed>,
    signed: BTreeMap<IssuerId, Signed>,
    bundle: (Vec<Arc<Encoded>>, Bytes),
}

/// What one authority has to list, as of an audit event.
struct Followed {
    entries: Arc<Entries>,
    event: u64,
    scanned: Timestamp,
}

struct Signed {
    entries: Arc<Entries>,
    at: Timestamp,
    crl: Arc<Encoded>,
}

#[derive(PartialEq, Eq)]
pub(super) struct Encoded {
    der: Bytes,
    pem: String,
}

pub(super) async fn bundle(
    State(service): Shared,
    Peer { address, .. }: Peer,
) -> Result<impl IntoResponse, ApiError> {
    service.rates.statuses.check_network(address)?;
    Ok(([(header::CONTENT_TYPE, "application/x-pem-file")], service.crl_bundle().await?))
}

pub(super) async fn one(
    State(service): Shared,
    Peer { address, .. }: Peer,
    Path(id): Path<String>,
) -> Result<impl IntoResponse, ApiError> {
    service.rates.statuses.check_network(address)?;
    let crl = service.crl(id.parse().map_err(|_| unknown())?).await?;
    Ok(([(header::CONTENT_TYPE, "application/pkix-crl")], crl))
}

impl Service {
    /// As PEM, the CRL of each bridge authority in use and of each CA above one.
    pub async fn crl_bundle(self: &Arc<Self>) -> Result<Bytes, ApiError> {
        self.with_lists(|service, mut lists| async move {
            let in_use = service.issuer.authority.bridges_in_use(Timestamp::now());
            let chains = in_use.flat_map(SigningCa::chain);
            let ids: BTreeSet<_> = chains.map(Certificate::as_issuer).collect();
            let mut parts = Vec::new();
            for id in ids {
                match lists.current(&service, id).await {
                    Ok(crl) => parts.extend(crl),
                    // Its key may be lost. A verifier that has no list for it refuses all it signed.
                    Err(_) if service.registry().index().is_authority_revoked(id) => {}
                    Err(error) => return Err(error),
                }
            }
            if parts != lists.bundle.0 {
                let pem: String = parts.iter().map(|crl| crl.pem.as_str()).collect();
                lists.bundle = (parts, pem.into());
            }
            Ok(lists.bundle.1.clone())
        })
        .await
    }

    /// As DER, the CRL of a bridge authority or of a CA above one.
    pub async fn crl(self: &Arc<Self>, id: IssuerId) -> Result<Bytes, ApiError> {
        self.with_lists(move |service, mut lists| async move {
            Ok(lists.current(&service, id).await?.ok_or_else(unknown)?.der.clone())
        })
        .await
    }

    /// One at a time, and to its end: a client that hangs up cannot have work begun twice.
    async fn with_lists<F: Future<Output = Result<Bytes, ApiError>> + Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(Arc<Self>, OwnedMutexGuard<Lists>) -> F,
    ) -> Result<Bytes, ApiError> {
        let lists = Arc::clone(&self.published.crls).lock_owned().await;
        self.ensure_store_is_current()?;
        self.ensure_released("CRL").await?;
        self.issuer.catch_up().await?;
        let done = tokio::spawn(work(Arc::clone(self), lists)).await;
        done.map_err(unavailable)?
    }
}

impl Lists {
    async fn current(
        &mut self,
        service: &Service,
        id: IssuerId,
    ) -> Result<Option<Arc<Encoded>>, ApiError> {
        let (issuer, now) = (&service.issuer, Timestamp::now());
        let lifetime = service.settings.verifiers.crl_lifetime.duration();
        let is_fresh = |since| since <= now && now < since + lifetime / REFRESHES_PER_LIFETIME;
        let is_bridge = issuer.authority.find_bridge(id).is_some();
        let entries = if is_bridge {
            let followed = self.followed.remove(&id).filter(|it| is_fresh(it.scanned));
            let followed = Followed::advance(followed, &issuer.registry, id).await?;
            let entries = Arc::clone(&followed.entries);
            self.followed.insert(id, followed);
            entries
        } else {
            Arc::new(service.revoked_under(id).await?)
        };
        let is_current = |signed: &&Signed| is_fresh(signed.at) && signed.entries == entries;
        if let Some(signed) = self.signed.get(&id).filter(is_current) {
            return Ok(Some(Arc::clone(&signed.crl)));
        }
        let is_root = id == issuer.authority.root().as_issuer();
        let root = is_root.then(|| issuer.authority.online_root()).flatten();
        if !is_bridge && root.is_none() {
            return Ok(service.kept_crl(id).await?.map(|crl| Encoded::new(crl.der)));
        }
        // The time is the CRL's number, which must rise whatever the clock does.
        let at = self.signed.get(&id).map_or(0, |signed| signed.at.millis() + 1);
        let (at, listed) = (Timestamp::from_millis(at).max(now), Arc::clone(&entries));
        let crl = issuer.with_keys(move |authority| {
            let ca = root.as_ref().or(authority.find_bridge(id)).ok_or_else(unknown)?;
            let listed = listed.iter().map(|(serial, listing)| (*serial, *listing));
            Ok::<_, ApiError>(Encoded::new(ca.sign_crl(listed, lifetime, at)?))
        });
        let crl = crl.await?;
        self.signed.insert(id, Signed { entries, at, crl: Arc::clone(&crl) });
        Ok(Some(crl))
    }
}

impl Followed {
    /// Records are read after the event's number, so they are never older than it.
    async fn advance(
        known: Option<Self>,
        registry: &Registry,
        id: IssuerId,
    ) -> Result<Self, StoreError> {
        let (head, now) = (registry.audit_head().number, Timestamp::now());
        let is_near =
            |it: &Self| head.checked_sub(it.event).is_some_and(|n| n <= MAX_EVENTS_BEHIND);
        let Some(mut followed) = known.filter(is_near) else {
            return Self::scan(registry, id, head).await;
        };
        while followed.event < head {
            let events = registry.events(followed.event, EVENTS_PER_READ).await?;
            // A gateway that has caught up from a snapshot lacks the events that it skipped.
            let is_whole = (followed.event + 1..).zip(&events).all(|(due, it)| it.number == due);
            let Some(last) = events.last().filter(|_| is_whole) else {
                return Self::scan(registry, id, head).await;
            };
            let mentions = events.iter().flat_map(|event| &event.credentials);
            for serial in mentions.filter(|it| it.issuer == id).map(|it| it.serial) {
                let record = registry.record(CredentialId { issuer: id, serial }).await?;
                match record.and_then(|record| entry(&record, now)) {
                    entry if entry.as_ref() == followed.entries.get(&serial) => {}
                    Some(entry) => _ = Arc::make_mut(&mut followed.entries).insert(serial, entry),
                    None => _ = Arc::make_mut(&mut followed.entries).remove(&serial),
                }
            }
            followed.event = last.number;
        }
        Ok(followed)
    }

    async fn scan(registry: &Registry, id: IssuerId, event: u64) -> Result<Self, StoreError> {
        let (mut entries, mut after, now) = (Entries::new(), None, Timestamp::now());
        loop {
            let page = registry.list_of_issuer(id, after, RECORDS_PER_READ).await?;
            entries.extend(page.iter().filter_map(|it| Some((it.id.serial, entry(it, now)?))));
            after = page.last().map(|record| record.id.serial);
            if page.len() < RECORDS_PER_READ {
                return Ok(Self { entries: entries.into(), event, scanned: now });
            }
        }
    }
}

impl Encoded {
    fn new(der: Vec<u8>) -> Arc<Self> {
        Arc::new(Self { pem: text::to_pem("X509 CRL", &der), der: der.into() })
    }
}

/// A certificate leaves the list some time after its end, for verifiers whose clock is behind.
fn entry(record: &Record, now: Timestamp) -> Option<Listing> {
    listing(record, now).filter(|_| now < record.not_after() + 5 * BACKDATING)
}

fn unknown() -> ApiError {
    ApiError::new(StatusCode::NOT_FOUND, "not_found", "the gateway has no CRL of such a CA")
}

fn unavailable(cause: impl std::fmt::Display) -> ApiError {
    ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", cause)
}
