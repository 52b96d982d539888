//! Approval of a key for the AAuth provider. The agent polls by asking to enroll again.

use drawbridge_certs::Timestamp;
use drawbridge_revocation::{Draft, Terms};

use super::{Decided, Outcome, Pending, ensure_name_is_new, still_pending};
use crate::aauth::Application;
use crate::error::ApiError;
use crate::issuer::Delivery;
use crate::service::Service;
use crate::visitor::Visitor;

/// As long as the random id of a request for a certificate.
const ID_BYTES: usize = 24;

impl Service {
    /// Returns the request that waits for this key, new or not. Nothing is returned if it has just
    /// been approved.
    pub(crate) async fn await_approval(
        &self,
        visitor: &Visitor,
        application: Application,
    ) -> Result<Option<Pending>, ApiError> {
        self.rates.polls.check_network(visitor.address)?;
        let (id, now) =
            (hex::encode(&application.jwk.thumbprint().0[..ID_BYTES]), Timestamp::now());
        // In this order, since a decision moves it from the first to the second.
        let waiting = self.registry().document::<Pending>(&id).await?;
        if let Some(waiting) = waiting.filter(|waiting| waiting.stands(Some(&application), now)) {
            return Ok(Some(waiting));
        }
        match self.registry().document::<Decided>(&id).await?.map(|decided| decided.outcome) {
            Some(Outcome::Rejected(reason)) => {
                let told = if application.is_signed { &reason } else { "it was rejected" };
                return Err(ApiError::forbidden("enrollment_rejected", told));
            }
            Some(Outcome::Approved(delivery)) if now < delivery.expires_at => return Ok(None),
            Some(Outcome::Approved(_) | Outcome::Expired) | None => {}
        }
        self.rates.starts.check_network(visitor.address)?;
        let key = application.jwk.public_key().map_err(ApiError::invalid)?;
        let request = Pending {
            id,
            key_sha256: key.fingerprint(),
            pubkey_pem: key.to_pem(),
            dpop_thumbprint: None,
            requester_name: application.requester_name.clone().unwrap_or("An AAuth agent".into()),
            requester_email: application.requester_email.clone().unwrap_or_default(),
            reason: application.reason.clone(),
            device_info: None,
            agent_name: application.agent.clone(),
            aauth: Some(application),
            address: visitor.address,
            created_at: now,
            expires_at: now + self.settings.approval.pending_lifetime.duration(),
        };
        self.enqueue(visitor.cause(), request.clone()).await?;
        Ok(Some(request))
    }
}

impl Pending {
    /// Whether it stays when its key asks again. Anyone can send an unsigned request for another's
    /// key, so that gives way to a signed one.
    pub(super) fn stands(&self, again: Option<&Application>, now: Timestamp) -> bool {
        let is_signed =
            |application: Option<&Application>| application.is_some_and(|it| it.is_signed);
        now < self.expires_at && (is_signed(self.aauth.as_ref()) || !is_signed(again))
    }
}

pub(super) fn approve(
    draft: &mut Draft<'_>,
    id: &str,
    application: &Application,
    terms: Terms,
) -> Result<Delivery, ApiError> {
    let request = still_pending(draft, id)?;
    let place = application.claim(draft, &terms.agent, false)?;
    if !place.is_returning {
        ensure_name_is_new(draft, &terms.agent)?;
    }
    let record = draft.issue(place.id, terms)?;
    request.approved(draft, &record, String::new())
}
