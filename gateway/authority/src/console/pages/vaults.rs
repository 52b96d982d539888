//! Vaults and their grants. Changes need an operator's key, so they are left to the command line.

use axum::response::Response;
use drawbridge_certs::vault::{Label, Operators, Policy};
use maud::{Markup, html};
use serde::Deserialize;

use super::layout::{Section, page};
use super::parts::{chips, empty, fingerprint, heading, link};
use super::vault_keys::{history_link, short_key};
use crate::console::failure::Failure;
use crate::console::form::Fields;
use crate::console::viewer::Viewer;
use crate::vault::{Access, Report};

#[derive(Deserialize)]
pub(super) struct Named {
    name: Label,
}

pub(super) async fn list(viewer: Viewer) -> Result<Response, Failure> {
    let (vaults, setup) = (viewer.vaults().await?, viewer.vault_setup().await?);
    let content = html! {
        (heading("Vaults", "Secrets for agents. The gateway holds them encrypted, and cannot read them.", &html! {
            a.button href="vault-keys" { "Agents’ keys" }
        }))
        div #results.stack data-live {
            div.card.flush {
                @if vaults.is_empty() {
                    (empty("No vault yet", &html! { pre { code { "drawbridge vault create NAME" } } }))
                } @else { table {
                    thead { tr {
                        th { "Vault" } th { "Project" } th { "Data key" }
                        th.number { "Fields" } th.number { "Agents" } th.number { "Pending" }
                    } }
                    tbody { @for vault in &vaults { tr {
                        td.lead { a href=(link("vault", &[("name", &vault.name)])) { (vault.name) } }
                        td data-label="Project" { (chips(vault.project.as_slice(), "–")) }
                        td data-label="Data key" { (data_key(vault)) }
                        td.number data-label="Fields" { (vault.fields.len()) }
                        td.number data-label="Agents" { (vault.count(Access::Active)) }
                        td.number data-label="Pending" { (vault.count(Access::Pending)) }
                    } } }
                } }
            }
            @if let Some((operators, policy)) = &setup {
                div.columns { (groups_and_projects(policy)) (operators_card(operators)) }
            }
        }
    };
    Ok(page(&viewer, Section::Vaults, "Vaults", content).await)
}

pub(super) async fn show(
    viewer: Viewer,
    Fields(Named { name }): Fields<Named>,
) -> Result<Response, Failure> {
    let vault = viewer.vault(name).await?;
    let name = vault.name.as_str();
    let content = html! {
        (heading(name, "Vault", &html! { a.button href=(link("audit", &[("q", format!("vault- {name}"))])) { "History" } }))
        div #results.stack data-live {
            @if !vault.flags.is_empty() {
                div.notice.warning role="status" {
                    p { strong { "Flagged: " } (vault.flags.join("; ")) "." }
                    p { "Run " code { "drawbridge vault rekey " (name) } ", and change the secrets that they could read." }
                }
            }
            section.card { dl.facts {
                dt { "Id" } dd { code { (vault.id) } }
                dt { "Project" } dd { (chips(vault.project.as_slice(), "none")) }
                dt { "Data key" } dd { (data_key(&vault)) }
                dt { "Fields" } dd { (chips(&vault.fields, "none")) }
            } }
            div.card.flush { (readers(&vault)) }
        }
    };
    Ok(page(&viewer, Section::Vaults, name, content).await)
}

fn data_key(vault: &Report) -> Markup {
    html! {
        "Version " (vault.dek_version)
        @if !vault.flags.is_empty() { " " span.state.flagged { "flagged" } }
    }
}

fn readers(vault: &Report) -> Markup {
    if vault.agents.is_empty() {
        let command = format!("drawbridge vault grant {} --agent AGENT", vault.name);
        return empty("No agent has access", &html! { pre { code { (command) } } });
    }
    html! {
        table {
            thead { tr { th { "Agent" } th { "Access" } th { "Through" } th { "Key" } } }
            tbody { @for reader in &vault.agents { tr {
                td.lead { (history_link(&reader.agent)) }
                td data-label="Access" { span class={ "state " (reader.access.name()) } { (reader.access.name()) } }
                td data-label="Through" { (reader.through.join(", ")) }
                td data-label="Key" {
                    @match reader.fingerprint { Some(key) => (short_key(key)), None => span.muted { "not registered" } }
                }
            } } }
        }
        @if vault.count(Access::Pending) > 0 {
            p.aside { "Once a pending agent has registered its key, run " code { "drawbridge vault wrap --agent AGENT" } "." }
        }
    }
}

fn groups_and_projects(policy: &Policy) -> Markup {
    html! { section.card {
        header { h2 { "Groups and projects" } }
        @if policy.groups.is_empty() && policy.projects.is_empty() { p.muted { "All grants are direct." } }
        dl.facts {
            @for (group, members) in &policy.groups {
                dt { bdi { (group) } small { "group of" } }
                dd { (chips(&members.iter().collect::<Vec<_>>(), "nobody")) }
            }
            @for (project, grants) in &policy.projects {
                dt { bdi { (project) } small { "project, open to" } }
                dd { (chips(&grants.iter().collect::<Vec<_>>(), "nobody")) }
            }
        }
    } }
}

fn operators_card(operators: &Operators) -> Markup {
    html! { section.card {
        header { h2 { "Operators" } }
        dl.facts { @for operator in &operators.members {
            dt { bdi { (operator.name) } } dd { (fingerprint(operator.public_key.fingerprint())) }
        } }
    } }
}
