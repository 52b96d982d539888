//! Reading calls: a page at a time in the order of their ends, or as they are stored.

use std::collections::BTreeMap;
use std::str::FromStr;
use std::{fmt, io};

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::CallStore;
use super::filter::{Filter, Match, Scan};
use super::line::Layout;
use super::segment::Segment;

/// A page is held in memory, and this many lines are a few megabytes.
pub const MAX_PAGE: usize = 10_000;

/// A record of the access log, byte for byte.
pub type Line = Box<RawValue>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Order {
    #[default]
    Oldest,
    Newest,
}

/// Names a call by its end, its segment and its offset there. Calls are ordered by this.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Cursor([u64; 3]);

pub struct Page {
    pub lines: Vec<Line>,
    /// Set if more calls match.
    pub next: Option<Cursor>,
}

/// How far a follower has read in each segment. The default has read nothing.
#[derive(Default)]
pub struct Position(BTreeMap<u64, u64>);

impl CallStore {
    /// Up to `limit` matching calls that come `after` a cursor in the given order.
    pub fn page(
        &self,
        filter: &Filter,
        order: Order,
        after: Option<Cursor>,
        limit: usize,
    ) -> io::Result<Page> {
        let limit = limit.clamp(1, MAX_PAGE);
        let after = after.map(|cursor| order.rank(cursor));
        let mut scan = Scan::new(self, filter);
        let mut segments = scan.segments();
        segments.retain(|segment| Some(order.ranks_in(segment).1) > after);
        segments.sort_by_key(|segment| order.ranks_in(segment).0);
        // One call more than the page shows that there is another page.
        let mut found: Vec<(Cursor, Line)> = Vec::new();
        for segment in segments {
            if found.get(limit).is_some_and(|(last, _)| *last < order.ranks_in(&segment).0) {
                break;
            }
            let mut matches = Vec::new();
            scan.each_match(&segment, |call| {
                let rank = order.rank(Cursor::of(&segment, &call));
                if Some(rank) > after {
                    matches.push((rank, call));
                }
            })?;
            if matches.len() > limit {
                matches.select_nth_unstable_by_key(limit, |(rank, _)| *rank);
                matches.truncate(limit + 1);
            }
            self.render(&segment, &matches, &mut found);
            found.truncate(limit + 1);
        }
        let next = (found.len() > limit).then(|| order.rank(found[limit - 1].0));
        Ok(Page { lines: found.into_iter().take(limit).map(|(_, line)| line).collect(), next })
    }

    /// The position of a follower who wants only what is stored from now on.
    pub fn end(&self) -> Position {
        let segments = self.0.segments.lock();
        Position(segments.values().map(|segment| (segment.number, segment.length)).collect())
    }

    /// Up to [`MAX_PAGE`] matching calls beyond the position, which then moves past them. A cursor
    /// would not do for this, since each worker hands its calls over at its own pace.
    pub fn follow(&self, filter: &Filter, position: &mut Position) -> io::Result<Vec<Line>> {
        let mut scan = Scan::new(self, filter);
        let segments = scan.segments();
        let stored = self.end().0;
        position.0.retain(|number, _| stored.contains_key(number));
        let mut found = Vec::new();
        for segment in segments {
            let (read, room) =
                (position.0.entry(segment.number).or_default(), MAX_PAGE - found.len());
            if *read >= segment.length || room == 0 {
                continue;
            }
            let mut matches = Vec::new();
            scan.each_match(&segment, |call| {
                if call.offset > *read && matches.len() < room {
                    matches.push((Cursor::of(&segment, &call), call));
                }
            })?;
            *read = matches.get(room - 1).map_or(segment.length, |(_, last)| last.offset);
            self.render(&segment, &matches, &mut found);
        }
        Ok(found.into_iter().map(|(_, line)| line).collect())
    }

    /// Adds the lines of `matches` to `found`, and keeps that sorted.
    fn render(
        &self,
        segment: &Segment,
        matches: &[(Cursor, Match<'_>)],
        found: &mut Vec<(Cursor, Line)>,
    ) {
        let (mut layout, mut text) = (Layout::default(), Vec::new());
        for (rank, call) in matches {
            text.clear();
            layout.write(
                &mut text,
                call.row.measures(),
                |line| line.extend_from_slice(call.caller),
                |line| line.extend_from_slice(call.row.trace),
                |line| line.extend_from_slice(call.action),
            );
            match serde_json::from_slice(&text) {
                Ok(line) => found.push((*rank, line)),
                Err(_) => self.report_damage(segment.number),
            }
        }
        found.sort_by_key(|(rank, _)| *rank);
    }
}

impl Order {
    /// Maps cursors so that this order is ascending. Applied twice, it gives the cursor back.
    fn rank(self, cursor: Cursor) -> Cursor {
        match self {
            Self::Oldest => cursor,
            Self::Newest => Cursor(cursor.0.map(|part| !part)),
        }
    }

    /// The lowest and the highest rank that a call of the segment can have.
    fn ranks_in(self, segment: &Segment) -> (Cursor, Cursor) {
        let first = self.rank(Cursor([segment.oldest, segment.number, 0]));
        let last = self.rank(Cursor([segment.newest, segment.number, segment.length]));
        (first.min(last), first.max(last))
    }
}

impl Cursor {
    fn of(segment: &Segment, call: &Match<'_>) -> Self {
        Self([call.row.ended, segment.number, call.offset])
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [ended, number, offset] = self.0;
        write!(f, "{ended}-{number}-{offset}")
    }
}

impl From<Cursor> for String {
    fn from(cursor: Cursor) -> Self {
        cursor.to_string()
    }
}

impl TryFrom<String> for Cursor {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, &'static str> {
        let parts: Result<Vec<_>, _> = text.splitn(3, '-').map(u64::from_str).collect();
        let parts = parts.ok().and_then(|parts| parts.try_into().ok());
        parts.map(Self).ok_or("that is not a cursor; pass on the `next` of the page before")
    }
}
