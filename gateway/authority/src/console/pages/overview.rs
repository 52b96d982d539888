//! The first page: what needs a decision, what the agents do, and what changed last.

use axum::response::{IntoResponse, Redirect, Response};
use drawbridge_revocation::Phase;
use maud::{Markup, html};

use super::layout::{Section, page};
use super::parts::{counted, empty, grouped, heading, text, utc};
use super::{audit, chart, fleet};
use crate::console::failure::Failure;
use crate::console::viewer::Viewer;

const RECENT_EVENTS: usize = 5;

pub(super) async fn show(viewer: Viewer) -> Result<Response, Failure> {
    if !viewer.is_admin() {
        return Ok(Redirect::to("agents").into_response());
    }
    let (pending, traffic) = (viewer.pending().await?, viewer.traffic().await?);
    let (events, _) = viewer.events("", None, RECENT_EVENTS).await?;
    let counts = viewer.counts()?;
    let count = |phase| grouped(counts.get(&phase).unwrap_or(&0));
    let allowed: u64 = traffic.calls.iter().map(|calls| calls.allowed).sum();
    let denied: u64 = traffic.calls.iter().map(|calls| calls.denied).sum();
    let share = (denied * 1000).checked_div(allowed + denied).unwrap_or(0);
    let (status, since) = (viewer.fleet()?, utc(traffic.since));
    let (lead, place) = match &status {
        Some(_) => (
            format!("Calls are those of this node alone, since it started at {since}."),
            "to this node now",
        ),
        None => (
            format!("Calls are counted since the gateway started, at {since}."),
            "to the gateway now",
        ),
    };
    let content = html! {
        (heading("Overview", &lead, &html! {}))
        div #overview.stack data-live {
            @if let Some(oldest) = pending.first() {
                div.notice.waiting {
                    p {
                        strong { (counted(pending.len(), "enrollment")) " waiting for a decision." }
                        " The oldest is from " (text(&oldest.requester_name)) "."
                    }
                    a.button.primary href="enrollments" { "Review" }
                }
            }
            div.tiles {
                (tile("Active credentials", &count(Phase::Active), &format!("{} suspended, {} revoked", count(Phase::Suspended), count(Phase::Revoked))))
                (tile("Open connections", &grouped(traffic.connections), place))
                (tile("Calls allowed", &grouped(allowed), "by all agents"))
                (tile("Calls denied", &grouped(denied), &format!("{}.{}% of all calls", share / 10, share % 10)))
            }
            @if let Some(status) = &status { (fleet::nodes(status)) }
            div.columns { (chart::by_agent(&traffic.calls)) (chart::by_tool(&traffic.calls)) }
            section.card.flush {
                header { h2 { "Latest changes" } a href="audit" { "Audit trail" } }
                @if events.is_empty() {
                    (empty("Nothing has happened yet", &html! { p { a href="mint" { "Mint a token" } " to let your first agent in." } }))
                } @else { (audit::table(&events)) }
            }
        }
    };
    Ok(page(&viewer, Section::Overview, "Overview", content).await)
}

fn tile(label: &str, figure: &str, note: &str) -> Markup {
    html! { div.card.tile { h2 { (label) } p.figure { (figure) } p.muted { (note) } } }
}
