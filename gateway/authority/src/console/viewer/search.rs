//! Searching credentials and audit events, with no more than a page of them in memory.

use std::collections::BTreeMap;
use std::sync::Arc;

use drawbridge_certs::{AgentName, IssuerId, Serial};
use drawbridge_revocation::{AuditEvent, CredentialId, Kind, Phase, Record};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::OwnedSemaphorePermit;

use super::{Failure, Rights, Viewer};

pub(super) const PAGE: usize = 50;
/// One request reads no more audit events than this. The next page goes on from there.
const EVENTS_PER_SEARCH: u64 = 20_000;
const EVENTS_PER_READ: usize = 250;
const MAX_WORDS: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::console) enum List {
    Credentials,
    Tokens,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(in crate::console) struct Search {
    pub(in crate::console) q: String,
    pub(in crate::console) state: StateFilter,
    /// These three name the last row of the page before.
    after: Option<AgentName>,
    after_issuer: Option<IssuerId>,
    after_serial: Option<Serial>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(in crate::console) enum StateFilter {
    #[default]
    Live,
    Suspended,
    Expired,
    Revoked,
    All,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(in crate::console) struct EventSearch {
    #[serde(skip_serializing_if = "String::is_empty")]
    pub(in crate::console) q: String,
    /// Matched whole, which the words of `q` are not.
    pub(in crate::console) agent: Option<AgentName>,
    /// The number of the newest event to look at.
    pub(in crate::console) from: Option<u64>,
}

/// One page, in the order of the names.
pub(in crate::console) struct Found {
    pub(in crate::console) records: Vec<Record>,
    /// The matches on earlier pages.
    pub(in crate::console) skipped: usize,
    pub(in crate::console) total: usize,
    pub(in crate::console) next: Option<Search>,
}

/// Serials that were revoked before they were seen have no name, and come last.
type Place = (bool, Option<AgentName>, CredentialId);

/// Is shown every record, and keeps the first page of those that match.
struct Sieve {
    rights: Rights,
    list: List,
    state: StateFilter,
    words: Words,
    after: Option<Place>,
    kept: BTreeMap<Place, Record>,
    skipped: usize,
    total: usize,
    /// Held here, since a scan goes on when its request is dropped.
    _turn: OwnedSemaphorePermit,
}

/// Each must occur in some field, in any case.
#[derive(Clone)]
pub(super) struct Words(Vec<String>);

impl Viewer {
    pub(in crate::console) async fn search(
        &self,
        list: List,
        search: &Search,
    ) -> Result<Found, Failure> {
        let after = search.after_issuer.zip(search.after_serial);
        let sieve = Arc::new(Mutex::new(Sieve {
            rights: self.rights.clone(),
            list,
            state: search.state,
            words: Words::new(&search.q),
            after: after.map(|(issuer, serial)| {
                place(search.after.clone(), CredentialId { issuer, serial })
            }),
            kept: BTreeMap::new(),
            skipped: 0,
            total: 0,
            _turn: self.turn_to_scan().await?,
        }));
        // The registry collects what a filter accepts, so this one accepts nothing.
        let shared = Arc::clone(&sieve);
        let offer = move |record: &Record| {
            shared.lock().offer(record);
            false
        };
        if matches!(search.state, StateFilter::Live | StateFilter::Suspended) {
            let registry = self.registry().clone();
            let scan = move || registry.index().live_where(|live| offer(&live.record()));
            tokio::task::spawn_blocking(scan).await.map_err(Failure::unavailable)?;
        } else {
            self.registry().list(offer, None, 1).await?;
        }
        let Sieve { kept, skipped, total, .. } = &mut *sieve.lock();
        let final_row = kept.keys().next_back().filter(|_| *skipped + kept.len() < *total);
        let next = final_row.map(|(_, name, id)| Search {
            after: name.clone(),
            after_issuer: Some(id.issuer),
            after_serial: Some(id.serial),
            ..search.clone()
        });
        Ok(Found {
            records: std::mem::take(kept).into_values().collect(),
            skipped: *skipped,
            total: *total,
            next,
        })
    }

    /// Up to `limit` events, newest first. Also returns where the next page starts.
    pub(in crate::console) async fn events(
        &self,
        search: &EventSearch,
        limit: usize,
    ) -> Result<(Vec<AuditEvent>, Option<u64>), Failure> {
        self.ensure_admin()?;
        let _turn = self.turn_to_scan().await?;
        let words = Words::new(&search.q);
        let is_wanted = |event: &AuditEvent| {
            words.are_in(|| event_text(event))
                && search.agent.as_ref().is_none_or(|agent| concerns(event, agent))
        };
        let is_narrow = !words.is_empty() || search.agent.is_some();
        let step = if is_narrow { EVENTS_PER_READ } else { limit };
        let mut next = self.registry().audit_head().number.min(search.from.unwrap_or(u64::MAX));
        let floor = next.saturating_sub(EVENTS_PER_SEARCH);
        let mut found = Vec::new();
        while next > floor && found.len() < limit {
            let (newest, after) = (next, next.saturating_sub(step as u64));
            let events = self.registry().events(after, step).await?;
            let matching = events.into_iter().rev().filter(|event| event.number <= newest);
            let room = limit - found.len();
            found.extend(matching.filter(is_wanted).take(room));
            let last = found.last().filter(|_| found.len() == limit);
            next = last.map_or(after, |event| event.number.saturating_sub(1));
        }
        Ok((found, (next > 0).then_some(next)))
    }

    pub(super) async fn turn_to_scan(&self) -> Result<OwnedSemaphorePermit, Failure> {
        Arc::clone(&self.console.scans).acquire_owned().await.map_err(Failure::unavailable)
    }
}

impl Search {
    /// The first page of a search.
    pub(in crate::console) fn new(q: &str, state: StateFilter) -> Self {
        Self { q: q.to_owned(), state, ..Self::default() }
    }
}

impl StateFilter {
    pub(in crate::console) const ALL: [Self; 5] =
        [Self::Live, Self::Suspended, Self::Expired, Self::Revoked, Self::All];

    pub(in crate::console) fn name(self) -> &'static str {
        match self {
            Self::Live => "live",
            Self::Suspended => "suspended",
            Self::Expired => "expired",
            Self::Revoked => "revoked",
            Self::All => "all",
        }
    }
}

impl Sieve {
    fn offer(&mut self, record: &Record) {
        let terms = record.terms.as_deref();
        let is_token = terms.is_some_and(|terms| terms.kind == Kind::EnrollmentToken);
        let phase = record.state.phase();
        let is_in_state = match self.state {
            StateFilter::Live => phase.is_live(),
            StateFilter::Suspended => phase == Phase::Suspended,
            StateFilter::Expired => phase == Phase::Expired,
            StateFilter::Revoked => phase == Phase::Revoked,
            StateFilter::All => true,
        };
        if is_token != (self.list == List::Tokens)
            || !is_in_state
            || !self.rights.cover(record)
            || !self.words.are_in(|| record_text(record))
        {
            return;
        }
        self.total += 1;
        let place = place(terms.map(|terms| terms.agent.clone()), record.id);
        if self.after.as_ref().is_some_and(|after| place <= *after) {
            self.skipped += 1;
        } else if self.kept.len() < PAGE || self.kept.keys().next_back() > Some(&place) {
            self.kept.insert(place, record.clone());
            if self.kept.len() > PAGE {
                self.kept.pop_last();
            }
        }
    }
}

impl Words {
    pub(super) fn new(query: &str) -> Self {
        // A serial is also found as OpenSSL prints it.
        let normal = |word: &str| match word.parse::<Serial>() {
            Ok(serial) if word.len() >= 32 => serial.to_string(),
            _ => word.to_lowercase(),
        };
        Self(query.split_whitespace().take(MAX_WORDS).map(normal).collect())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn are_in(&self, fields: impl FnOnce() -> Vec<String>) -> bool {
        self.0.is_empty() || {
            let text = fields().join(" ").to_lowercase();
            self.0.iter().all(|word| text.contains(word))
        }
    }
}

fn place(name: Option<AgentName>, id: CredentialId) -> Place {
    (name.is_none(), name, id)
}

pub(super) fn record_text(record: &Record) -> Vec<String> {
    let mut fields = vec![record.id.serial.to_string()];
    if let Some(terms) = &record.terms {
        fields.extend([terms.agent.to_string(), terms.sponsor.to_string()]);
        fields.extend(terms.scopes.iter().map(ToString::to_string));
        fields.extend(terms.roles().iter().map(ToString::to_string));
        fields.extend(terms.key.map(|key| key.to_string()));
        fields.extend(terms.allowance.as_ref().map(|allowance| allowance.token.serial.to_string()));
    }
    fields
}

/// A ban or a suspension between two credentials names the agent only in its detail.
fn concerns(event: &AuditEvent, agent: &AgentName) -> bool {
    let name = agent.folded();
    let mut mentioned = event.credentials.iter().filter_map(|mention| mention.agent.as_ref());
    let detail = event.detail.as_deref().unwrap_or_default().to_lowercase();
    let named = format!("agent {name}");
    mentioned.any(|other| other.folded() == name)
        || detail == named
        || detail.ends_with(&format!(", for {named}"))
}

fn event_text(event: &AuditEvent) -> Vec<String> {
    let mut fields = vec![event.action.clone(), event.caller.as_str().to_owned()];
    fields
        .extend(event.reason.as_deref().map(str::to_owned).into_iter().chain(event.detail.clone()));
    for mention in &event.credentials {
        fields.push(mention.serial.to_string());
        fields.extend(mention.agent.as_ref().map(ToString::to_string));
        fields.extend(mention.sponsor.as_ref().map(ToString::to_string));
    }
    fields
}
