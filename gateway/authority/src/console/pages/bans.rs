//! Bans, and lifting them.

use axum::response::{Redirect, Response};
use maud::html;
use serde::Deserialize;

use super::layout::{Section, page};
use super::parts::{ago, empty, form, heading, hidden, link, search_box, text};
use crate::console::failure::Failure;
use crate::console::form::Fields;
use crate::console::viewer::Viewer;

const PAGE: usize = 50;

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Place {
    q: String,
    after: String,
}

#[derive(Deserialize)]
pub(super) struct Named {
    name: String,
}

pub(super) async fn show(
    viewer: Viewer,
    Fields(Place { q, after }): Fields<Place>,
) -> Result<Response, Failure> {
    let (all, wanted) = (viewer.bans().await?, q.trim().to_lowercase());
    let mut matching =
        all.iter().filter(|(name, _)| **name > after && name.to_lowercase().contains(&wanted));
    let bans: Vec<_> = matching.by_ref().take(PAGE).collect();
    let next = matching.next().and(bans.last());
    let content = html! {
        (heading("Bans", "These get no new credential. Lifting a ban brings back nothing that was revoked.", &html! {}))
        div.toolbar { (search_box(&q, "Agent, sponsor or key", &html! {})) }
        div #results data-live {
            div.card.flush {
                @if bans.is_empty() {
                    (empty("No bans found", &html! { p { "Revoking a whole " a href="agents" { "agent" } ", a key or a sponsor bans it." } }))
                } @else { table {
                    thead { tr { th { "Banned" } th { "Reason" } th { "By" } th.number { "When" } td {} } }
                    tbody { @for (name, ban) in &bans { tr {
                        td.lead { (text(&ban.subject)) }
                        td data-label="Reason" { (text(ban.reason.as_deref().unwrap_or("–"))) }
                        td data-label="By" { (text(ban.caller.as_str())) }
                        td.number data-label="When" { (ago(ban.at)) }
                        td.end { (form(&viewer, "bans", &html! { (hidden("name", name)) button.small { "Lift ban" } })) }
                    } } }
                } }
            }
            @if let Some((last, _)) = next {
                nav.pager aria-label="Pages" { a.button href=(link("bans", &[("q", &q), ("after", *last)])) rel="next" { "Next page" } }
            }
        }
    };
    Ok(page(&viewer, Section::Bans, "Bans", content).await)
}

pub(super) async fn lift(
    viewer: Viewer,
    Fields(Named { name }): Fields<Named>,
) -> Result<Redirect, Failure> {
    let subject = viewer.lift_ban(&name).await?;
    Ok(viewer.done("bans", html! { p { "Lifted the ban on " (text(subject)) "." } }))
}
