//! Logins under way. They are short, so they live in memory, and a restart only means asking again.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

use drawbridge_certs::{AgentName, PublicKey, Scope, Sha256, Span, Timestamp, random_bytes};
use http::StatusCode;
use parking_lot::Mutex;

use super::person::Person;
use super::sign_in::Departure;
use crate::error::ApiError;
use crate::issuer::Delivery;

pub(super) const LIFETIME: Duration = Duration::from_mins(10);
/// Of requests, and of browser visits. Each can be started by anyone, at a limited rate.
const MAX_UNDER_WAY: usize = 20_000;
/// With 20^8 codes, five guesses are worth nothing.
const CODE_ATTEMPTS: u8 = 5;
/// No vowels, so no words, and nothing that looks like a digit (RFC 8628, 6.1).
const CODE_LETTERS: &[u8; 20] = b"BCDFGHJKLMNPQRSTVWXZ";
const CODE_LENGTH: usize = 8;

/// Both tables are keyed by the hash of a secret, so a look-up's timing says nothing about it.
#[derive(Default)]
pub(crate) struct Flows {
    /// By the secret in the link.
    pub(super) requests: Table<Request>,
    /// By the secret in the cookie.
    pub(super) visits: Table<Visit>,
}

pub(super) struct Table<T>(Mutex<HashMap<Sha256, (T, Timestamp)>>);

/// What an agent asks for.
#[derive(Clone)]
pub(super) struct Request {
    pub(super) agent: AgentName,
    pub(super) scopes: Vec<Scope>,
    pub(super) ttl: Option<Span>,
    pub(super) key: PublicKey,
    pub(super) address: IpAddr,
    pub(super) poll_secret: Sha256,
    pub(super) code: Sha256,
    pub(super) wrong_codes: u8,
    pub(super) stage: Stage,
}

#[derive(Clone)]
pub(super) enum Stage {
    Waiting,
    /// The code was right, and the certificate is being committed.
    Issuing,
    Authorised(Delivery),
    Denied(String),
}

/// One browser's way through the provider and back.
#[derive(Clone)]
pub(super) enum Visit {
    AtProvider { purpose: Purpose, departure: Departure },
    Deciding { link: String, person: Person, form_secret: String },
}

#[derive(Clone)]
pub(super) enum Purpose {
    Sponsor { link: String },
    Console,
}

impl Flows {
    pub(crate) fn sweep(&self, now: Timestamp) {
        self.requests.0.lock().retain(|_, (_, expires)| now < *expires);
        self.visits.0.lock().retain(|_, (_, expires)| now < *expires);
    }
}

impl<T> Table<T> {
    /// Returns the secret under which the entry is found.
    pub(super) fn add(&self, entry: T) -> Result<String, ApiError> {
        let (mut table, secret) = (self.0.lock(), secret());
        if table.len() >= MAX_UNDER_WAY {
            return Err(ApiError::too_many(
                "too many logins are under way",
                Duration::from_mins(1),
            ));
        }
        table.insert(Sha256::of(secret.as_bytes()), (entry, Timestamp::now() + LIFETIME));
        Ok(secret)
    }

    pub(super) fn with<R>(
        &self,
        secret: &str,
        action: impl FnOnce(&mut T) -> R,
    ) -> Result<R, ApiError> {
        let mut table = self.0.lock();
        let entry = table
            .get_mut(&Sha256::of(secret.as_bytes()))
            .filter(|(_, expires)| Timestamp::now() < *expires);
        entry.map(|(entry, _)| action(entry)).ok_or_else(gone)
    }

    pub(super) fn take(&self, secret: &str) -> Result<T, ApiError> {
        let entry = self.0.lock().remove(&Sha256::of(secret.as_bytes()));
        entry
            .filter(|(_, expires)| Timestamp::now() < *expires)
            .map(|(entry, _)| entry)
            .ok_or_else(gone)
    }
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl Request {
    pub(super) fn ensure_waiting(&self) -> Result<(), ApiError> {
        match self.stage {
            Stage::Waiting => Ok(()),
            _ => Err(ApiError::conflict("not_pending", "this request has already been decided")),
        }
    }

    /// Whether the code is right. Only one caller is ever told so.
    pub(super) fn try_code(&mut self, typed: &str) -> Result<bool, ApiError> {
        self.ensure_waiting()?;
        if code_digest(typed) == self.code {
            self.stage = Stage::Issuing;
            return Ok(true);
        }
        self.wrong_codes += 1;
        if self.wrong_codes < CODE_ATTEMPTS {
            return Ok(false);
        }
        let cause = "a wrong code was entered too many times";
        self.stage = Stage::Denied(cause.to_owned());
        Err(denied(cause))
    }
}

pub(super) fn secret() -> String {
    hex::encode(random_bytes::<24>())
}

pub(super) fn new_code() -> String {
    // Bytes beyond the last whole multiple would favour the first letters.
    let fair =
        std::iter::repeat_with(|| usize::from(random_bytes::<1>()[0])).filter(|byte| *byte < 240);
    let mut code: String = fair
        .take(CODE_LENGTH)
        .map(|byte| char::from(CODE_LETTERS[byte % CODE_LETTERS.len()]))
        .collect();
    code.insert(CODE_LENGTH / 2, '-');
    code
}

/// Case, spaces and the dash do not count.
pub(super) fn code_digest(code: &str) -> Sha256 {
    let letters: Vec<_> =
        code.bytes().filter(u8::is_ascii_alphanumeric).map(|c| c.to_ascii_uppercase()).collect();
    Sha256::of(&letters)
}

pub(super) fn gone() -> ApiError {
    ApiError::new(
        StatusCode::NOT_FOUND,
        "login_expired",
        "this login is unknown or has expired; start again",
    )
}

pub(super) fn denied(cause: impl std::fmt::Display) -> ApiError {
    ApiError::forbidden("login_denied", cause)
}
