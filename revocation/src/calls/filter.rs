//! Which calls a query wants, and the scan that finds them in a segment.

use std::collections::HashSet;
use std::io;
use std::ops::RangeInclusive;

use drawbridge_certs::{AgentName, Serial, Sponsor, Timestamp};

use super::CallStore;
use super::line::{Call, Outcome, Series};
use super::segment::{Record, Records, Row, Segment};
use crate::CredentialId;

/// Every field that is set must match. Agents and sponsors match in any case.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    pub agent: Option<AgentName>,
    pub sponsor: Option<Sponsor>,
    /// The enrollment token that the caller came from.
    pub token: Option<Serial>,
    /// The credentials to which a viewer is confined.
    pub credentials: Option<HashSet<CredentialId>>,
    pub tool: Option<String>,
    pub route: Option<String>,
    pub outcome: Option<Outcome>,
    /// Both apply to the end of a call.
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
    /// Leaves out anonymous requests, and those that matched no route.
    pub routed_agents_only: bool,
}

/// One query's way through the segments.
pub(super) struct Scan<'a> {
    store: &'a CallStore,
    filter: &'a Filter,
    times: RangeInclusive<u64>,
    /// How the caller of the wanted agent starts, if it can be compared byte by byte.
    agent_field: Option<String>,
    contents: Vec<u8>,
}

/// A call that matched.
#[derive(Clone, Copy)]
pub(super) struct Match<'a> {
    pub(super) row: Row<'a>,
    pub(super) caller: &'a [u8],
    pub(super) action: &'a [u8],
    /// Where its record ends in the segment.
    pub(super) offset: u64,
}

impl<'a> Scan<'a> {
    pub(super) fn new(store: &'a CallStore, filter: &'a Filter) -> Self {
        let since = filter.since.unwrap_or_default().max(store.horizon());
        let agent = filter.agent.as_ref().filter(|agent| agent.as_str().is_ascii());
        Self {
            store,
            filter,
            times: since.millis()..=filter.until.unwrap_or(Timestamp::NEVER).millis(),
            agent_field: agent.map(|agent| format!(r#""agent":{}"#, serde_json::json!(agent))),
            contents: Vec::new(),
        }
    }

    /// The segments that may hold a match.
    pub(super) fn segments(&self) -> Vec<Segment> {
        let skips_anonymous = self.filter.names_a_caller() || self.filter.routed_agents_only;
        let may_match = |segment: &&Segment| {
            segment.newest >= *self.times.start()
                && segment.oldest <= *self.times.end()
                && !(skips_anonymous && segment.series == Series::Anonymous)
        };
        self.store.0.segments.lock().values().filter(may_match).copied().collect()
    }

    /// Shows `visit` the matches in the order in which they were stored.
    pub(super) fn each_match<'s>(
        &'s mut self,
        segment: &Segment,
        mut visit: impl FnMut(Match<'s>),
    ) -> io::Result<()> {
        use io::ErrorKind::{NotFound, PermissionDenied, UnexpectedEof};
        match segment.read_into(&self.store.0.directory, &mut self.contents) {
            Err(error) if matches!(error.kind(), NotFound | PermissionDenied | UnexpectedEof) => {
                self.store.report_damage(segment.number);
                return Ok(());
            }
            read => read?,
        }
        let this = &*self;
        let (mut callers, mut actions) = (Vec::new(), Vec::new());
        let mut records = Records::of(&this.contents);
        for (record, offset) in &mut records {
            match record {
                Record::Caller(fields) => callers.push(this.wants_caller(fields).then_some(fields)),
                Record::Action(fields) => actions.push(this.wants_action(fields).then_some(fields)),
                Record::Call(row) => {
                    if let Some(&Some(caller)) = callers.get(usize::from(row.caller))
                        && let Some(&Some(action)) = actions.get(usize::from(row.action))
                        && this.times.contains(&row.ended)
                    {
                        visit(Match { row, caller, action, offset: offset as u64 });
                    }
                }
            }
        }
        if !records.is_at_end() {
            this.store.report_damage(segment.number);
        }
        Ok(())
    }

    fn wants_caller(&self, fields: &[u8]) -> bool {
        // With thousands of agents, parsing every caller would take longer than the scan.
        if let Some(wanted) = &self.agent_field {
            let start = fields.get(..wanted.len()).unwrap_or_default();
            if !start.eq_ignore_ascii_case(wanted.as_bytes()) {
                return false;
            }
        }
        !self.filter.names_a_caller()
            || Call::of_fields(fields).is_some_and(|caller| self.filter.matches_caller(&caller))
    }

    fn wants_action(&self, fields: &[u8]) -> bool {
        let Filter { tool, route, outcome, routed_agents_only, .. } = self.filter;
        if tool.is_none() && route.is_none() && outcome.is_none() && !routed_agents_only {
            return true;
        }
        Call::of_fields(fields).is_some_and(|action| {
            let has_tool = |wanted: &String| {
                action.tool.as_ref() == Some(wanted) || action.tools().any(|tool| tool == wanted)
            };
            tool.as_ref().is_none_or(has_tool)
                && route.as_ref().is_none_or(|wanted| action.is_on_route(wanted))
                && outcome.is_none_or(|wanted| wanted == action.outcome)
                && (!routed_agents_only || action.route.is_some())
        })
    }
}

impl CallStore {
    /// A segment that retention has deleted meanwhile is no longer listed, and so is no damage.
    pub(super) fn report_damage(&self, number: u64) {
        if let Some(segment) = self.0.segments.lock().get_mut(&number) {
            segment.is_damaged = true;
        }
    }
}

impl Filter {
    fn names_a_caller(&self) -> bool {
        self.agent.is_some()
            || self.sponsor.is_some()
            || self.token.is_some()
            || self.credentials.is_some()
    }

    fn matches_caller(&self, caller: &Call) -> bool {
        let is_named = |wanted: &str, found: &Option<String>| {
            found.as_ref().is_some_and(|found| found.to_lowercase() == wanted.to_lowercase())
        };
        let serial = |text: &Option<String>| text.as_ref()?.parse::<Serial>().ok();
        self.agent.as_ref().is_none_or(|agent| is_named(agent.as_str(), &caller.agent))
            && self.sponsor.as_ref().is_none_or(|who| is_named(who.as_str(), &caller.sponsor))
            && self.token.is_none_or(|token| serial(&caller.token) == Some(token))
            && self.credentials.as_ref().is_none_or(|allowed| {
                let issuer = caller.issuer.as_ref().and_then(|issuer| issuer.parse().ok());
                let id = issuer.zip(serial(&caller.serial));
                id.is_some_and(|(issuer, serial)| {
                    allowed.contains(&CredentialId { issuer, serial })
                })
            })
    }
}
