//! What the lists of agents and of tokens share: search, filters, paging and the ends of a row.

use drawbridge_revocation::{Phase, Record};
use maud::{Markup, html};

use super::parts::{
    empty, grouped, hidden, kind, link, name, search_box, short, state, text, time_left,
};
use crate::console::viewer::{Found, Search, StateFilter};

const FILTERS: [(StateFilter, &str); 5] = [
    (StateFilter::Live, "live"),
    (StateFilter::Suspended, "suspended"),
    (StateFilter::Expired, "expired"),
    (StateFilter::Revoked, "revoked"),
    (StateFilter::All, "all"),
];

/// `table` is shown if anything was found, and `first_steps` if nothing was looked for.
pub(super) fn listing(
    page: &str,
    search: &Search,
    found: &Found,
    table: &Markup,
    first_steps: &Markup,
) -> Markup {
    let first = |state| link(page, &Search::new(&search.q, state));
    let chosen = FILTERS.iter().find(|(state, _)| *state == search.state);
    html! {
        div.toolbar {
            (search_box(&search.q, "Name, sponsor, scope, serial or key", &html! { @if let Some((_, name)) = chosen { (hidden("state", name)) } }))
            nav.tabs.filters aria-label="State" {
                @for (state, label) in FILTERS {
                    a href=(first(state)) aria-current=[(state == search.state).then_some("true")] { (label) }
                }
            }
        }
        div #results data-live {
            div.card.flush {
                @if !found.records.is_empty() { (table) }
                @else if search.q.is_empty() && search.state == StateFilter::Live && found.total == 0 { (first_steps) }
                @else {
                    (empty("Nothing matches", &html! { p { "Try fewer words, or " a href=(first(StateFilter::All)) { "look in every state" } "." } }))
                }
            }
            nav.pager aria-label="Pages" {
                span.muted {
                    @if !found.records.is_empty() {
                        (grouped(found.skipped + 1)) "–" (grouped(found.skipped + found.records.len())) " of " (grouped(found.total))
                    }
                }
                @if found.skipped > 0 { a.button href=(first(search.state)) { "First page" } }
                @if let Some(next) = &found.next { a.button href=(link(page, next)) rel="next" { "Next page" } }
            }
        }
    }
}

/// A row, around the cells that differ between the lists.
pub(super) fn row(record: &Record, cells: &Markup) -> Markup {
    html! {
        tr {
            td.lead {
                a href=(link("credential", &record.id)) data-row { (text(name(record))) }
                small { code title=(kind(record)) { (short(record.id.serial)) } }
            }
            td data-label="State" { (state(record.state.phase())) }
            td data-label="Sponsor" { @if let Some(terms) = &record.terms { (text(&terms.sponsor)) } }
            (cells)
            td.number data-label="Time left" { (time_left(record)) }
            td.end {
                @if record.state.phase() != Phase::Revoked {
                    a.button.small.caution href=(link("revoke", &record.id)) aria-label={ "Revoke " (name(record)) } { "Revoke…" }
                }
            }
        }
    }
}

pub(super) fn columns(first: &str, cells: &Markup) -> Markup {
    html! { thead { tr { th { (first) } th { "State" } th { "Sponsor" } (cells) th.number { "Time left" } td {} } } }
}
