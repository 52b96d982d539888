//! Calls: totals, a list that follows them as they end, and CSV.

use std::io;
use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use drawbridge_certs::Timestamp;
use drawbridge_revocation::calls::{
    CSV_HEADING, Call, Coverage, Cursor, Filter, MAX_PAGE, Order, Outcome, csv_row,
};
use futures_util::{StreamExt as _, stream};
use http::header;
use maud::{Markup, html};
use serde::{Deserialize, Serialize};

use super::chart;
use super::layout::{Section, page};
use super::parts::{
    agent_link, ago, badge, clipped, empty, field, grouped, heading, hidden, link, text, tile, utc,
};
use crate::console::failure::Failure;
use crate::console::form::{Fields, optional};
use crate::console::viewer::Viewer;

const PAGE: usize = 50;
/// Without it, Excel reads a file in the local code page.
const BYTE_ORDER_MARK: char = '\u{feff}';
const OUTCOMES: [Outcome; 3] = [Outcome::Allowed, Outcome::Denied, Outcome::Failed];

/// An empty field matches every call.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct CallSearch {
    #[serde(skip_serializing_if = "String::is_empty")]
    pub(super) agent: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub(super) sponsor: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub(super) tool: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub(super) route: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub(super) outcome: String,
    pub(super) token: Option<drawbridge_certs::Serial>,
    pub(super) period: Period,
    /// A bar of the timeline sets these two, and they replace the period.
    pub(super) since: Option<Timestamp>,
    pub(super) until: Option<Timestamp>,
    /// The last call of the page before.
    pub(super) after: Option<Cursor>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Period {
    Hour,
    #[default]
    Day,
    Week,
    Month,
    Year,
}

/// Whether a table names each call's agent and sponsor.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Callers {
    Shown,
    Hidden,
}

pub(super) async fn show(
    viewer: Viewer,
    Fields(search): Fields<CallSearch>,
) -> Result<Response, Failure> {
    let Some(visible) = viewer.calls(search.filter()?).await? else {
        let content = html! { (heading("Calls", "", &html! {})) (not_kept()) };
        return Ok(page(&viewer, Section::Calls, "Calls", content).await);
    };
    let totals = visible.totals(chart::PERIODS).await?;
    let (calls, older) = visible.page(Order::Newest, search.after, PAGE).await?;
    let at = |after| CallSearch { after, ..search.clone() };
    let in_period =
        |period| link("calls", &CallSearch { period, since: None, until: None, ..at(None) });
    let lead = match (search.since, search.until) {
        (Some(since), Some(until)) => format!("From {} to {}.", utc(since), utc(until)),
        _ => format!("In the last {}. New calls appear as they end.", search.period.name()),
    };
    let content = html! {
        (heading("Calls", &lead, &html! {
            (period_tabs(search.period, in_period))
            a.button href=(link("calls.csv", &at(None))) { "Export CSV" }
        }))
        (filters(&search))
        div #results.stack data-live {
            (caveats(&visible.coverage()))
            div.tiles {
                (tile("Calls", &grouped(totals.all.total()), "that match"))
                (tile("Allowed", &grouped(totals.all.allowed), "and answered"))
                (tile("Denied", &grouped(totals.all.denied), "by the gateway"))
                (tile("Failed", &grouped(totals.all.failed), "with a status from 500"))
            }
            @if calls.is_empty() {
                div.card { (empty("No calls match", &html! { p { "Try a longer period, or " a href="calls" { "clear the filters" } "." } })) }
            } @else {
                div.thirds {
                    (chart::timeline(&totals, visible.filter(), &search))
                    (chart::by_agent(&totals, &search))
                    (chart::by_tool(&totals, &search))
                }
                div #tail.card.flush { (table(&calls, Callers::Shown)) }
            }
            nav.pager aria-label="Pages" {
                @if search.after.is_some() { a.button href=(link("calls", &at(None))) { "Newest" } }
                @if older.is_some() { a.button href=(link("calls", &at(older))) rel="next" { "Older" } }
            }
        }
    };
    Ok(page(&viewer, Section::Calls, "Calls", content).await)
}

/// A page at a time, so that an export of any length takes little memory.
pub(super) async fn export(
    viewer: Viewer,
    Fields(search): Fields<CallSearch>,
) -> Result<Response, Failure> {
    let visible = viewer.calls(search.filter()?).await?;
    let visible = visible.ok_or_else(|| Failure::not_found("no calls are kept"))?;
    // The file may travel without the page, so its name says which node it covers.
    let node = visible.coverage().node.map(|node| format!("-{node}")).unwrap_or_default();
    let node = node.replace(|c: char| !c.is_ascii_alphanumeric(), "-");
    let rows = stream::try_unfold(Some((visible, None)), async |next| {
        let Some((visible, after)) = next else { return io::Result::Ok(None) };
        let page = visible.page(Order::Oldest, after, MAX_PAGE).await;
        let (calls, next) = page.map_err(|failure| io::Error::other(failure.message))?;
        let rows: String = calls.iter().map(csv_row).collect();
        Ok(Some((rows, next.map(|next| (visible, Some(next))))))
    });
    let first = stream::iter([Ok(format!("{BYTE_ORDER_MARK}{CSV_HEADING}"))]);
    let headers = [
        (header::CONTENT_TYPE, "text/csv; charset=utf-8".to_owned()),
        (header::CONTENT_DISPOSITION, format!("attachment; filename=\"calls{node}.csv\"")),
    ];
    Ok((headers, Body::from_stream(first.chain(rows))).into_response())
}

pub(super) fn table(calls: &[Call], callers: Callers) -> Markup {
    let has_callers = callers == Callers::Shown;
    html! {
        table.compact.calls {
            thead { tr {
                @if has_callers { th { "Agent" } th.extra { "Sponsor" } }
                th { "Call" } th.minor { "Route" } th { "Outcome" } th.number.extra { "Status" } th.number.minor { "Took" } th.number.minor[has_callers] { "When" }
            } }
            tbody { @for call in calls { tr {
                @if has_callers {
                    td.lead.clip { @match &call.agent {
                        Some(agent) => a href=(agent_link(agent)) title=(agent) data-row { (text(agent)) },
                        None => span.muted title=(call.address) { "anonymous" },
                    } }
                    td.extra.clip { @if let Some(sponsor) = &call.sponsor { (clipped(sponsor)) } }
                }
                td.clip data-label="Call" { @match call.tool.as_ref().or(call.mcp_method.as_ref()) {
                    Some(name) => (clipped(name)),
                    None => (clipped(format_args!("{} {}", call.method, call.path))),
                } }
                td.minor.clip { @if let Some(route) = &call.route { (clipped(route)) } }
                td.outcome { (badge("phase", call.outcome.name())) @if let Some(reason) = &call.reason { " " span.muted.minor { (text(reason)) } } }
                td.number.extra title={ "Request " (call.request_id) } { (call.status) }
                td.number.minor { (format!("{:.1}", call.duration_ms)) " ms" }
                td.number.minor[has_callers] { (ago(call.time)) }
            } } }
        }
    }
}

pub(super) fn period_tabs(chosen: Period, link: impl Fn(Period) -> String) -> Markup {
    html! {
        nav.tabs.filters aria-label="Period" {
            @for period in [Period::Hour, Period::Day, Period::Week, Period::Month, Period::Year] {
                a href=(link(period)) aria-current=[(period == chosen).then_some("true")] { (period.name()) }
            }
        }
    }
}

pub(super) fn caveats(coverage: &Coverage) -> Markup {
    html! { @for caveat in coverage.caveats() { div.notice.warning { p { (text(caveat)) "." } } } }
}

pub(super) fn not_kept() -> Markup {
    let advice =
        html! { p { "To keep them, set " code { "calls.enabled = true" } " and restart." } };
    html! { div.card { (empty("No calls are kept", &advice)) } }
}

fn filters(search: &CallSearch) -> Markup {
    html! {
        form.filter role="search" {
            (field("Agent", "agent", &search.agent, "any"))
            (field("Sponsor", "sponsor", &search.sponsor, "any"))
            (field("Tool", "tool", &search.tool, "any"))
            (field("Route", "route", &search.route, "any"))
            label { span { "Outcome" } select name="outcome" {
                option value="" { "any" }
                @for outcome in OUTCOMES { option selected[search.outcome == outcome.name()] { (outcome.name()) } }
            } }
            (hidden("period", search.period.name()))
            @if let Some(since) = search.since { (hidden("since", since)) }
            @if let Some(until) = search.until { (hidden("until", until)) }
            @if let Some(token) = search.token { (hidden("token", token)) }
            button { "Filter" }
        }
        @if let Some(token) = search.token {
            p.caveat { "Only the agents of the token " code { (token) } ". " a href="calls" { "Show everyone’s" } }
        }
    }
}

impl CallSearch {
    pub(super) fn filter(&self) -> Result<Filter, Failure> {
        let until = self.until.unwrap_or_else(Timestamp::now);
        let outcome = OUTCOMES.into_iter().find(|outcome| outcome.name() == self.outcome);
        if outcome.is_none() && !self.outcome.is_empty() {
            return Err(Failure::invalid("an outcome is allowed, denied or failed"));
        }
        Ok(Filter {
            agent: optional("Agent", &self.agent)?,
            sponsor: optional("Sponsor", &self.sponsor)?,
            tool: optional("Tool", &self.tool)?,
            route: optional("Route", &self.route)?,
            token: self.token,
            outcome,
            since: Some(self.since.unwrap_or(until - self.period.length())),
            until: Some(until),
            ..Filter::default()
        })
    }
}

impl Period {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Hour => "hour",
            Self::Day => "day",
            Self::Week => "week",
            Self::Month => "month",
            Self::Year => "year",
        }
    }

    fn length(self) -> Duration {
        Duration::from_hours(match self {
            Self::Hour => 1,
            Self::Day => 24,
            Self::Week => 7 * 24,
            Self::Month => 30 * 24,
            Self::Year => 365 * 24,
        })
    }
}
