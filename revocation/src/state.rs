//! The state machine. It is a pure function: no clock, no store, no I/O.

use std::sync::Arc;

use drawbridge_certs::Timestamp;
use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};

use crate::record::CredentialId;
use crate::store::codec;

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum State {
    #[n(0)]
    Active,
    /// Renewed, and still admitted for a short grace.
    #[n(1)]
    Superseded(#[n(0)] Supersession),
    #[n(2)]
    Suspended {
        /// The renewal lines whose suspension reached this credential. It resumes when the last
        /// is lifted, so resuming a parent does not free a child that was suspended by itself.
        #[n(0)]
        holds: Vec<CredentialId>,
        /// The grace that was running, which suspension does not stop.
        #[n(1)]
        superseded: Option<Supersession>,
    },
    #[n(3)]
    Expired(#[cbor(n(0), with = "codec")] Timestamp),
    #[n(4)]
    Revoked(#[n(0)] Revocation),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Supersession {
    #[n(0)]
    pub successor: CredentialId,
    #[cbor(n(1), with = "codec")]
    pub grace_ends: Timestamp,
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Revocation {
    #[cbor(n(0), with = "codec")]
    pub at: Timestamp,
    #[cbor(n(1), with = "codec::optional", has_nil)]
    pub reason: Option<Arc<str>>,
}

/// A state without its data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    Active,
    Superseded,
    Suspended,
    Expired,
    Revoked,
}

#[derive(Clone, Debug)]
pub(crate) enum Event {
    Suspend { hold: CredentialId },
    Resume { hold: CredentialId },
    Renewed(Supersession),
    Revoke(Revocation),
    Timer,
}

impl State {
    /// The state after `event`. An event that does not apply leaves the state as it is.
    pub(crate) fn after(self, event: Event, not_after: Timestamp, now: Timestamp) -> Self {
        // Time passes first, so no event can act on a credential whose timer is merely late.
        let deadline = self.deadline(not_after);
        let state =
            if self.phase().is_live() && now >= deadline { Self::Expired(deadline) } else { self };
        match (state, event) {
            (state @ Self::Revoked(_), _) => state,
            (_, Event::Revoke(revocation)) => Self::Revoked(revocation),
            (Self::Active, Event::Renewed(supersession)) => Self::Superseded(supersession),
            (Self::Active, Event::Suspend { hold }) => {
                Self::Suspended { holds: vec![hold], superseded: None }
            }
            (Self::Superseded(grace), Event::Suspend { hold }) => {
                Self::Suspended { holds: vec![hold], superseded: Some(grace) }
            }
            (Self::Suspended { mut holds, superseded }, Event::Suspend { hold }) => {
                if !holds.contains(&hold) {
                    holds.push(hold);
                }
                Self::Suspended { holds, superseded }
            }
            (Self::Suspended { mut holds, superseded }, Event::Resume { hold }) => {
                holds.retain(|held| *held != hold);
                match (holds.is_empty(), superseded) {
                    (true, None) => Self::Active,
                    (true, Some(grace)) => Self::Superseded(grace),
                    (false, _) => Self::Suspended { holds, superseded },
                }
            }
            (state @ Self::Expired(_), _)
            | (state, Event::Timer)
            | (state @ (Self::Active | Self::Superseded(_)), Event::Resume { .. })
            | (state @ (Self::Superseded(_) | Self::Suspended { .. }), Event::Renewed(_)) => state,
        }
    }

    /// When the timer ends a live credential.
    pub fn deadline(&self, not_after: Timestamp) -> Timestamp {
        self.supersession().map_or(not_after, |grace| grace.grace_ends.min(not_after))
    }

    pub fn supersession(&self) -> Option<Supersession> {
        match self {
            Self::Superseded(grace) => Some(*grace),
            Self::Suspended { superseded, .. } => *superseded,
            Self::Active | Self::Expired(_) | Self::Revoked(_) => None,
        }
    }

    pub fn phase(&self) -> Phase {
        match self {
            Self::Active => Phase::Active,
            Self::Superseded(_) => Phase::Superseded,
            Self::Suspended { .. } => Phase::Suspended,
            Self::Expired(_) => Phase::Expired,
            Self::Revoked(_) => Phase::Revoked,
        }
    }
}

impl Phase {
    pub const ALL: [Self; 5] =
        [Self::Active, Self::Superseded, Self::Suspended, Self::Expired, Self::Revoked];

    pub fn is_admitted(self) -> bool {
        matches!(self, Self::Active | Self::Superseded)
    }

    /// Whether the credential is admitted, or could be again.
    pub fn is_live(self) -> bool {
        !matches!(self, Self::Expired | Self::Revoked)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Active => "active",
            Self::Superseded => "superseded",
            Self::Suspended => "suspended",
            Self::Expired => "expired",
            Self::Revoked => "revoked",
        }
    }
}

impl std::fmt::Display for Phase {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(self.name())
    }
}
