//! The list of agents, with one row for each.

use axum::response::Response;
use maud::{Markup, html};

use super::layout::{Section, page};
use super::listing::{Sorting, nothing_matches, pager, state_tabs};
use super::parts::{
    agent_link, badge, clipped, empty, few_chips, heading, hidden, kind, link, search_box, seen,
    text, time_left,
};
use super::revoke;
use crate::console::failure::Failure;
use crate::console::form::Fields;
use crate::console::viewer::{
    AgentColumn, AgentRow, AgentSearch, AgentState, Order, StateFilter, Viewer,
};

pub(super) async fn show(
    viewer: Viewer,
    Fields(search): Fields<AgentSearch>,
) -> Result<Response, Failure> {
    let found = viewer.agents(&search).await?;
    let first_page = || AgentSearch { page: 0, ..search.clone() };
    let in_state = |state| link("agents", &AgentSearch { state, ..first_page() });
    let sorting = Sorting {
        current: (search.sort, search.order),
        link: |sort, order| link("agents", &AgentSearch { sort, order, ..first_page() }),
    };
    let lead = if viewer.is_admin() {
        "Each agent once, whichever certificate it holds now."
    } else {
        "The agents that you sponsor."
    };
    let is_unfiltered =
        search.q.is_empty() && search.sponsor.is_none() && search.state == StateFilter::Live;
    let content = html! {
        (heading("Agents", lead, &html! {
            a.button href=(link("credentials", &[("q", &search.q)])) { "Credentials" }
            @if viewer.is_admin() { a.button.primary href="invite" { "Invite someone" } }
        }))
        div.toolbar {
            (search_box(&search.q, "Name, sponsor, scope, role, serial or key", &html! {
                (hidden("state", search.state.name()))
                @if let Some(sponsor) = &search.sponsor { (hidden("sponsor", sponsor)) }
            }))
            (state_tabs(search.state, in_state))
        }
        @if let Some(sponsor) = &search.sponsor {
            p.caveat { "Only the agents of " strong { (text(sponsor)) } ". " a href="agents" { "Show everyone’s" } }
        }
        div #results data-live {
            div.card.flush {
                @if !found.rows.is_empty() {
                    table.compact {
                        thead { tr {
                            (sorting.heading(AgentColumn::Name, "Agent", "", Order::Ascending))
                            (sorting.heading(AgentColumn::State, "State", "", Order::Ascending))
                            (sorting.heading(AgentColumn::Sponsor, "Sponsor", "minor", Order::Ascending))
                            th.extra { "Scopes" }
                            (sorting.heading(AgentColumn::Connections, "Connections", "number extra", Order::Descending))
                            (sorting.heading(AgentColumn::LastSeen, "Last seen", "number", Order::Descending))
                            (sorting.heading(AgentColumn::TimeLeft, "Time left", "number minor", Order::Ascending))
                            td.minor {}
                        } }
                        tbody { @for agent in &found.rows { (row(&viewer, agent)) } }
                    }
                } @else if is_unfiltered { (first_steps(&viewer)) }
                @else { (nothing_matches(&in_state(StateFilter::All))) }
            }
            (pager(&found, |page| link("agents", &AgentSearch { page, ..search.clone() })))
        }
    };
    Ok(page(&viewer, Section::Agents, "Agents", content).await)
}

fn row(viewer: &Viewer, agent: &AgentRow) -> Markup {
    let AgentRow { record, terms, state, connections, last_seen } = agent;
    html! {
        tr {
            td.lead.clip { a href=(agent_link(&terms.agent)) title={ (terms.agent) " · " (kind(record)) } data-row { (text(&terms.agent)) } }
            td { (badge("state", state.name())) }
            td.minor.clip { (clipped(&terms.sponsor)) }
            td.extra { (few_chips(&terms.scopes)) }
            td.number.extra data-label="Connections" { span.open[*connections > 0].muted[*connections == 0] { (connections) } }
            td.number data-label="Last seen" { (seen(*last_seen)) }
            td.number.minor { (time_left(record)) }
            td.end.minor {
                @if *state != AgentState::Revoked {
                    a.button.small.caution href=(revoke::of_agent(viewer, record)) aria-label={ "Revoke " (terms.agent) } { "Revoke…" }
                }
            }
        }
    }
}

fn first_steps(viewer: &Viewer) -> Markup {
    empty(
        "There is no live agent",
        &html! {
            @if viewer.is_admin() {
                p { a href="invite" { "Invite a colleague" } ", " a href="mint" { "mint a token" } " with which agents enroll themselves, or issue a certificate:" }
                pre { code { "drawbridge issue my-agent --sponsor \"$USER\" --out my-agent" } }
            } @else {
                p { "To sponsor one, run this on its machine:" }
                pre { code { "drawbridge enroll " (viewer.gateway_url()) " --ca ca.crt --out identity --login" } }
            }
        },
    )
}
