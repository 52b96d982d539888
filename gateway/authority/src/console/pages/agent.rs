//! One agent: its state, its calls over time, its credentials and its history.

use axum::extract::Query;
use axum::response::{Redirect, Response};
use drawbridge_certs::AgentName;
use drawbridge_revocation::calls::Order;
use maud::{Markup, html};
use serde::Deserialize;

use super::calls::{self, CallSearch, Period};
use super::layout::{Section, page};
use super::parts::{
    self, agent_link, ago, badge, chips, counted, form, heading, link, seen, short, text,
    time_left, until,
};
use super::picker::{self, Picked};
use super::{audit, chart, fleet, revoke};
use crate::console::failure::Failure;
use crate::console::form::Fields;
use crate::console::viewer::{AgentDetails, AgentRow, AgentState, EventSearch, Viewer};

const CALLS_SHOWN: usize = 8;
const EVENTS_SHOWN: usize = 10;

#[derive(Deserialize)]
pub(super) struct Named {
    name: AgentName,
    #[serde(default)]
    period: Period,
}

pub(super) async fn show(
    viewer: Viewer,
    Fields(Named { name, period }): Fields<Named>,
) -> Result<Response, Failure> {
    let details = viewer.agent(&name).await?;
    let AgentRow { record, terms, state, .. } = &details.row;
    let name = &terms.agent;
    let action = |page: &str| link(page, &[("name", name)]);
    let can_change = viewer.is_admin() && *state != AgentState::Revoked;
    let actions = html! {
        @if can_change && *state == AgentState::Suspended { (form(&viewer, &action("resume-agent"), &html! { button { "Resume" } })) }
        @else if can_change { (form(&viewer, &action("suspend-agent"), &html! { button { "Suspend" } })) }
        a.button.caution href=(revoke::of_agent(&viewer, record)) { "Revoke…" }
    };
    let (activity, history) =
        (activity(&viewer, name, period).await?, history(&viewer, name).await);
    let choices = viewer.choices().await;
    let content = html! {
        div #title data-live { (heading(name.as_str(), parts::kind(record), &actions)) }
        div.stack {
            div.columns {
                section #facts.card data-live { (facts(&viewer, &details.row)) }
                @if can_change {
                    section.card { (form(&viewer, &action("agent-scopes"), &html! {
                        (picker::scopes(&choices, &Picked::holding(&terms.scopes, &choices)))
                        p.muted { "A change applies to open connections, and to the certificates that this agent gets later." }
                        div.actions { button { "Save" } }
                    })) }
                }
            }
            div #activity.stack data-live { (activity) (credentials(&details)) (history) }
        }
    };
    Ok(page(&viewer, Section::Agents, name.as_str(), content).await)
}

pub(super) async fn suspend(viewer: Viewer, Query(it): Query<Named>) -> Result<Redirect, Failure> {
    let done = viewer.suspend_agent(&it.name).await?;
    Ok(viewer.done(&agent_link(&it.name), html! {
        p { "Suspended " strong { (text(&it.name)) } " and closed " (counted(done.connections_closed, "connection")) ". It gets no new credential until it is resumed." }
        (fleet::confirmation(done.fleet.as_deref()))
    }))
}

pub(super) async fn resume(viewer: Viewer, Query(it): Query<Named>) -> Result<Redirect, Failure> {
    viewer.resume_agent(&it.name).await?;
    Ok(viewer
        .done(&agent_link(&it.name), html! { p { "Resumed " strong { (text(&it.name)) } "." } }))
}

pub(super) async fn set_scopes(
    viewer: Viewer,
    Query(it): Query<Named>,
    Fields(picked): Fields<Picked>,
) -> Result<Redirect, Failure> {
    let warnings = viewer.set_agent_scopes(&it.name, picked.scopes()?).await?;
    Ok(viewer.done(
        &agent_link(&it.name),
        html! { p { "The scopes are saved." } (parts::warnings(&warnings)) },
    ))
}

fn facts(viewer: &Viewer, agent: &AgentRow) -> Markup {
    let AgentRow { record, terms, state, connections, last_seen } = agent;
    let roles = terms.roles();
    html! {
        dl.facts {
            dt { "State" } dd { (badge("state", state.name())) }
            dt { "Sponsor" } dd {
                @if viewer.is_admin() { a href=(link("people", &[("q", &terms.sponsor)])) { (text(&terms.sponsor)) } }
                @else { (text(&terms.sponsor)) }
            }
            dt { "Last seen" } dd { (seen(*last_seen)) }
            dt { "Connections" } dd { (connections) }
            @if record.state.phase().is_live() { dt { "Time left" } dd { (time_left(record)) } }
            @if let Some(window) = terms.offline_window() {
                dt { "Offline" } dd {
                    @if *state == AgentState::Offline { "It can come back by itself for another " (until(terms.renewable_until())) }
                    @else { "Can renew up to " (window) " after expiry" }
                }
            }
            @if !roles.is_empty() { dt { "Roles" } dd { (chips(&roles, "")) } }
            dt { "Scopes" } dd { (chips(&terms.scopes, "none")) }
            @if let Some(allowance) = &terms.allowance {
                dt { "Token" } dd { a href=(link("credential", &allowance.token)) { code { (short(allowance.token.serial)) } } }
            }
        }
    }
}

async fn activity(viewer: &Viewer, name: &AgentName, period: Period) -> Result<Markup, Failure> {
    let search = CallSearch { agent: name.to_string(), period, ..CallSearch::default() };
    let Some(visible) = viewer.calls(search.filter()?).await? else { return Ok(calls::not_kept()) };
    let totals = visible.totals(chart::PERIODS).await?;
    let (latest, _) = visible.page(Order::Newest, None, CALLS_SHOWN).await?;
    let in_period =
        |period: Period| link("agent", &[("name", name.as_str()), ("period", period.name())]);
    Ok(html! {
        div.toolbar.spaced { h2 { "Calls in the last " (period.name()) } (calls::period_tabs(period, in_period)) }
        (calls::caveats(&visible.coverage()))
        div.columns { (chart::timeline(&totals, visible.filter(), &search)) (chart::by_tool(&totals, &search)) }
        @if !latest.is_empty() {
            section.card.flush {
                header { h2 { "Latest calls" } a href=(link("calls", &search)) { "All its calls" } }
                (calls::table(&latest, calls::Callers::Hidden))
            }
        }
    })
}

fn credentials(details: &AgentDetails) -> Markup {
    let all = [("q", details.row.terms.agent.as_str()), ("state", "all")];
    html! {
        section.card.flush {
            header {
                h2 { "Credentials" }
                @if details.total > details.credentials.len() { a href=(link("credentials", &all)) { "All " (details.total) } }
            }
            table.compact {
                thead { tr { th { "Serial" } th { "State" } th.minor { "Kind" } th.minor { "Sponsor" } th.number { "Issued" } th.number.minor { "Time left" } } }
                tbody { @for record in &details.credentials { @if let Some(terms) = &record.terms { tr {
                    td { a href=(link("credential", &record.id)) { code { (short(record.id.serial)) } } }
                    td { (badge("phase", record.state.phase().name())) }
                    td.minor { (parts::kind(record)) @if terms.renews.is_some() { span.muted { ", renewed" } } }
                    td.minor.clip { (parts::clipped(&terms.sponsor)) }
                    td.number { (ago(terms.issued_at)) }
                    td.number.minor { (time_left(record)) }
                } } } }
            }
        }
    }
}

/// The page is of use without it, for a sponsor and while the store cannot be read.
async fn history(viewer: &Viewer, name: &AgentName) -> Markup {
    if !viewer.is_admin() {
        return html! {};
    }
    let search = EventSearch { agent: Some(name.clone()), ..EventSearch::default() };
    let found = viewer.events(&search, EVENTS_SHOWN).await;
    html! {
        section #history.card.flush {
            header { h2 { "History" } a href=(link("audit", &search)) { "Whole history" } }
            @match found {
                Ok((events, _)) if events.is_empty() => p.aside { "Nothing recent. The whole history reaches further back." },
                Ok((events, _)) => (audit::table(&events)),
                Err(failure) => (parts::problem(&failure.message)),
            }
        }
    }
}
