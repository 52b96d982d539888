//! One credential: its facts, suspending and resuming it, and its scopes.

use axum::response::{Redirect, Response};
use drawbridge_certs::{IssuerId, Serial};
use drawbridge_revocation::{CredentialId, Kind, Phase, Record, State, Terms};
use maud::{Markup, html};
use serde::Deserialize;

use super::layout::{Section, page};
use super::parts::{
    self, agent_link, chips, counted, fingerprint, form_for, heading, link, short, text, time_left,
    utc,
};
use super::picker::{self, Picked};
use super::tokens;
use crate::console::failure::Failure;
use crate::console::form::Fields;
use crate::console::viewer::{Search, StateFilter, Viewer};

#[derive(Deserialize)]
pub(super) struct NewScopes {
    issuer: IssuerId,
    serial: Serial,
    #[serde(flatten)]
    picked: Picked,
}

pub(super) async fn show(
    viewer: Viewer,
    Fields(id): Fields<CredentialId>,
) -> Result<Response, Failure> {
    let record = viewer.credential(id).await?;
    let (name, phase, section) = (parts::name(&record), record.state.phase(), section(&record));
    let activity = if section == Section::Tokens {
        token_usage(&viewer, &record).await?
    } else {
        html! {}
    };
    let choices = viewer.choices().await;
    let actions = html! {
        @if section == Section::Agents && record.terms.is_some() { a.button href=(agent_link(&name)) { "Its agent" } }
        @if viewer.is_admin() {
            a.button href=(link("audit", &[("q", id.serial)])) { "History" }
            @if phase == Phase::Suspended { (form_for(&viewer, "resume", id, &html! { button { "Resume" } })) }
            @if phase.is_admitted() { (form_for(&viewer, "suspend", id, &html! { button { "Suspend" } })) }
        }
        a.button.caution href=(link("revoke", &id)) { "Revoke…" }
    };
    let content = html! {
        div #title data-live { (heading(&name, parts::kind(&record), &actions)) }
        div.columns {
            section #facts.card data-live { (facts(&viewer, &record)) }
            div.stack {
                @if section == Section::Tokens { div #activity data-live { (activity) } }
                @if let Some(terms) = record.terms.as_ref().filter(|_| phase.is_live() && viewer.is_admin()) {
                    section.card { (form_for(&viewer, "scopes", id, &html! {
                        (picker::scopes(&choices, &Picked::holding(&terms.scopes, &choices)))
                        p.muted { "A change applies to the next request, on open connections too." }
                        div.actions { button { "Save" } }
                    })) }
                }
            }
        }
    };
    Ok(page(&viewer, section, &name, content).await)
}

pub(super) async fn suspend(
    viewer: Viewer,
    Fields(id): Fields<CredentialId>,
) -> Result<Redirect, Failure> {
    let done = viewer.suspend(&viewer.credential(id).await?).await?;
    Ok(viewer.done(&link("credential", &id), html! {
        p { "Suspended " (counted(done.outcome.len(), "credential")) " and closed " (counted(done.connections_closed, "connection")) "." }
        (super::fleet::confirmation(done.fleet.as_deref()))
    }))
}

pub(super) async fn resume(
    viewer: Viewer,
    Fields(id): Fields<CredentialId>,
) -> Result<Redirect, Failure> {
    let changed = viewer.resume(&viewer.credential(id).await?).await?;
    Ok(viewer.done(
        &link("credential", &id),
        html! { p { "Lifted the suspension of " (counted(changed.len(), "credential")) "." } },
    ))
}

pub(super) async fn set_scopes(
    viewer: Viewer,
    Fields(typed): Fields<NewScopes>,
) -> Result<Redirect, Failure> {
    let id = CredentialId { issuer: typed.issuer, serial: typed.serial };
    viewer.set_scopes(&viewer.credential(id).await?, typed.picked.scopes()?).await?;
    Ok(viewer.done(&link("credential", &id), html! { p { "The scopes are saved." } }))
}

pub(super) fn section(record: &Record) -> Section {
    match record.terms.as_deref() {
        Some(Terms { kind: Kind::EnrollmentToken, .. }) => Section::Tokens,
        _ => Section::Agents,
    }
}

async fn token_usage(viewer: &Viewer, token: &Record) -> Result<Markup, Failure> {
    let quota = viewer.quota(token).await?;
    let minted = Search::new(&token.id.serial.to_string(), StateFilter::All);
    Ok(html! {
        section.card {
            header { h2 { "Usage" } span { a href=(link("agents", &minted)) { "Its agents" } " · " a href=(link("calls", &[("token", token.id.serial)])) { "Their calls" } } }
            dl.facts {
                dt { "Agents" } dd { (tokens::usage(quota.agents, quota.max_agents)) }
                dt { "Uses" } dd { (tokens::usage(quota.used, quota.max_uses)) }
            }
        }
    })
}

fn facts(viewer: &Viewer, record: &Record) -> Markup {
    let relative = |label: &str, id: Option<CredentialId>| {
        html! {
            @if let Some(id) = id { dt { (label) } dd { a href=(link("credential", &id)) { code { (short(id.serial)) } } } }
        }
    };
    html! {
        dl.facts {
            dt { "State" } dd { (parts::state(record.state.phase())) }
            @if let State::Revoked(revocation) = &record.state {
                dt { "Revoked" } dd { (utc(revocation.at)) }
                @if let Some(reason) = &revocation.reason { dt { "Reason" } dd { (text(reason)) } }
            }
            @if record.state.phase().is_live() {
                dt { "Time left" } dd { (time_left(record)) }
                dt { "Connections" } dd { (viewer.connections(record)) }
            }
            @if let Some(terms) = &record.terms {
                dt { "Sponsor" } dd { (text(&terms.sponsor)) }
                @if let Some(id) = &terms.sponsor_id { dt { "Sponsor id" } dd { (text(id)) } }
                dt { "Scopes" } dd { (chips(&terms.scopes, "none")) }
                @if let Some(allowance) = &terms.allowance { dt { "Domains" } dd { (chips(&allowance.domains, "any")) } }
                @if let Kind::Outside { subject } = &terms.kind { dt { "Subject" } dd { (text(subject)) } }
                @for (name, value) in terms.attributes.iter().flatten() { dt { code { (name) } } dd { (text(value)) } }
                dt { "Issued" } dd { (utc(terms.issued_at)) }
                dt { "Valid until" } dd { (utc(terms.not_after)) }
                @if let Some(key) = terms.key { dt { "Key SHA-256" } dd { (fingerprint(key)) } }
                (relative("Derived from", terms.ancestors.first().copied()))
                (relative("Renewal of", terms.renews))
            }
            (relative("Renewed as", record.state.supersession().map(|grace| grace.successor)))
            dt { "Serial" } dd { code { (record.id.serial) } }
            dt { "Issuer" } dd { code { (record.id.issuer) } }
        }
    }
}
