//! `calls`: what agents did, as a table, JSON or CSV, in totals, or as it happens.

use std::cmp::Reverse;
use std::str::FromStr;

use drawbridge_certs::text::{printable, quoted};
use drawbridge_certs::{AgentName, Serial, Span, Sponsor, Timestamp};
use drawbridge_revocation::calls::{
    CSV_HEADING, Call, Coverage, Line, MAX_PAGE, Order, Outcome, Tally, csv_row,
};
use http::Method;

use super::Usage;
use super::client::{Admin, each_line};
use super::output::{self, Format, or_dash, say};
use crate::admin::calls::{CallTotals, CallsPage, CallsQuery};

/// A table that was given neither --since nor --limit shows this many.
const SCREENFUL: usize = 50;
/// --limit gathers its calls in memory, to print the oldest first.
const MAX_LIMIT: i64 = 100_000;
/// Of each table of totals. JSON has them all.
const TOTALS_SHOWN: usize = 20;
const HEADING: [&str; 8] =
    ["TIME", "AGENT", "SPONSOR", "ROUTE", "CALL", "STATUS", "OUTCOME", "DURATION"];

#[derive(Debug, clap::Args)]
#[expect(clippy::struct_excessive_bools, reason = "they are flags")]
pub(super) struct CallsArgs {
    /// Only this agent's calls, under any of its certificates
    #[arg(long)]
    agent: Option<AgentName>,
    /// Only calls by this sponsor's agents
    #[arg(long, value_name = "WHO")]
    sponsor: Option<Sponsor>,
    /// Only calls by agents of this enrollment token
    #[arg(long, value_name = "ID")]
    token: Option<Serial>,
    /// Only calls of this tool or prompt
    #[arg(long)]
    tool: Option<String>,
    /// Only calls on the route with this path
    #[arg(long, value_name = "PATH")]
    route: Option<String>,
    /// Only calls that the gateway refused
    #[arg(long, conflicts_with = "failed")]
    denied: bool,
    /// Only calls that ended in a status from 500
    #[arg(long)]
    failed: bool,
    /// Start at this time, or this long ago, like 1h
    #[arg(long, value_name = "WHEN")]
    since: Option<Moment>,
    /// End at this time, or this long ago
    #[arg(long, value_name = "WHEN")]
    until: Option<Moment>,
    /// Only the newest N [default: 50 for a table without --since, else all]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=MAX_LIMIT))]
    limit: Option<u32>,
    /// Print calls as they end; with --json, one object on each line
    #[arg(long, short, conflicts_with_all = ["until", "limit", "totals"])]
    follow: bool,
    /// Count the calls by agent, sponsor, tool and route
    #[arg(long, conflicts_with_all = ["limit", "csv"])]
    totals: bool,
    /// Print CSV for a spreadsheet
    #[arg(long)]
    csv: bool,
}

#[derive(Clone, Copy, Debug)]
struct Moment(Timestamp);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Style {
    Table,
    Json,
    Csv,
}

/// Prints one list of calls that comes in parts.
struct Listing {
    style: Style,
    is_empty: bool,
}

pub(super) async fn run(args: CallsArgs, admin: &Admin) -> anyhow::Result<()> {
    let style = match (admin.format, args.csv) {
        (Format::Json, true) => return Err(Usage("give --csv or --json, not both".into()).into()),
        (Format::Json, false) => Style::Json,
        (Format::Text, true) => Style::Csv,
        (Format::Text, false) => Style::Table,
    };
    let query = args.query();
    if args.totals {
        return totals(&query, admin).await;
    }
    if args.follow {
        return follow(query, style, admin).await;
    }
    let mut listing = Listing { style, is_empty: true };
    let coverage = match args.limit {
        Some(limit) => newest(query, limit.try_into()?, &mut listing, admin).await?.coverage,
        None if style == Style::Table && args.since.is_none() => {
            let last = newest(query, SCREENFUL, &mut listing, admin).await?;
            if last.next.is_some() {
                let advice =
                    format!("these are the newest {SCREENFUL}; --since or --limit shows more");
                output::complain("note", &advice);
            }
            last.coverage
        }
        None => all(query, &mut listing, admin).await?,
    };
    listing.finish();
    state(&coverage);
    Ok(())
}

async fn all(
    mut query: CallsQuery,
    listing: &mut Listing,
    admin: &Admin,
) -> anyhow::Result<Coverage> {
    query.limit = Some(MAX_PAGE);
    loop {
        let page: CallsPage = admin.get("/v1/calls", &query).await?;
        if !listing.print(&page.calls)? || page.next.is_none() {
            return Ok(page.coverage);
        }
        query.after = page.next;
        // On a busy gateway the list would otherwise never end.
        query.until.get_or_insert_with(Timestamp::now);
    }
}

/// Returns the last page that it read, without its calls.
async fn newest(
    mut query: CallsQuery,
    limit: usize,
    listing: &mut Listing,
    admin: &Admin,
) -> anyhow::Result<CallsPage> {
    query.order = Some(Order::Newest);
    let mut lines = Vec::new();
    loop {
        query.limit = Some(MAX_PAGE.min(limit - lines.len()));
        let mut page: CallsPage = admin.get("/v1/calls", &query).await?;
        lines.append(&mut page.calls);
        query.after = page.next;
        if page.next.is_none() || lines.len() >= limit {
            lines.reverse();
            listing.print(&lines)?;
            return Ok(page);
        }
    }
}

async fn follow(query: CallsQuery, style: Style, admin: &Admin) -> anyhow::Result<()> {
    let body = admin.send(Method::GET, "/v1/calls/follow", &query, Vec::new()).await?;
    let any = CallsQuery { limit: Some(1), ..CallsQuery::default() };
    state(&admin.get::<CallsPage>("/v1/calls", &any).await?.coverage);
    match style {
        Style::Table => output::complain("following", "calls appear here as they end"),
        Style::Csv => _ = print_csv(CSV_HEADING),
        Style::Json => {}
    }
    each_line(body, |line| {
        Ok(match style {
            Style::Json => output::print_json(&serde_json::from_slice::<Line>(line)?),
            Style::Csv => print_csv(&csv_row(&serde_json::from_slice(line)?)),
            Style::Table => {
                output::print_line(printable(&row(&serde_json::from_slice(line)?).join("  ")))
            }
        })
    })
    .await
}

async fn totals(query: &CallsQuery, admin: &Admin) -> anyhow::Result<()> {
    let answer: CallTotals = admin.get("/v1/calls/totals", query).await?;
    admin.format.print(&answer, |CallTotals { totals, .. }| {
        let Tally { allowed, denied, failed } = totals.all;
        say!("Calls: {} ({allowed} allowed, {denied} denied, {failed} failed)", totals.all.total());
        for (title, table) in [
            ("AGENT", &totals.agents),
            ("SPONSOR", &totals.sponsors),
            ("TOOL", &totals.tools),
            ("ROUTE", &totals.routes),
        ] {
            let mut rows: Vec<_> = table.iter().collect();
            rows.sort_by_key(|(_, tally)| Reverse(tally.total()));
            let shown = rows.iter().take(TOTALS_SHOWN).map(|(name, tally)| {
                let name = if name.is_empty() { "-" } else { name };
                let counts = [tally.total(), tally.allowed, tally.denied, tally.failed];
                let [calls, allowed, denied, failed] = counts.map(|count| count.to_string());
                [name.to_owned(), calls, allowed, denied, failed]
            });
            say!("");
            output::headed([title, "CALLS", "ALLOWED", "DENIED", "FAILED"], shown);
            if rows.len() > TOTALS_SHOWN {
                say!("and {} more, which --json lists", rows.len() - TOTALS_SHOWN);
            }
        }
    });
    if answer.totals.truncated {
        output::complain("note", "there are too many names to list; narrow the query to see all");
    }
    state(&answer.coverage);
    Ok(())
}

/// On standard error, so that JSON and CSV stay what they are.
fn state(coverage: &Coverage) {
    for caveat in coverage.caveats() {
        output::complain("note", &caveat);
    }
}

/// `rows` end in CRLF, and printing adds the last line feed.
fn print_csv(rows: &str) -> bool {
    rows.strip_suffix('\n').is_none_or(output::print_line)
}

fn row(call: &Call) -> [String; 8] {
    let what = match (&call.tool, &call.mcp_method) {
        (Some(name), _) | (None, Some(name)) => name.clone(),
        (None, None) => format!("{} {}", call.method, call.path),
    };
    let reason = call.reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default();
    [
        Timestamp::from_seconds(call.time.seconds()).to_string(),
        or_dash(call.agent.as_ref()),
        or_dash(call.sponsor.as_ref()),
        or_dash(call.route.as_ref()),
        what,
        call.status.to_string(),
        format!("{}{reason}", call.outcome.name()),
        format!("{:.1} ms", call.duration_ms),
    ]
}

impl CallsArgs {
    fn query(&self) -> CallsQuery {
        CallsQuery {
            agent: self.agent.clone(),
            sponsor: self.sponsor.clone(),
            token: self.token,
            tool: self.tool.clone(),
            route: self.route.clone(),
            outcome: match (self.denied, self.failed) {
                (true, _) => Some(Outcome::Denied),
                (_, true) => Some(Outcome::Failed),
                _ => None,
            },
            since: self.since.map(|moment| moment.0),
            until: self.until.map(|moment| moment.0),
            ..CallsQuery::default()
        }
    }
}

impl Listing {
    /// Returns whether anyone is still reading.
    fn print(&mut self, lines: &[Line]) -> anyhow::Result<bool> {
        if lines.is_empty() {
            return Ok(true);
        }
        let is_first = std::mem::take(&mut self.is_empty);
        let calls = || -> serde_json::Result<Vec<Call>> {
            lines.iter().map(|line| serde_json::from_str(line.get())).collect()
        };
        Ok(match self.style {
            Style::Table => {
                output::headed(HEADING, calls()?.iter().map(row));
                // This parts one page from the next, and shows a reader that has gone.
                output::print_line("")
            }
            Style::Csv => {
                let rows: String = calls()?.iter().map(csv_row).collect();
                (!is_first || print_csv(CSV_HEADING)) && print_csv(&rows)
            }
            Style::Json => {
                let texts: Vec<_> = lines.iter().map(|line| line.get()).collect();
                let opening = if is_first { '[' } else { ',' };
                // The access log has already spelt out whatever could drive a terminal.
                output::print_line(format_args!("{opening}{}", texts.join("\n,")))
            }
        })
    }

    fn finish(self) {
        match (self.style, self.is_empty) {
            (Style::Table, true) => say!("No calls match."),
            (Style::Csv, true) => _ = print_csv(CSV_HEADING),
            (Style::Json, true) => say!("[]"),
            (Style::Json, false) => say!("]"),
            (Style::Table | Style::Csv, false) => {}
        }
    }
}

impl FromStr for Moment {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let ago = text.parse::<Span>().map(|span| Timestamp::now() - span.duration());
        let instant =
            ago.or_else(|_| text.parse()).or_else(|_| format!("{text}T00:00:00Z").parse());
        instant.map(Self).map_err(|_| {
            let text = quoted(text);
            format!(
                "{text} is not a time; write it like 90m, 7d, 2027-01-31 or 2027-01-31T12:00:00Z"
            )
        })
    }
}
