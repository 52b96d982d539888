//! Login links and sessions. They live in memory, under the hashes of their secrets.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use aws_lc_rs::constant_time::verify_slices_are_equal;
use drawbridge_certs::{Sha256, Sponsor, Timestamp, random_bytes};
use maud::Markup;
use parking_lot::Mutex;

use crate::oidc::Person;

/// Enough to carry a link from a remote terminal to a browser.
const LINK_LIFETIME: Duration = Duration::from_mins(5);
/// A working day. An open tab polls, so use does not extend it.
pub(super) const SESSION_LIFETIME: Duration = Duration::from_hours(8);
/// Of links, and of sessions. Beyond a limit the oldest gives way, so a new login always works.
const MAX_OF_OPERATORS: usize = 256;
/// Counted apart, so that one person's logins end nobody else's.
const MAX_OF_ONE_PERSON: usize = 8;
const MAX_OF_ALL_PEOPLE: usize = 8192;

#[derive(Default)]
pub(super) struct Sessions {
    links: Mutex<Secrets<User>>,
    open: Mutex<Secrets<Arc<Session>>>,
}

pub(super) enum User {
    /// Got the link from the admin socket.
    Operator(Sponsor),
    /// Signed in at the identity provider.
    Person(Person),
}

pub(super) struct Session {
    pub(super) user: User,
    pub(super) csrf: String,
    /// The hash of a key that the browser keeps in its storage, which unlike a cookie is private
    /// to one port. Once it is set, the cookie alone can change nothing.
    browser_key: OnceLock<Sha256>,
    /// The outcome of the last action, until a page has shown it.
    pub(super) notice: Mutex<Option<Markup>>,
}

/// Oldest first.
struct Secrets<T>(VecDeque<Entry<T>>);

struct Entry<T> {
    digest: Sha256,
    expires: Timestamp,
    /// A person's id. The operators count as one.
    owner: Option<Arc<str>>,
    value: T,
}

impl Sessions {
    /// Returns a link's code, and when it expires.
    pub(super) fn invite(&self, user: User, now: Timestamp) -> (String, Timestamp) {
        let expires = now + LINK_LIFETIME;
        (self.links.lock().insert(user.id(), user, expires), expires)
    }

    /// Uses up a link, and returns the new session's secret.
    pub(super) fn log_in(&self, code: &str, now: Timestamp) -> Option<String> {
        let user = self.links.lock().take(code, now)?;
        let owner = user.id();
        let session = Session {
            user,
            csrf: secret(),
            browser_key: OnceLock::new(),
            notice: Mutex::default(),
        };
        Some(self.open.lock().insert(owner, Arc::new(session), now + SESSION_LIFETIME))
    }

    pub(super) fn find(&self, secret: &str, now: Timestamp) -> Option<Arc<Session>> {
        let mut open = self.open.lock();
        let at = open.position(secret, now)?;
        open.0.get(at).map(|entry| Arc::clone(&entry.value))
    }

    pub(super) fn log_out(&self, session: &Arc<Session>) {
        self.open.lock().0.retain(|entry| !Arc::ptr_eq(&entry.value, session));
    }
}

impl User {
    pub(super) fn name(&self) -> &Sponsor {
        match self {
            Self::Operator(name) | Self::Person(Person { name, .. }) => name,
        }
    }

    pub(super) fn id(&self) -> Option<Arc<str>> {
        match self {
            Self::Operator(_) => None,
            Self::Person(person) => Some(Arc::clone(&person.id)),
        }
    }
}

impl Session {
    pub(super) fn has_csrf(&self, token: &str) -> bool {
        verify_slices_are_equal(self.csrf.as_bytes(), token.as_bytes()).is_ok()
    }

    pub(super) fn is_bound(&self) -> bool {
        self.browser_key.get().is_some()
    }

    /// The first key that is presented binds the session.
    pub(super) fn admits_browser(&self, key: &str) -> bool {
        let digest = Sha256::of(key.as_bytes());
        if key.is_empty() {
            !self.is_bound()
        } else {
            *self.browser_key.get_or_init(|| digest) == digest
        }
    }
}

impl<T> Secrets<T> {
    fn insert(&mut self, owner: Option<Arc<str>>, value: T, expires: Timestamp) -> String {
        let limit = if owner.is_some() { MAX_OF_ONE_PERSON } else { MAX_OF_OPERATORS };
        self.make_room(limit, |entry| entry.owner == owner);
        if owner.is_some() {
            self.make_room(MAX_OF_ALL_PEOPLE, |entry| entry.owner.is_some());
        }
        let secret = secret();
        self.0.push_back(Entry { digest: Sha256::of(secret.as_bytes()), expires, owner, value });
        secret
    }

    fn make_room(&mut self, limit: usize, counts: impl Fn(&Entry<T>) -> bool) {
        if self.0.iter().filter(|entry| counts(entry)).count() >= limit
            && let Some(oldest) = self.0.iter().position(counts)
        {
            self.0.remove(oldest);
        }
    }

    /// Hashes are compared, so timing tells nothing about a secret.
    fn position(&mut self, secret: &str, now: Timestamp) -> Option<usize> {
        self.0.retain(|entry| now < entry.expires);
        let wanted = Sha256::of(secret.as_bytes());
        self.0.iter().position(|entry| entry.digest == wanted)
    }

    fn take(&mut self, secret: &str, now: Timestamp) -> Option<T> {
        let at = self.position(secret, now)?;
        self.0.remove(at).map(|entry| entry.value)
    }
}

impl<T> Default for Secrets<T> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

fn secret() -> String {
    hex::encode(random_bytes::<32>())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn operator() -> User {
        User::Operator("ops".parse().unwrap())
    }

    #[test]
    fn links_and_sessions_expire() {
        let (sessions, now) = (Sessions::default(), Timestamp::from_seconds(1));
        let (late, expires) = sessions.invite(operator(), now);
        assert!(sessions.log_in(&late, expires).is_none());

        let (code, _) = sessions.invite(operator(), now);
        let secret = sessions.log_in(&code, now).unwrap();
        assert!(sessions.find(&secret, now + SESSION_LIFETIME / 2).is_some());
        assert!(sessions.find(&secret, now + SESSION_LIFETIME).is_none());
    }

    #[test]
    fn the_oldest_link_gives_way() {
        let (sessions, now) = (Sessions::default(), Timestamp::from_seconds(1));
        let invite = |_| sessions.invite(operator(), now).0;
        let codes: Vec<_> = (0..=MAX_OF_OPERATORS).map(invite).collect();
        assert!(sessions.log_in(&codes[0], now).is_none());
        assert!(sessions.log_in(&codes[1], now).is_some());
    }

    #[test]
    fn one_persons_entries_push_out_nobody_elses() {
        let (mut secrets, now) = (Secrets::default(), Timestamp::from_seconds(1));
        let mut insert =
            |owner: Option<&str>| secrets.insert(owner.map(Arc::from), (), Timestamp::NEVER);
        let first = [None, Some("bob"), Some("alice")].map(&mut insert);
        for _ in 0..=MAX_OF_ALL_PEOPLE {
            insert(Some("alice"));
        }
        assert_eq!(first.map(|secret| secrets.take(&secret, now).is_some()), [true, true, false]);
    }
}
