//! One row for each agent, however many credentials it has had.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use drawbridge_certs::AgentName;

use super::{CommitError, Filter, Registry};
use crate::record::{Kind, Record};
use crate::state::Phase;
use crate::store::StoreError;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct AgentOverview {
    /// As [`Agent::phase`](crate::Agent::phase).
    pub phase: Phase,
    /// The credential that speaks for the agent: an admitted one if there is one, and the newest.
    pub record: Record,
    pub connections: usize,
}

impl Registry {
    /// Up to `limit` agents that follow `after`, by name. The filter's state is the agent's.
    pub async fn agents(
        &self,
        filter: &Filter,
        after: Option<&AgentName>,
        limit: usize,
    ) -> Result<Vec<AgentOverview>, CommitError<StoreError>> {
        let (mut after, mut found) = (after.map(AgentName::folded), Vec::new());
        loop {
            let page = self.page_of_agents(Filter { state: None, ..filter.clone() }, after, limit);
            let page = page.await.map_err(CommitError::Refused)?;
            let is_last = page.len() < limit.max(1);
            after = page.keys().next_back().cloned();
            let judged = self.inspect(move |draft| {
                let mut agents: Vec<_> = page.into_values().collect();
                for agent in &mut agents {
                    let Record { id, terms, .. } = &agent.record;
                    agent.phase = match (draft.phase(*id).unwrap_or(Phase::Expired), terms) {
                        (Phase::Superseded, _) => Phase::Active,
                        (Phase::Expired, Some(terms)) if draft.is_suspended(*id, terms)? => {
                            Phase::Suspended
                        }
                        (phase, _) => phase,
                    };
                }
                Ok(agents)
            });
            let is_wanted = |agent: &AgentOverview| filter.state.is_none_or(|it| it == agent.phase);
            found.extend(judged.await?.into_iter().filter(is_wanted));
            if is_last || found.len() >= limit {
                found.truncate(limit);
                return Ok(found);
            }
        }
    }

    /// One scan, which holds no more than `limit` agents at a time.
    async fn page_of_agents(
        &self,
        filter: Filter,
        after: Option<String>,
        limit: usize,
    ) -> Result<BTreeMap<String, AgentOverview>, StoreError> {
        let registry = self.clone();
        self.read(move |reader| {
            let mut page = BTreeMap::<String, AgentOverview>::new();
            let rank = |record: &Record| {
                let phase = record.state.phase();
                (phase.is_admitted(), phase.is_live(), record.recency())
            };
            reader.each_record(None, |record| {
                let name = match record.terms.as_deref() {
                    Some(terms) if !matches!(terms.kind, Kind::EnrollmentToken | Kind::Work) => {
                        terms.agent.folded()
                    }
                    _ => return ControlFlow::Continue(()),
                };
                if Some(&name) > after.as_ref() && filter.matches(&record) {
                    let open = registry.index().live(record.id).map_or(0, |it| it.attachments());
                    let new = || AgentOverview {
                        phase: record.state.phase(),
                        record: record.clone(),
                        connections: 0,
                    };
                    let agent = page.entry(name).or_insert_with(new);
                    agent.connections += open;
                    if rank(&record) > rank(&agent.record) {
                        agent.record = record;
                    }
                    if page.len() > limit {
                        page.pop_last();
                    }
                }
                ControlFlow::Continue(())
            })?;
            Ok(page)
        })
        .await
    }
}
