//! Agents as operators think of them: one for each name, whatever credentials come and go.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use drawbridge_certs::{AgentName, Sponsor, Timestamp};
use drawbridge_revocation::{Holds, Kind, Phase, Record, Standing, Subject, Terms};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::search::{StateFilter, Words, record_text};
use super::sorting::{Listed, Order, paged};
use super::{Failure, Viewer};

/// One search holds this many agents or people in memory. It says so if there are more.
pub(super) const MAX_LISTED: usize = 50_000;
/// An agent's page lists its newest credentials.
const CREDENTIALS_SHOWN: usize = 8;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(in crate::console) struct AgentSearch {
    pub(in crate::console) q: String,
    pub(in crate::console) state: StateFilter,
    /// Matched whole, which the words of `q` are not.
    pub(in crate::console) sponsor: Option<Sponsor>,
    pub(in crate::console) sort: AgentColumn,
    pub(in crate::console) order: Order,
    pub(in crate::console) page: usize,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(in crate::console) enum AgentColumn {
    #[default]
    Name,
    State,
    Sponsor,
    Connections,
    LastSeen,
    TimeLeft,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::console) enum AgentState {
    Active,
    /// Its certificate has expired, and it can still renew that by itself.
    Offline,
    Suspended,
    Expired,
    Revoked,
}

pub(in crate::console) struct AgentRow {
    /// Its newest admitted credential, else its newest live one, else its newest.
    pub(in crate::console) record: Record,
    pub(in crate::console) terms: Arc<Terms>,
    pub(in crate::console) state: AgentState,
    pub(in crate::console) connections: usize,
    pub(in crate::console) last_seen: Option<Timestamp>,
}

pub(in crate::console) struct AgentDetails {
    pub(in crate::console) row: AgentRow,
    /// The newest, and how many there are.
    pub(in crate::console) credentials: Vec<Record>,
    pub(in crate::console) total: usize,
}

impl Viewer {
    pub(in crate::console) async fn agents(
        &self,
        search: &AgentSearch,
    ) -> Result<Listed<AgentRow>, Failure> {
        let needs_disk = !matches!(search.state, StateFilter::Live | StateFilter::Suspended);
        // An old serial finds its agent, whose row must still show the credential that it has now.
        let words = Words::new(&search.q);
        let names = if words.is_empty() {
            None
        } else {
            let named =
                self.fold_records(needs_disk, HashSet::new(), move |names, record, terms| {
                    if names.len() <= MAX_LISTED && words.are_in(|| record_text(record)) {
                        names.insert(terms.agent.folded());
                    }
                });
            Some(named.await?)
        };
        let sponsor = search.sponsor.clone().map(Subject::Sponsor);
        let found = self.fold_records(needs_disk, HashMap::new(), move |rows, record, terms| {
            let name = terms.agent.folded();
            if is_an_agents(terms)
                && names.as_ref().is_none_or(|names| names.contains(&name))
                && sponsor.as_ref().is_none_or(|sponsor| sponsor.holds(terms))
            {
                gather(rows, name, record, terms);
            }
        });
        let found = found.await?;
        let is_cut = found.len() > MAX_LISTED;
        let mut rows = self.complete(found.into_values()).await;
        rows.retain(|row| search.state.includes(row.state));
        rows.sort_by_cached_key(|row| row.terms.agent.folded());
        let (order, folded) = (search.order, |sponsor: &Sponsor| sponsor.as_str().to_lowercase());
        match search.sort {
            AgentColumn::Name => order.sort(&mut rows, |row| row.terms.agent.folded()),
            AgentColumn::State => order.sort(&mut rows, |row| row.state),
            AgentColumn::Sponsor => order.sort(&mut rows, |row| folded(&row.terms.sponsor)),
            AgentColumn::Connections => order.sort(&mut rows, |row| row.connections),
            AgentColumn::LastSeen => order.sort(&mut rows, |row| row.last_seen),
            AgentColumn::TimeLeft => order.sort(&mut rows, |row| row.record.deadline()),
        }
        Ok(paged(rows, search.page, is_cut))
    }

    /// Someone else's reads as unknown.
    pub(in crate::console) async fn agent(
        &self,
        name: &AgentName,
    ) -> Result<AgentDetails, Failure> {
        let subject = Subject::Agent(name.clone());
        let start = (HashMap::new(), Vec::new(), 0);
        let found = self.fold_records(false, start, move |(rows, newest, total), record, terms| {
            if subject.holds(terms) {
                if is_an_agents(terms) {
                    gather(rows, (), record, terms);
                }
                *total += 1;
                newest.push((terms.issued_at, record.clone()));
                newest.sort_by_key(|(issued_at, _)| std::cmp::Reverse(*issued_at));
                newest.truncate(CREDENTIALS_SHOWN);
            }
        });
        let (rows, newest, total) = found.await?;
        let row = self.complete(rows.into_values()).await.pop();
        let row =
            row.ok_or_else(|| Failure::not_found(format_args!("no agent is called {name}")))?;
        let credentials = newest.into_iter().map(|(_, record)| record).collect();
        Ok(AgentDetails { row, credentials, total })
    }

    /// Shows `visit` each credential that this viewer may see: the live ones from memory, and the
    /// dead ones from the disk. Unless it `needs_disk`, a failed disk leaves out the dead, so that
    /// a live agent can still be found and revoked.
    pub(super) async fn fold_records<T: Default + Send + 'static>(
        &self,
        needs_disk: bool,
        start: T,
        visit: impl Fn(&mut T, &Record, &Arc<Terms>) + Send + Sync + 'static,
    ) -> Result<T, Failure> {
        let (turn, rights) = (self.turn_to_scan().await?, self.rights.clone());
        let result = Arc::new(Mutex::new(start));
        let shared = Arc::clone(&result);
        let offer = Arc::new(move |record: &Record| {
            // Held here, since a scan goes on when its request is dropped.
            let _ = &turn;
            if let (Some(terms), true) = (&record.terms, rights.cover(record)) {
                visit(&mut shared.lock(), record, terms);
            }
        });
        // The registry collects what a filter accepts, so these accept nothing.
        let (registry, offer_live) = (self.registry().clone(), Arc::clone(&offer));
        let live = tokio::task::spawn_blocking(move || {
            registry
                .index()
                .live_where(|_| true)
                .iter()
                .for_each(|live| offer_live(&live.record()));
        });
        live.await.map_err(Failure::unavailable)?;
        let registry = self.registry().clone();
        let offer_dead = move |record: &Record| {
            if !matches!(registry.index().standing(record.id), Standing::Live(_)) {
                offer(record);
            }
            false
        };
        if let (Err(fault), true) = (self.registry().list(offer_dead, None, 1).await, needs_disk) {
            return Err(fault.into());
        }
        Ok(std::mem::take(&mut *result.lock()))
    }

    /// Adds what the records do not say: state, connections and last seen.
    pub(super) async fn complete(&self, found: impl Iterator<Item = Gathered>) -> Vec<AgentRow> {
        let (holds, now) = (self.registry().holds().await.unwrap_or_default(), Timestamp::now());
        let (index, calls) = (self.registry().index(), self.console.calls.get());
        let row = |Gathered { record, terms, live }| {
            // The index is ahead of a disk that has failed.
            let phase = match index.standing(record.id) {
                Standing::Dead(phase) => phase,
                Standing::Live(_) | Standing::Unknown => record.state.phase(),
            };
            let live = live.into_iter().filter_map(|id| index.live(id));
            AgentRow {
                state: AgentState::of(phase, &record, &terms, &holds, now),
                connections: live.map(|live| live.attachments()).sum(),
                last_seen: calls.and_then(|calls| calls.last_seen(&terms.agent, &terms.sponsor)),
                record,
                terms,
            }
        };
        found.map(row).collect()
    }
}

/// An agent's leading credential so far, and all its live ones.
pub(super) struct Gathered {
    record: Record,
    terms: Arc<Terms>,
    live: Vec<drawbridge_revocation::CredentialId>,
}

pub(super) fn gather<K: Eq + std::hash::Hash>(
    rows: &mut HashMap<K, Gathered>,
    key: K,
    record: &Record,
    terms: &Arc<Terms>,
) {
    if rows.len() > MAX_LISTED && !rows.contains_key(&key) {
        return;
    }
    let rank = |record: &Record, terms: &Terms| {
        let phase = record.state.phase();
        (phase.is_admitted(), phase.is_live(), terms.issued_at, terms.renews.is_some())
    };
    let first = || Gathered { record: record.clone(), terms: Arc::clone(terms), live: Vec::new() };
    let row = rows.entry(key).or_insert_with(first);
    if rank(record, terms) > rank(&row.record, &row.terms) {
        (row.record, row.terms) = (record.clone(), Arc::clone(terms));
    }
    if record.state.phase().is_live() {
        row.live.push(record.id);
    }
}

/// A token is no agent, and a work certificate gives no access.
pub(super) fn is_an_agents(terms: &Terms) -> bool {
    !matches!(terms.kind, Kind::EnrollmentToken | Kind::Work)
}

impl AgentState {
    fn of(phase: Phase, record: &Record, terms: &Terms, holds: &Holds, now: Timestamp) -> Self {
        match phase {
            Phase::Active | Phase::Superseded => Self::Active,
            Phase::Suspended => Self::Suspended,
            Phase::Revoked => Self::Revoked,
            Phase::Expired if holds.cover(record.id, terms) => Self::Suspended,
            Phase::Expired if now < terms.renewable_until() => Self::Offline,
            Phase::Expired => Self::Expired,
        }
    }

    pub(in crate::console) fn name(self) -> &'static str {
        match self {
            Self::Active => "active",
            Self::Offline => "offline",
            Self::Suspended => "suspended",
            Self::Expired => "expired",
            Self::Revoked => "revoked",
        }
    }
}

impl StateFilter {
    pub(super) fn includes(self, state: AgentState) -> bool {
        match self {
            Self::Live => state <= AgentState::Suspended,
            Self::Suspended => state == AgentState::Suspended,
            Self::Expired => state == AgentState::Expired,
            Self::Revoked => state == AgentState::Revoked,
            Self::All => true,
        }
    }
}
