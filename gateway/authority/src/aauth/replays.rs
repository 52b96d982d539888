//! The limit on replays of proxied requests. Each gateway counts for itself, in memory.
//!
//! Published clients send no nonce, so two honest calls of one second can be the same to the byte.
//! Such calls come close together and in modest numbers, and a replay need do neither.

use std::collections::HashMap;
use std::time::Duration;

use dashmap::DashMap;
use drawbridge_certs::aauth::{Fault, SignatureError, Verified};
use drawbridge_certs::{Sha256, Timestamp};
use drawbridge_revocation::{CredentialId, Kind, Live};

use super::{Denial, Settings};
use crate::error::ApiError;

/// How far apart requests that were signed in the same second may arrive.
const SPREAD: Duration = Duration::from_secs(5);
/// Over 3,000 requests a second at the default window, in 15 MB. Each enrolled agent has its own
/// allowance. Anyone can multiply pseudonyms, and an issuer its agents, so those share theirs.
const MAX_REMEMBERED: usize = 225_000;

#[derive(Default)]
pub(super) struct Replays(DashMap<CredentialId, HashMap<Sha256, Uses>>);

struct Uses {
    left: u32,
    first: Timestamp,
    stale: Timestamp,
}

impl Replays {
    pub(super) fn count(
        &self,
        agent: &Live,
        verified: Verified,
        settings: &Settings,
    ) -> Result<(), Denial> {
        let group = agent.terms.ancestors.last().filter(|_| agent.terms.kind != Kind::Aauth);
        let mut seen = self.0.entry(*group.unwrap_or(&agent.id)).or_default();
        // Read under the lock: a sweep may have forgotten a signature that went stale while its
        // request waited for an issuer's keys.
        let now = Timestamp::now();
        let stale = verified.created + settings.signature_window.duration();
        if now > stale {
            return Err(Fault::InvalidSignature.because("the signature is too old").into());
        }
        if seen.len() >= MAX_REMEMBERED {
            let message = "too many signed requests; wait and try again";
            return Err(ApiError::too_many(message, Duration::from_secs(10)).into());
        }
        let left = if verified.is_unique { 1 } else { settings.max_identical_requests.get() };
        let uses = seen.entry(verified.fingerprint).or_insert(Uses { left, first: now, stale });
        let left = uses.left.checked_sub(1).filter(|_| now.since(uses.first) <= SPREAD);
        uses.left = left.ok_or_else(replayed)?;
        Ok(())
    }

    pub(super) fn sweep(&self, now: Timestamp) {
        self.0.retain(|_, seen| {
            seen.retain(|_, uses| now <= uses.stale);
            seen.shrink_to(2 * seen.len());
            !seen.is_empty()
        });
    }
}

pub(super) fn replayed() -> SignatureError {
    Fault::InvalidSignature.because("the signature has been used before; sign the request anew")
}
