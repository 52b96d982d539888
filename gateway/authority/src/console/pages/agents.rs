//! Agents, with a row for each certificate or key.

use axum::response::Response;
use maud::html;

use super::layout::{Section, page};
use super::listing::{columns, listing, row};
use super::parts::{chips, empty, heading};
use crate::console::failure::Failure;
use crate::console::form::Fields;
use crate::console::viewer::{List, Search, Viewer};

pub(super) async fn show(
    viewer: Viewer,
    Fields(search): Fields<Search>,
) -> Result<Response, Failure> {
    let found = viewer.search(List::Agents, &search).await?;
    let table = html! {
        table {
            (columns("Agent", &html! { th { "Scopes" } th.number { "Connections" } }))
            tbody {
                @for record in &found.records {
                    @let connections = viewer.connections(record);
                    (row(record, &html! {
                        td data-label="Scopes" { @if let Some(terms) = &record.terms { (chips(&terms.scopes, "none")) } }
                        td.number data-label="Connections" { span.open[connections > 0].muted[connections == 0] { (connections) } }
                    }))
                }
            }
        }
    };
    let first_steps = empty(
        "No agent has a live credential",
        &html! {
            @if viewer.is_admin() {
                p { a href="mint" { "Mint a token" } " with which agents enroll themselves, or issue a certificate:" }
                pre { code { "drawbridge issue my-agent --sponsor \"$USER\" --out my-agent" } }
            } @else {
                p { "To sponsor one, run this on its machine:" }
                pre { code { "drawbridge enroll " (viewer.gateway_url()) " --ca ca.crt --out identity --login" } }
            }
        },
    );
    let lead = if viewer.is_admin() {
        "Each certificate and agent key, as the gateway sees it now."
    } else {
        "The agents that you sponsor."
    };
    let content = html! {
        (heading("Agents", lead, &html! {}))
        (listing("agents", &search, &found, &table, &first_steps))
    };
    Ok(page(&viewer, Section::Agents, "Agents", content).await)
}
