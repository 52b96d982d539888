//! Agents' vault keys, and the history of each.

use axum::response::Response;
use drawbridge_certs::{AgentName, Sha256};
use maud::{Markup, html};
use serde::Deserialize;

use super::layout::{Section, page};
use super::parts::{ago, empty, fingerprint, heading, link, search_box, text};
use crate::console::failure::Failure;
use crate::console::form::Fields;
use crate::console::viewer::Viewer;

const PAGE: usize = 50;

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Place {
    q: String,
    from: String,
}

#[derive(Deserialize)]
pub(super) struct Named {
    agent: AgentName,
}

pub(super) async fn list(
    viewer: Viewer,
    Fields(place): Fields<Place>,
) -> Result<Response, Failure> {
    let wanted = place.q.trim().to_lowercase();
    let mut names = viewer.vault_agents().await?.into_iter().filter(|name| {
        name.as_str() >= place.from.as_str() && name.as_str().to_lowercase().contains(&wanted)
    });
    let mut agents = Vec::new();
    for name in names.by_ref().take(PAGE) {
        agents.push(viewer.vault_agent(name).await?);
    }
    let content = html! {
        (heading("Agents’ keys", "The public keys for which vaults are wrapped.", &html! {}))
        div.toolbar { (search_box(&place.q, "Agent", &html! {})) }
        div #results data-live {
            div.card.flush {
                @if agents.is_empty() {
                    (empty("No keys found", &html! { p { "An agent makes its key with " code { "drawbridge vault register" } "." } }))
                } @else { table {
                    thead { tr { th { "Agent" } th { "State" } th { "Key" } th.number { "Keys so far" } th.number { "Registered" } } }
                    tbody { @for report in &agents { @if let Some((record, fate)) = report.fates().next_back() { tr {
                        td.lead { (history_link(&report.agent)) small { (text(&record.sponsor)) } }
                        td data-label="State" { span class={ "state " (fate) } { (fate) } }
                        td data-label="Key" { (short_key(record.key.fingerprint)) }
                        td.number data-label="Keys so far" { (report.keys.len()) }
                        td.number data-label="Registered" { (ago(record.registered_at)) }
                    } } } }
                } }
            }
            @if let Some(next) = names.next() {
                nav.pager aria-label="Pages" {
                    a.button href=(link("vault-keys", &[("q", place.q.as_str()), ("from", next.as_str())])) rel="next" { "Next page" }
                }
            }
        }
    };
    Ok(page(&viewer, Section::Vaults, "Agents’ keys", content).await)
}

pub(super) async fn history(
    viewer: Viewer,
    Fields(Named { agent }): Fields<Named>,
) -> Result<Response, Failure> {
    let report = viewer.vault_agent(agent).await?;
    let content = html! {
        (heading(report.agent.as_str(), "Vault keys, newest first. Each rotated key has signed for the next.", &html! {
            a.button href="vault-keys" { "All keys" }
        }))
        div #results.card.flush data-live {
            @if report.keys.is_empty() {
                (empty("It has never registered a key", &html! {}))
            } @else { table {
                thead { tr { th { "Key id" } th { "State" } th { "SHA-256" } th.number { "Registered" } th.number { "Ended" } } }
                tbody { @for (record, fate) in report.fates().rev() { tr {
                    td.lead { code { (record.key.encryption_key_id) } small { (text(&record.sponsor)) } }
                    td data-label="State" { span class={ "state " (fate) } { (fate) } }
                    td data-label="SHA-256" { (fingerprint(record.key.fingerprint)) }
                    td.number data-label="Registered" { (ago(record.registered_at)) }
                    td.number data-label="Ended" {
                        @match record.retired_at.or(report.revoked_at) { Some(at) => (ago(at)), None => span.muted { "–" } }
                    }
                } } }
            } }
        }
    };
    Ok(page(&viewer, Section::Vaults, report.agent.as_str(), content).await)
}

pub(super) fn history_link(agent: &AgentName) -> Markup {
    html! { a href=(link("vault-key", &[("agent", agent)])) { (text(agent)) } }
}

pub(super) fn short_key(fingerprint: Sha256) -> Markup {
    html! { code title=(fingerprint) { (format!("{fingerprint:.16}")) "…" } }
}
