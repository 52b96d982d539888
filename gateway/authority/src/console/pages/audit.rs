//! The audit trail.

use axum::response::{Redirect, Response};
use drawbridge_revocation::{AuditEvent, Mention};
use maud::{Markup, html};

use super::layout::{Section, page};
use super::parts::{
    agent_link, ago, empty, fingerprint, form, grouped, heading, hidden, link, mention, search_box,
    text,
};
use crate::console::failure::Failure;
use crate::console::form::Fields;
use crate::console::viewer::{EventSearch, Viewer};

const PAGE: usize = 50;
const NAMED_PER_EVENT: usize = 3;

pub(super) async fn show(
    viewer: Viewer,
    Fields(search): Fields<EventSearch>,
) -> Result<Response, Failure> {
    let (events, older) = viewer.events(&search, PAGE).await?;
    let at = |from| link("audit", &EventSearch { from, ..search.clone() });
    let verify = form(&viewer, "verify", &html! { button { "Verify the chain" } });
    let content = html! {
        (heading("Audit trail", "Every change, newest first. Each is chained to the one before by a hash.", &verify))
        div.toolbar { (search_box(&search.q, "Action, agent, caller, serial or reason", &html! { @if let Some(agent) = &search.agent { (hidden("agent", agent)) } })) }
        @if let Some(agent) = &search.agent {
            p.caveat { "Only the history of " a href=(agent_link(agent)) { (text(agent)) } ". " a href="audit" { "Show everything" } }
        }
        div #results data-live {
            div.card.flush {
                @match (events.is_empty(), older) {
                    (false, _) => (table(&events)),
                    (true, Some(older)) => (empty("No match so far", &html! { p { (grouped(older)) " older events have not been searched yet." } })),
                    (true, None) => (empty("No events found", &html! { p { "Issuing, approving and revoking are all recorded here." } })),
                }
            }
            nav.pager aria-label="Pages" {
                @if search.from.is_some() { a.button href=(at(None)) { "Newest" } }
                @if older.is_some() { a.button href=(at(older)) rel="next" { "Older" } }
            }
        }
    };
    Ok(page(&viewer, Section::Audit, "Audit trail", content).await)
}

pub(super) async fn verify(viewer: Viewer) -> Result<Redirect, Failure> {
    let head = viewer.verify_audit().await?;
    Ok(viewer.done(
        "audit",
        html! {
            p { "The chain is intact up to event " (grouped(head.number)) ", whose hash is" }
            (fingerprint(head.hash))
        },
    ))
}

pub(super) fn table(events: &[AuditEvent]) -> Markup {
    html! {
        table.compact.events {
            thead { tr { th { "Action" } th { "Concerns" } th.minor { "By" } th.number { "When" } th.number.minor { "Event" } } }
            tbody { @for event in events { tr {
                td.lead { span.action data-action=(event.action) { (event.action) } }
                td.wide { (concerns(event)) }
                td.whole.minor { (text(event.caller.as_str())) }
                td.number { (ago(event.time)) }
                td.number.muted.minor { (grouped(event.number)) }
            } } }
        }
    }
}

fn concerns(event: &AuditEvent) -> Markup {
    html! {
        @for (place, credential) in event.credentials.iter().take(NAMED_PER_EVENT).enumerate() {
            @if place > 0 { ", " }
            (mention(credential))
        }
        @if event.credentials.len() > NAMED_PER_EVENT { " and " (grouped(event.credentials.len() - NAMED_PER_EVENT)) " more" }
        @if let [Mention { sponsor: Some(sponsor), .. }] = &event.credentials[..] { span.muted { " of " (text(sponsor)) } }
        @if let Some(reason) = &event.reason { small { q { (text(reason)) } } }
        @if let Some(detail) = &event.detail { small { (text(detail)) } }
    }
}
