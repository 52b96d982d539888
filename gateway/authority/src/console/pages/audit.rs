//! The audit trail.

use axum::response::{Redirect, Response};
use drawbridge_revocation::{AuditEvent, Mention};
use maud::{Markup, html};
use serde::{Deserialize, Serialize};

use super::layout::{Section, page};
use super::parts::{
    ago, empty, fingerprint, form, grouped, heading, link, mention, search_box, text,
};
use crate::console::failure::Failure;
use crate::console::form::Fields;
use crate::console::viewer::Viewer;

const PAGE: usize = 50;
const NAMED_PER_EVENT: usize = 3;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Place {
    q: String,
    from: Option<u64>,
}

pub(super) async fn show(
    viewer: Viewer,
    Fields(Place { q, from }): Fields<Place>,
) -> Result<Response, Failure> {
    let (events, older) = viewer.events(&q, from, PAGE).await?;
    let at = |from| link("audit", &Place { q: q.clone(), from });
    let verify = form(&viewer, "verify", &html! { button { "Verify the chain" } });
    let content = html! {
        (heading("Audit trail", "Every change, newest first. Each is chained to the one before by a hash.", &verify))
        div.toolbar { (search_box(&q, "Action, agent, caller, serial or reason", &html! {})) }
        div #results data-live {
            div.card.flush {
                @match (events.is_empty(), older) {
                    (false, _) => (table(&events)),
                    (true, Some(older)) => (empty("No match so far", &html! { p { (grouped(older)) " older events have not been searched yet." } })),
                    (true, None) => (empty("No events found", &html! { p { "Issuing, approving and revoking are all recorded here." } })),
                }
            }
            nav.pager aria-label="Pages" {
                @if from.is_some() { a.button href=(at(None)) { "Newest" } }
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
        table {
            thead { tr { th { "Action" } th { "Concerns" } th { "By" } th.number { "When" } th.number { "Event" } } }
            tbody { @for event in events { tr {
                td.lead { span.action data-action=(event.action) { (event.action) } }
                td.wide { (concerns(event)) }
                td.whole data-label="By" { (text(event.caller.as_str())) }
                td.number data-label="When" { (ago(event.time)) }
                td.number.muted data-label="Event" { (grouped(event.number)) }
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
