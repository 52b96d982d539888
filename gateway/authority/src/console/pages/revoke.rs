//! Revoking, after a dry run has shown what it will hit.

use axum::extract::Query;
use axum::response::{Redirect, Response};
use drawbridge_certs::{IssuerId, Serial};
use drawbridge_revocation::{CredentialId, Effect, Record, Report, Withdrawn};
use maud::{Markup, html};
use serde::{Deserialize, Serialize};

use super::credential::section;
use super::layout::{Section, page};
use super::parts::{agent_link, counted, field, form, grouped, heading, link, mention, name, text};
use crate::console::failure::Failure;
use crate::console::form::Fields;
use crate::console::viewer::{Reach, Viewer};

/// The counts are of all.
const LISTED: usize = 100;

#[derive(Serialize, Deserialize)]
pub(super) struct Target {
    issuer: IssuerId,
    serial: Serial,
    #[serde(default)]
    reach: Reach,
}

#[derive(Deserialize)]
pub(super) struct Confirmation {
    #[serde(default)]
    pub(super) reason: String,
}

pub(super) async fn preview(
    viewer: Viewer,
    Fields(target): Fields<Target>,
) -> Result<Response, Failure> {
    let record = viewer.credential(target.id()).await?;
    let planned = viewer.revoke(&record, target.reach, "", Effect::DryRun).await?;
    let title = format!("Revoke {}", name(&record));
    let content = html! {
        (heading(&title, "This is a preview. Nothing has changed yet, and a revocation cannot be undone.", &html! {}))
        div.stack.narrow {
            (reaches(&viewer, &record, target.reach))
            (confirm(&viewer, &planned, "Revoke", &link("revoke", &target), &target.page(&record)))
        }
    };
    Ok(page(&viewer, section(&record), &title, content).await)
}

pub(super) async fn revoke(
    viewer: Viewer,
    Query(target): Query<Target>,
    Fields(Confirmation { reason }): Fields<Confirmation>,
) -> Result<Redirect, Failure> {
    let record = viewer.credential(target.id()).await?;
    let done = viewer.revoke(&record, target.reach, &reason, Effect::Apply).await?;
    Ok(viewer.done(&target.page(&record), outcome(&done)))
}

/// The preview that revokes as much of an agent as the viewer may.
pub(super) fn of_agent(viewer: &Viewer, record: &Record) -> String {
    let CredentialId { issuer, serial } = record.id;
    let reach = if viewer.is_admin() { Reach::Agent } else { Reach::Credential };
    link("revoke", &Target { issuer, serial, reach })
}

/// What a dry run found, and the form that makes it real.
pub(super) fn confirm(
    viewer: &Viewer,
    planned: &Withdrawn<Report>,
    verb: &str,
    action: &str,
    cancel: &str,
) -> Markup {
    let Withdrawn { outcome: report, connections_closed, .. } = planned;
    html! {
        section #preview.card.flush {
            header { h2 {
                "This will revoke " (counted(report.changed, "credential"))
                " and close " (counted(*connections_closed, "connection"))
            } }
            (hits(report))
        }
        @if let Some(subject) = &report.banned {
            div.notice.warning { p { "It also bans " strong { (text(subject)) } " from getting new credentials, until you lift the ban." } }
        }
        div.card { (form(viewer, action, &html! {
            (field("Reason", "reason", "", "for the audit trail"))
            div.actions {
                button.danger disabled[report.changed == 0 && report.banned.is_none()] { (verb) }
                a.button href=(cancel) { "Cancel" }
            }
        })) }
    }
}

pub(super) fn outcome(done: &Withdrawn<Report>) -> Markup {
    let Withdrawn { outcome: report, connections_closed, fleet } = done;
    html! {
        p {
            @if report.changed == 0 { "It was already revoked." } @else {
                "Revoked " (counted(report.changed, "credential")) " and closed " (counted(*connections_closed, "connection")) "."
            }
            @if let Some(subject) = &report.banned { " Banned " (text(subject)) "." }
        }
        (super::fleet::confirmation(fleet.as_deref()))
    }
}

impl Target {
    fn id(&self) -> CredentialId {
        CredentialId { issuer: self.issuer, serial: self.serial }
    }

    /// The page of what is revoked.
    fn page(&self, record: &Record) -> String {
        if self.reach == Reach::Agent {
            agent_link(name(record))
        } else {
            link("credential", &record.id)
        }
    }
}

fn reaches(viewer: &Viewer, record: &Record, chosen: Reach) -> Markup {
    let own = if section(record) == Section::Tokens {
        "The token and its agents"
    } else {
        "This credential"
    };
    let all = [
        (Reach::Credential, own),
        (Reach::TokenAlone, "Only the token"),
        (Reach::Agent, "The whole agent"),
        (Reach::Key, "All with its key"),
        (Reach::Sponsor, "All of its sponsor"),
    ];
    let CredentialId { issuer, serial } = record.id;
    html! {
        nav.tabs aria-label="What to revoke" {
            @for (reach, label) in all {
                @if reach.selection(record).is_some() && viewer.may_revoke(record, reach) {
                    a href=(link("revoke", &Target { issuer, serial, reach }))
                        aria-current=[(reach == chosen).then_some("true")] { (label) }
                }
            }
        }
    }
}

fn hits(report: &Report) -> Markup {
    html! {
        @if report.changed > 0 {
            table.compact {
                thead { tr { th { "Name" } th { "Sponsor" } th.minor { "Serial" } } }
                tbody {
                    @for hit in report.credentials.iter().take(report.changed.min(LISTED)) {
                        tr {
                            td.lead.clip { (mention(hit)) }
                            td.clip { @if let Some(sponsor) = &hit.sponsor { (text(sponsor)) } }
                            td.minor { code.serial { (hit.serial) } }
                        }
                    }
                }
            }
        }
        @if report.changed > LISTED { p.aside { "And " (grouped(report.changed - LISTED)) " more." } }
        @if report.already_revoked > 0 { p.aside { "Already revoked: " (counted(report.already_revoked, "credential")) "." } }
    }
}
