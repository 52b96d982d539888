//! Enrollment tokens: the list, and minting one.

use axum::response::Response;
use maud::{Markup, html};
use serde::Deserialize;

use super::layout::{Section, page, refused};
use super::listing::{columns, listing, row};
use super::parts::{chips, empty, field, form, grouped, heading, required_field, text};
use crate::console::failure::Failure;
use crate::console::form::{Fields, list, optional, required};
use crate::console::viewer::{List, Search, Viewer};
use crate::tokens::{MintRequest, Minted};

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Typed {
    label: String,
    scopes: String,
    domains: String,
    max_uses: String,
    max_agents: String,
    expires: String,
    ttl: String,
}

pub(super) async fn show(
    viewer: Viewer,
    Fields(search): Fields<Search>,
) -> Result<Response, Failure> {
    let found = viewer.search(List::Tokens, &search).await?;
    let mut rows = Vec::new();
    for record in &found.records {
        let quota = viewer.quota(record).await?;
        rows.push(row(record, &html! {
            td data-label="Scopes" { @if let Some(terms) = &record.terms { (chips(&terms.scopes, "none")) } }
            td.number data-label="Agents" { (usage(quota.agents, quota.max_agents)) }
            td.number data-label="Uses" { (usage(quota.used, quota.max_uses)) }
        }));
    }
    let table = html! {
        table {
            (columns("Token", &html! { th { "Scopes" } th.number { "Agents" } th.number { "Uses" } }))
            tbody { @for row in rows { (row) } }
        }
    };
    let first_steps = empty(
        "No token is live",
        &html! {
            @if viewer.is_admin() { p { a href="mint" { "Mint one" } ", and hand it to the agents that should enroll." } }
        },
    );
    let content = html! {
        (heading("Tokens", "With a token, agents enroll themselves, within the limits that you set.", &html! {
            @if viewer.is_admin() { a.button.primary href="mint" { "New token" } }
        }))
        (listing("tokens", &search, &found, &table, &first_steps))
    };
    Ok(page(&viewer, Section::Tokens, "Tokens", content).await)
}

pub(super) async fn ask(viewer: Viewer) -> Result<Response, Failure> {
    viewer.ensure_admin()?;
    Ok(page(&viewer, Section::Tokens, "New token", questions(&viewer, &Typed::default())).await)
}

pub(super) async fn mint(viewer: Viewer, Fields(typed): Fields<Typed>) -> Response {
    match async { viewer.mint(typed.request()?).await }.await {
        // Not left as a notice for the next page, which the cookie alone could fetch.
        Ok(minted) => page(&viewer, Section::Tokens, "New token", reveal(&viewer, &minted)).await,
        Err(failure) => {
            refused(&viewer, Section::Tokens, &failure, questions(&viewer, &typed)).await
        }
    }
}

pub(super) fn usage(count: u64, limit: Option<u64>) -> Markup {
    html! { (grouped(count)) @if let Some(limit) = limit { span.muted { " of " (grouped(limit)) } } }
}

impl Typed {
    fn request(&self) -> Result<MintRequest, Failure> {
        Ok(MintRequest {
            label: required("Label", &self.label)?,
            scopes: list("Scopes", &self.scopes)?,
            allowed_domains: list("Allowed domains", &self.domains)?,
            max_uses: optional("Max uses", &self.max_uses)?,
            max_agents: optional("Max agents", &self.max_agents)?,
            reusable: None,
            expires_in: optional("Token expires in", &self.expires)?,
            expires_at: None,
            ttl: optional("Certificate lifetime", &self.ttl)?,
            for_agent: None,
        })
    }
}

fn questions(viewer: &Viewer, typed: &Typed) -> Markup {
    html! {
        (heading("New token", "You become the sponsor of every agent that enrolls with it.", &html! {}))
        div.card.narrow {
            (form(viewer, "mint", &html! {
                (required_field("Label", "label", &typed.label))
                (field("Scopes", "scopes", &typed.scopes, "none; separate with spaces"))
                (field("Allowed domains", "domains", &typed.domains, "any; separate with spaces"))
                div.columns {
                    (field("Max agents", "max_agents", &typed.max_agents, "no limit"))
                    (field("Max uses", "max_uses", &typed.max_uses, "no limit"))
                    (field("Token expires in", "expires", &typed.expires, "24h"))
                    (field("Certificate lifetime", "ttl", &typed.ttl, "8h"))
                }
                p.muted { "A use is one call of a tool that spends, by any of the token’s agents." }
                div.actions { button.primary { "Mint token" } a.button href="tokens" { "Cancel" } }
            }))
        }
    }
}

fn reveal(viewer: &Viewer, minted: &Minted) -> Markup {
    html! {
        (heading("New token", "Copy it now: it is not shown again.", &html! { a.button href="tokens" { "Done" } }))
        div.notice.good role="status" { div.stack {
            p { "Minted " strong { (text(&minted.details.label)) } "." }
            div.fields {
                code #secret { (minted.token) }
                button type="button" data-copy="secret" hidden { "Copy" }
            }
            p { "An agent enrolls with " code { "drawbridge enroll " (viewer.gateway_url()) " --ca ca.crt --out identity --token TOKEN" } }
        } }
    }
}
