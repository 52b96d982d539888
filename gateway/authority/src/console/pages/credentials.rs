//! Every certificate and key, with a row for each.

use axum::response::Response;
use maud::html;

use super::layout::{Section, page};
use super::listing::{columns, listing, row};
use super::parts::{empty, few_chips, heading, kind};
use crate::console::failure::Failure;
use crate::console::form::Fields;
use crate::console::viewer::{List, Search, Viewer};

pub(super) async fn show(
    viewer: Viewer,
    Fields(search): Fields<Search>,
) -> Result<Response, Failure> {
    let found = viewer.search(List::Credentials, &search).await?;
    let table = html! {
        table.compact {
            (columns("Agent", &html! { th.extra { "Kind" } th.extra { "Scopes" } }))
            tbody {
                @for record in &found.records {
                    (row(record, &html! {
                        td.extra.clip { (kind(record)) }
                        td.extra { @if let Some(terms) = &record.terms { (few_chips(&terms.scopes)) } }
                    }))
                }
            }
        }
    };
    let content = html! {
        (heading("Credentials", "Each certificate and agent key, as the gateway sees it now.", &html! {}))
        (listing("credentials", &search, &found, &table, &empty("No credential is live", &html! {})))
    };
    Ok(page(&viewer, Section::Agents, "Credentials", content).await)
}
