//! The servers behind the gateway: their health, their traffic, and who may use which tool.

use axum::response::Response;
use drawbridge_revocation::calls::Totals;
use maud::{Markup, html};

use super::calls::{self, CallSearch};
use super::layout::{Section, page};
use super::parts::{agent_link, ago, badge, chips, clipped, empty, grouped, heading, link, text};
use crate::console::failure::Failure;
use crate::console::servers::{Origin, Server};
use crate::console::viewer::{ServerAccess, Users, Viewer};

pub(super) async fn show(viewer: Viewer) -> Result<Response, Failure> {
    let servers = viewer.servers().await?;
    let visible = viewer.calls(CallSearch::default().filter()?).await?;
    let totals = match &visible {
        Some(visible) => Some(visible.totals(0).await?),
        None => None,
    };
    let content = html! {
        (heading("Servers", "Each route with its health, its calls in the last 24 hours, and who may use it now.", &html! {}))
        div #results.stack data-live {
            @if let Some(visible) = &visible { (calls::caveats(&visible.coverage())) }
            @if servers.is_empty() { div.card { (empty("No routes are known", &html! {})) } }
            @for access in &servers { (card(access, totals.as_ref())) }
        }
    };
    Ok(page(&viewer, Section::Servers, "Servers", content).await)
}

fn card(access: &ServerAccess, totals: Option<&Totals>) -> Markup {
    let ServerAccess { server, users, rule_users } = access;
    let calls = |outcome: &str| {
        let (route, outcome) = (server.name.clone(), outcome.to_owned());
        link("calls", &CallSearch { route, outcome, ..CallSearch::default() })
    };
    html! {
        article.card.flush.server {
            header { h2 { (text(&server.name)) } (health(&server.origins)) }
            dl.facts {
                dt { "Served by" } dd { @for origin in &server.origins { (origin_line(origin, server.origins.len())) } }
                @if let Some(totals) = totals {
                    @let tally = totals.routes.get(&server.name).copied().unwrap_or_default();
                    dt { "Calls" } dd {
                        a href=(calls("allowed")) { (grouped(tally.allowed)) " allowed" } ", "
                        a href=(calls("denied")) { (grouped(tally.denied)) " denied" } ", "
                        a href=(calls("failed")) { (grouped(tally.failed)) " failed" }
                    }
                }
                dt { "Open to" } dd {
                    @if server.is_public { "Everyone, without a credential" }
                    @else {
                        (agents(users))
                        @if !server.scopes.is_empty() { ", with one of " (chips(&server.scopes, "")) }
                    }
                }
                @if !server.scopes.is_empty() && !users.roles.is_empty() { dt { "Roles" } dd { (chips(&users.roles, "")) } }
            }
            @if !server.rules.is_empty() { (rules(server, rule_users)) }
            p.aside {
                @if server.rules.is_empty() { "No rule limits its tools." }
                @else { "The first rule that matches decides. Where a kind has rules, what they do not list is denied." }
            }
        }
    }
}

fn rules(server: &Server, users: &[Users]) -> Markup {
    html! {
        table {
            thead { tr { th { "Tool, prompt or resource" } th { "Needs one of" } th { "Roles that may" } th { "Agents that may" } } }
            tbody { @for (rule, users) in server.rules.iter().zip(users) {
                @let is_free = rule.scopes.is_empty() && server.scopes.is_empty();
                tr {
                    td.lead { (text(rule.patterns.join(", "))) small { (rule.kind) @for condition in &rule.conditions { " · " (text(condition)) } } }
                    td data-label="Needs one of" { (chips(&rule.scopes, "no scope")) }
                    td data-label="Roles that may" { @if is_free { span.muted { "any" } } @else { (chips(&users.roles, "none")) } }
                    td data-label="Agents that may" { @if is_free && server.is_public { "Everyone" } @else { (agents(users)) } }
                }
            } }
        }
    }
}

fn agents(users: &Users) -> Markup {
    html! {
        @if users.count == 0 { span.muted { "No agent" } }
        @for (place, agent) in users.agents.iter().enumerate() {
            @if place > 0 { ", " }
            a href=(agent_link(agent)) { (clipped(agent)) }
        }
        @if users.count > users.agents.len() { " and " (grouped(users.count - users.agents.len())) " more" }
    }
}

fn health(origins: &[Origin]) -> Markup {
    match origins.iter().filter(|origin| !origin.is_healthy).count() {
        0 => badge("state", "healthy"),
        failing if failing == origins.len() => badge("state", "failing"),
        _ => badge("state", "degraded"),
    }
}

fn origin_line(origin: &Origin, of: usize) -> Markup {
    html! {
        div {
            code { (text(&origin.name)) }
            @if of > 1 && !origin.is_healthy { " " (badge("phase", "failing")) }
            @if let Some((at, error)) = &origin.last_error { small { "Last error, " (ago(*at)) ": " (text(error)) } }
        }
    }
}
