//! CRLs and OCSP, from which systems beside the gateway learn what it would refuse.

mod crl;
mod ocsp;
mod upper;

use std::net::IpAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::FromRequestParts;
use axum::routing::{get, post};
use drawbridge_certs::{CrlReason, Listing, Span, Timestamp};
use drawbridge_revocation::{Cause, Fence, Record, Recovery, RecoveryStage, Revocation, State};
use http::request::Parts;

use crate::error::ApiError;
use crate::service::Service;
use crate::visitor::Visitor;

/// Under the prefix that no route could ever have, so that it hides no origin's paths.
pub const PATH: &str = "/.drawbridge/pki";

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub crl_lifetime: Span,
}

/// What has been signed, and may be served again.
#[derive(Default)]
pub(crate) struct Published {
    crls: Arc<tokio::sync::Mutex<crl::Lists>>,
    responder: ocsp::Responder,
}

/// The client's address: from the edge, or else an extension of its own.
struct Peer {
    address: IpAddr,
    /// It came by the listener that is meant for verifiers alone.
    is_inside: bool,
}

/// Each request must carry a [`Visitor`] or an [`IpAddr`] among its extensions.
pub fn router() -> Router<Arc<Service>> {
    Router::new()
        .route("/.drawbridge/pki/ca.crt", get(crate::catalog::root))
        .route("/.drawbridge/pki/crl.pem", get(crl::bundle))
        .route("/.drawbridge/pki/crl/{id}", get(crl::one))
        .route("/.drawbridge/pki/ocsp", post(ocsp::by_post))
        .route("/.drawbridge/pki/ocsp/", post(ocsp::by_post))
        .route("/.drawbridge/pki/ocsp/{*request}", get(ocsp::by_get))
}

impl Default for Settings {
    fn default() -> Self {
        Self { crl_lifetime: Span::from_secs(24 * 3600) }
    }
}

impl Service {
    /// Nothing is vouched for while a revocation may be in force that the store does not have: one
    /// that the disk has refused, or that the rest of a fleet has made.
    pub(crate) fn ensure_store_is_current(&self) -> Result<(), ApiError> {
        if !self.registry().fence().is_open() {
            let status = http::StatusCode::SERVICE_UNAVAILABLE;
            return Err(ApiError::new(status, "not_ready", Fence::CLOSED));
        }
        self.registry().unsaved().map_or(Ok(()), |fault| Err(fault.into()))
    }

    /// Verifiers keep the list that they have, which knows more than the backup did.
    pub(crate) async fn ensure_released(&self, list: &str) -> Result<(), ApiError> {
        let recovery = self.registry().document::<Recovery>(Recovery::NAME).await?;
        if recovery.is_some_and(|recovery| recovery.stage == RecoveryStage::Closed) {
            let cause = format!("no {list} is made between a restore and `recovery release`");
            return Err(ApiError::new(http::StatusCode::SERVICE_UNAVAILABLE, "unavailable", cause));
        }
        Ok(())
    }
}

impl<S: Sync> FromRequestParts<S> for Peer {
    type Rejection = http::StatusCode;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Self::Rejection> {
        let of_visitor = parts.extensions.get::<Visitor>().map(|visitor| &visitor.address);
        let address = of_visitor.or(parts.extensions.get()).copied();
        let peer = address.map(|address| Self { address, is_inside: of_visitor.is_none() });
        peer.ok_or(http::StatusCode::INTERNAL_SERVER_ERROR)
    }
}

/// How a revocation is published. Its reason is the operator's own text, which stays private.
pub fn listing_of(revocation: &Revocation, if_compromised: CrlReason) -> Listing {
    let is_compromise = revocation.reason.as_deref().is_some_and(Cause::is_key_compromise);
    let reason = if is_compromise { if_compromised } else { CrlReason::Unspecified };
    Listing { since: revocation.at, reason }
}

/// What is said of a certificate that the gateway refuses for another reason than its dates.
fn listing(record: &Record, now: Timestamp) -> Option<Listing> {
    match &record.state {
        State::Revoked(revocation) => Some(listing_of(revocation, CrlReason::KeyCompromise)),
        // A suspension keeps no time, so it is dated from the earliest that it could have begun.
        State::Suspended { .. } => {
            let since = record.terms.as_ref().map_or(now, |terms| terms.issued_at);
            Some(Listing { since, reason: CrlReason::CertificateHold })
        }
        // The grace after a renewal has ended.
        State::Expired(since) if *since < record.not_after() => {
            Some(Listing { since: *since, reason: CrlReason::Superseded })
        }
        State::Active | State::Superseded(_) | State::Expired(_) => None,
    }
}
