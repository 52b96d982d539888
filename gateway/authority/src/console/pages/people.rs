//! The people who sponsor agents, and offboarding one of them.

use axum::extract::Query;
use axum::response::{Redirect, Response};
use drawbridge_certs::Sponsor;
use drawbridge_revocation::Effect;
use maud::{Markup, html};
use serde::Deserialize;

use super::layout::{Section, page};
use super::listing::{Sorting, pager};
use super::parts::{badge, empty, grouped, heading, link, search_box, seen, text};
use super::revoke::{self, Confirmation};
use crate::console::failure::Failure;
use crate::console::form::Fields;
use crate::console::viewer::{Order, PeopleSearch, PersonColumn, PersonRow, Viewer};

#[derive(Deserialize)]
pub(super) struct Named {
    sponsor: Sponsor,
}

pub(super) async fn show(
    viewer: Viewer,
    Fields(search): Fields<PeopleSearch>,
) -> Result<Response, Failure> {
    let found = viewer.people(&search).await?;
    let sorting = Sorting {
        current: (search.sort, search.order),
        link: |sort, order| {
            link("people", &PeopleSearch { sort, order, page: 0, q: search.q.clone() })
        },
    };
    let content = html! {
        (heading("People", "Everyone who sponsors an agent or holds an invitation.", &html! { a.button.primary href="invite" { "Invite someone" } }))
        div.toolbar { (search_box(&search.q, "Name or address", &html! {})) }
        div #results data-live {
            div.card.flush {
                @if found.rows.is_empty() {
                    (empty("Nobody was found", &html! { p { "A colleague appears here once you " a href="invite" { "invite them" } "." } }))
                } @else { table.compact {
                    thead { tr {
                        (sorting.heading(PersonColumn::Name, "Person", "", Order::Ascending))
                        (sorting.heading(PersonColumn::Agents, "Agents", "number", Order::Descending))
                        (sorting.heading(PersonColumn::Tokens, "Tokens and invitations", "number minor", Order::Descending))
                        (sorting.heading(PersonColumn::LastSeen, "Last seen", "number minor", Order::Descending))
                        td.minor {} td {}
                    } }
                    tbody { @for person in &found.rows { (row(person)) } }
                } }
            }
            (pager(&found, |page| link("people", &PeopleSearch { page, ..search.clone() })))
        }
    };
    Ok(page(&viewer, Section::People, "People", content).await)
}

pub(super) async fn preview(
    viewer: Viewer,
    Fields(Named { sponsor }): Fields<Named>,
) -> Result<Response, Failure> {
    let planned = viewer.offboard(&sponsor, "", Effect::DryRun).await?;
    let title = format!("Offboard {sponsor}");
    let lead = "This ends all their agents, tokens and invitations. Nothing has changed yet, and it cannot be undone.";
    let action = link("offboard", &[("sponsor", &sponsor)]);
    let content = html! {
        (heading(&title, lead, &html! {}))
        div.stack.narrow { (revoke::confirm(&viewer, &planned, "Offboard", &action, "people")) }
    };
    Ok(page(&viewer, Section::People, &title, content).await)
}

pub(super) async fn offboard(
    viewer: Viewer,
    Query(Named { sponsor }): Query<Named>,
    Fields(Confirmation { reason }): Fields<Confirmation>,
) -> Result<Redirect, Failure> {
    let done = viewer.offboard(&sponsor, &reason, Effect::Apply).await?;
    Ok(viewer.done("people", revoke::outcome(&done)))
}

fn row(person: &PersonRow) -> Markup {
    let PersonRow { name, agents, tokens, last_seen, is_offboarded } = person;
    let theirs = |page| link(page, &[("sponsor", name.as_str())]);
    let state = if *agents == 0 { "all" } else { "live" };
    html! {
        tr {
            td.lead.clip { a href={ (theirs("agents")) "&state=" (state) } title=(name) data-row { (text(name)) } }
            td.number data-label="Agents" { (grouped(agents)) }
            td.number.minor data-label="Tokens" {
                @if *tokens == 0 { span.muted { "0" } } @else { a href=(link("tokens", &[("q", name)])) { (grouped(tokens)) } }
            }
            td.number.minor { (seen(*last_seen)) }
            td.number.minor { a href=(theirs("calls")) { "Calls" } }
            td.end {
                // A ban alone, as by a replayed log, may have left something live.
                @if *is_offboarded && agents + tokens == 0 { (badge("state", "offboarded")) }
                @else { a.button.small.caution href=(theirs("offboard")) aria-label={ "Offboard " (name) } { "Offboard…" } }
            }
        }
    }
}
