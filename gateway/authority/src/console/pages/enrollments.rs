//! Enrollments that wait for a decision.

use axum::response::{IntoResponse, Redirect, Response};
use drawbridge_certs::text::printable;
use maud::{Markup, html};
use serde::Deserialize;

use super::layout::{Section, page, refused};
use super::parts::{
    ago, counted, empty, field, fingerprint, form, heading, hidden, link, required_field, short,
    text, until, warnings,
};
use super::picker::{self, Picked};
use crate::GrantOptions;
use crate::approval::{Approval, Pending};
use crate::console::failure::Failure;
use crate::console::form::{Fields, optional, required};
use crate::console::viewer::{Choices, Viewer};

/// The oldest. Deciding them brings up the next.
const SHOWN: usize = 100;

/// The fields of both forms.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Decision {
    id: String,
    agent: String,
    sponsor: String,
    ttl: String,
    offline: String,
    reason: String,
    #[serde(flatten)]
    picked: Picked,
}

pub(super) async fn show(viewer: Viewer) -> Result<Response, Failure> {
    let content = requests(&viewer, &viewer.pending().await?, None).await;
    Ok(page(&viewer, Section::Enrollments, "Enrollments", content).await)
}

pub(super) async fn approve(
    viewer: Viewer,
    Fields(typed): Fields<Decision>,
) -> Result<Response, Failure> {
    let attempt = async {
        let approval = Approval {
            agent: required("Agent name", &typed.agent)?,
            scopes: typed.picked.scopes()?,
            ttl: optional("Lifetime", &typed.ttl)?,
        };
        let options =
            GrantOptions::new(typed.picked.roles()?, optional("Offline window", &typed.offline)?);
        let sponsor = optional("Sponsor", &typed.sponsor)?;
        let (issued, doubts) =
            viewer.approve(&typed.id, sponsor.clone(), approval, &options).await?;
        Ok(viewer.done("enrollments", html! {
            p {
                "Approved " strong { (text(typed.agent.trim())) } ", with "
                @match &sponsor { Some(sponsor) => (text(sponsor)), None => "you" }
                " as its sponsor. "
                @if issued.cert_pem.is_empty() { "Its AAuth enrollment is " } @else { "Its certificate is " }
                a href=(link("agents", &[("q", issued.serial)])) { code { (short(issued.serial)) } } "."
            }
            (warnings(&doubts))
        }))
    };
    conclude(&viewer, &typed, attempt.await).await
}

pub(super) async fn reject(
    viewer: Viewer,
    Fields(typed): Fields<Decision>,
) -> Result<Response, Failure> {
    let reason = Some(typed.reason.trim()).filter(|reason| !reason.is_empty());
    let reason = reason.unwrap_or("no reason was given");
    let outcome = viewer.reject(&typed.id, reason).await.map(|()| {
        viewer
            .done("enrollments", html! { p { "Rejected. The requester is told: " (text(reason)) } })
    });
    conclude(&viewer, &typed, outcome).await
}

/// A refusal shows that request alone, with what was typed.
async fn conclude(
    viewer: &Viewer,
    typed: &Decision,
    outcome: Result<Redirect, Failure>,
) -> Result<Response, Failure> {
    let failure = match outcome {
        Ok(done) => return Ok(done.into_response()),
        Err(failure) => failure,
    };
    let mut pending = viewer.pending().await?;
    if pending.iter().any(|request| request.id == typed.id) {
        pending.retain(|request| request.id == typed.id);
    }
    let content = requests(viewer, &pending, Some(typed)).await;
    Ok(refused(viewer, Section::Enrollments, &failure, content).await)
}

async fn requests(viewer: &Viewer, pending: &[Pending], typed: Option<&Decision>) -> Markup {
    let choices = viewer.choices().await;
    html! {
        (heading("Enrollments", "Only the key is verified. Compare its fingerprint with the requester before you approve.", &html! {}))
        div #requests.stack data-live="keep" {
            @for request in pending.iter().take(SHOWN) {
                (card(viewer, &choices, request, typed.filter(|typed| typed.id == request.id)))
            }
        }
        div #remainder data-live {
            @if pending.is_empty() {
                div.card { (empty("Nobody is waiting", &html! {
                    p { "An agent asks to join with this command, and appears here at once." }
                    pre { code { "drawbridge enroll " (viewer.gateway_url()) " --ca ca.crt --out identity --approval" } }
                })) }
            } @else if pending.len() > SHOWN {
                p.muted { "These are the oldest of " (counted(pending.len(), "request")) "." }
            }
        }
    }
}

fn card(viewer: &Viewer, choices: &Choices, request: &Pending, typed: Option<&Decision>) -> Markup {
    let suggested = request.agent_name.as_ref().map(ToString::to_string).unwrap_or_default();
    let fresh = Decision { agent: suggested, ..Decision::default() };
    let typed = typed.unwrap_or(&fresh);
    html! {
        article.card.request id={ "request-" (request.id) } tabindex="-1" data-row {
            div {
                h2 { (text(&request.requester_name)) }
                p.muted { (text(&request.requester_email)) }
                dl.facts {
                    dt { "Key SHA-256" } dd { (fingerprint(request.key_sha256)) }
                    @if let Some(application) = &request.aauth { dt { "Asks for" } dd { (text(application)) } }
                    @if let Some(reason) = &request.reason { dt { "Reason" } dd { (text(reason)) } }
                    @if let Some(device) = &request.device_info { dt { "Device" } dd { (text(device)) } }
                    dt { "Asked" } dd { (ago(request.created_at)) ", from " (request.address) }
                    dt { "Time left" } dd { (until(request.expires_at)) }
                }
            }
            div.decision {
                (form(viewer, "approve", &html! {
                    (hidden("id", &request.id))
                    @let suggestions = format!("requester-{}", request.id);
                    div.pair {
                        (required_field("Agent name", "agent", &typed.agent))
                        // The requester's address is only offered, since nobody has verified it.
                        label { span { "Sponsor" } input name="sponsor" value=(typed.sponsor) list=(suggestions) placeholder={ "you, " (viewer.name()) } spellcheck="false"; }
                    }
                    datalist id=(suggestions) { option value=(printable(&request.requester_email)) {} }
                    (picker::roles_and_scopes(choices, &typed.picked))
                    div.fields {
                        (field("Lifetime", "ttl", &typed.ttl, if request.aauth.is_some() { "the longest allowed" } else { "8h" }))
                        @if request.aauth.is_none() { (field("Offline window", "offline", &typed.offline, "7d")) }
                        button.primary { "Approve" }
                    }
                }))
                (form(viewer, "reject", &html! {
                    (hidden("id", &request.id))
                    div.fields {
                        (field("Reason for rejecting", "reason", &typed.reason, "the requester sees this"))
                        button.caution { "Reject" }
                    }
                }))
            }
        }
    }
}
