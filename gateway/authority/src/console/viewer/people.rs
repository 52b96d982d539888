//! Sponsors, with what each of them answers for.

use std::collections::{BTreeMap, HashMap};

use drawbridge_certs::{Sponsor, Timestamp};
use drawbridge_revocation::{Kind, Subject};
use serde::{Deserialize, Serialize};

use super::agents::{MAX_LISTED, gather, is_an_agents};
use super::search::{StateFilter, Words};
use super::sorting::{Listed, Order, paged};
use super::{Failure, Viewer};

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(in crate::console) struct PeopleSearch {
    pub(in crate::console) q: String,
    pub(in crate::console) sort: PersonColumn,
    pub(in crate::console) order: Order,
    pub(in crate::console) page: usize,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(in crate::console) enum PersonColumn {
    #[default]
    Name,
    Agents,
    Tokens,
    LastSeen,
}

pub(in crate::console) struct PersonRow {
    pub(in crate::console) name: Sponsor,
    /// Those that are active, offline or suspended.
    pub(in crate::console) agents: usize,
    /// Live tokens, invitations among them.
    pub(in crate::console) tokens: usize,
    pub(in crate::console) last_seen: Option<Timestamp>,
    pub(in crate::console) is_offboarded: bool,
}

/// By name in lower case.
#[derive(Default)]
struct People(BTreeMap<String, PersonRow>);

impl Viewer {
    pub(in crate::console) async fn people(
        &self,
        search: &PeopleSearch,
    ) -> Result<Listed<PersonRow>, Failure> {
        self.ensure_admin()?;
        let words = Words::new(&search.q);
        let is_wanted = move |name: &Sponsor| words.are_in(|| vec![name.to_string()]);
        let (start, wants) = ((HashMap::new(), People::default()), is_wanted.clone());
        let found = self.fold_records(false, start, move |(agents, people), record, terms| {
            if !wants(&terms.sponsor) {
                return;
            }
            if is_an_agents(terms) {
                gather(agents, (folded(&terms.sponsor), terms.agent.folded()), record, terms);
            } else if terms.kind == Kind::EnrollmentToken && people.0.len() <= MAX_LISTED {
                people.row(&terms.sponsor).tokens += usize::from(record.state.phase().is_live());
            }
        });
        let (agents, mut people) = found.await?;
        let is_cut = agents.len().max(people.0.len()) > MAX_LISTED;
        for agent in self.complete(agents.into_values()).await {
            let row = people.row(&agent.terms.sponsor);
            row.agents += usize::from(StateFilter::Live.includes(agent.state));
            row.last_seen = row.last_seen.max(agent.last_seen);
        }
        // Offboarding must stay within reach while the store cannot be read.
        for ban in self.bans().await.unwrap_or_default().into_values() {
            if let Subject::Sponsor(name) = &ban.subject
                && is_wanted(name)
            {
                people.row(name).is_offboarded = true;
            }
        }
        let (mut rows, order): (Vec<_>, _) = (people.0.into_values().collect(), search.order);
        match search.sort {
            PersonColumn::Name => order.sort(&mut rows, |row| folded(&row.name)),
            PersonColumn::Agents => order.sort(&mut rows, |row| row.agents),
            PersonColumn::Tokens => order.sort(&mut rows, |row| row.tokens),
            PersonColumn::LastSeen => order.sort(&mut rows, |row| row.last_seen),
        }
        Ok(paged(rows, search.page, is_cut))
    }
}

impl People {
    fn row(&mut self, name: &Sponsor) -> &mut PersonRow {
        self.0.entry(folded(name)).or_insert_with(|| PersonRow {
            name: name.clone(),
            agents: 0,
            tokens: 0,
            last_seen: None,
            is_offboarded: false,
        })
    }
}

fn folded(name: &Sponsor) -> String {
    name.as_str().to_lowercase()
}
