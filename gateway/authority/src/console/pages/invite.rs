//! Inviting a colleague.

use axum::response::Response;
use maud::{Markup, html};
use serde::Deserialize;

use super::layout::{Section, page, refused};
use super::parts::{field, form, heading, required_field, secret, text, utc, warnings};
use super::picker::{self, Picked};
use crate::console::failure::Failure;
use crate::console::form::{Fields, optional, required};
use crate::console::viewer::Viewer;
use crate::tokens::{InviteRequest, Invited};

const TITLE: &str = "Invite someone";

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Typed {
    person: String,
    agent: String,
    ttl: String,
    offline: String,
    expires: String,
    #[serde(flatten)]
    picked: Picked,
}

pub(super) async fn ask(viewer: Viewer) -> Result<Response, Failure> {
    viewer.ensure_admin()?;
    let content = questions(&viewer, &Typed::default()).await;
    Ok(page(&viewer, Section::People, TITLE, content).await)
}

pub(super) async fn invite(viewer: Viewer, Fields(typed): Fields<Typed>) -> Response {
    let attempt = async {
        let request = InviteRequest {
            name: optional("Agent name", &typed.agent)?,
            roles: typed.picked.roles()?,
            scopes: typed.picked.scopes()?,
            ttl: optional("Certificate lifetime", &typed.ttl)?,
            offline: optional("Offline window", &typed.offline)?,
            expires_in: optional("Invitation expires in", &typed.expires)?,
        };
        viewer.invite(required("Person", &typed.person)?, request).await
    };
    match attempt.await {
        // Not left as a notice for the next page, which the cookie alone could fetch.
        Ok(invited) => page(&viewer, Section::People, TITLE, reveal(&invited)).await,
        Err(failure) => {
            refused(&viewer, Section::People, &failure, questions(&viewer, &typed).await).await
        }
    }
}

async fn questions(viewer: &Viewer, typed: &Typed) -> Markup {
    let choices = viewer.choices().await;
    html! {
        (heading(TITLE, "They get one command to run, and become the sponsor of their agent.", &html! {}))
        div.card.narrow {
            (form(viewer, "invite", &html! {
                div.columns {
                    (required_field("Person’s email address", "person", &typed.person))
                    (field("Agent name", "agent", &typed.agent, "from the address"))
                }
                (picker::roles_and_scopes(&choices, &typed.picked))
                div.columns {
                    (field("Certificate lifetime", "ttl", &typed.ttl, "8h"))
                    (field("Offline window", "offline", &typed.offline, "7d"))
                    (field("Invitation expires in", "expires", &typed.expires, "7d"))
                }
                p.muted { "Within the offline window, an agent whose certificate has expired renews it by itself." }
                div.actions { button.primary { "Create invitation" } a.button href="people" { "Cancel" } }
            }))
        }
    }
}

fn reveal(invited: &Invited) -> Markup {
    html! {
        (heading(TITLE, "Copy it now: it is not shown again.", &html! { a.button href="people" { "Done" } }))
        div.notice.good role="status" { div.stack {
            p { "Send this line to " strong { (text(&invited.sponsor)) } ", and to nobody else." }
            (secret(&format!("drawbridge join {}", invited.invitation), "people"))
            p { "It enrolls the agent " strong { (text(&invited.agent)) } " once, until " (utc(invited.expires_at)) "." }
            (warnings(&invited.warnings))
        } }
    }
}
