//! `drawbridge invite`.

use drawbridge_authority::tokens::{InviteRequest, Invited};
use drawbridge_certs::{AgentName, Scope, Span, Sponsor};

use super::client::Admin;
use super::grant::GrantArgs;
use super::output::{self, joined, say};
use crate::admin::api::InvitePerson;

#[derive(Debug, clap::Args)]
pub(super) struct InviteArgs {
    /// Who is invited, best by e-mail address; they become the agent's sponsor
    person: Sponsor,
    /// The agent's name [default: made from the person's]
    #[arg(long, value_name = "AGENT")]
    name: Option<AgentName>,
    #[command(flatten)]
    grant: GrantArgs,
    /// A scope to grant; repeat for more
    #[arg(long = "scope", value_name = "SCOPE")]
    scopes: Vec<Scope>,
    /// How long each of the agent's certificates lives, at most 24h [default: 8h]
    #[arg(long)]
    ttl: Option<Span>,
    /// How long the invitation can be used [default: 7d]
    #[arg(long, value_name = "DURATION")]
    expires: Option<Span>,
}

pub(super) async fn run(args: InviteArgs, admin: &Admin) -> anyhow::Result<()> {
    let mut invitation = InviteRequest::default();
    invitation.name = args.name;
    invitation.roles = args.grant.roles;
    invitation.offline = args.grant.offline;
    invitation.scopes = args.scopes;
    invitation.ttl = args.ttl;
    invitation.expires_in = args.expires;
    let request = InvitePerson { person: args.person, invitation };
    let invited: Invited = admin.post("/v1/invitations", &request).await?;
    admin.format.print(&invited, |invited| {
        // Standard output is the one line, so that it can be piped into a message.
        let Invited { invitation, id, agent, sponsor, scopes, expires_at, .. } = invited;
        output::tell(&format!("Send this line to {sponsor}, and to nobody else:"));
        say!("drawbridge join {invitation}");
        let scopes = joined(scopes).unwrap_or_else(|| "no scopes".to_owned());
        output::tell(&format!("It enrolls the agent {agent} ({scopes}) once, until {expires_at}."));
        output::tell(&format!("`drawbridge revoke --token {id}` ends it."));
    });
    output::warn(&invited.warnings);
    Ok(())
}
