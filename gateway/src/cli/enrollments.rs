//! `enrollments list`, `approve` and `reject`.

use drawbridge_authority::Delivery;
use drawbridge_authority::approval::{Approval, Pending};
use drawbridge_certs::{AgentName, Scope, Span, Sponsor};

use super::client::Admin;
use super::grant::GrantArgs;
use super::output::{self, say, text};
use crate::admin::api::{ApproveRequest, RejectRequest};

#[derive(Debug, clap::Subcommand)]
#[command(defer = true)]
pub(super) enum Command {
    /// List the enrollments that wait for a decision
    List,
    /// Issue the certificate, or enroll the AAuth key
    Approve {
        /// From `enrollments list`
        id: String,
        /// The agent's name: a new one, or that of a lapsed agent of the same sponsor
        #[arg(long)]
        agent: AgentName,
        /// The person who answers for the agent [default: you]
        #[arg(long, value_name = "WHO")]
        sponsor: Option<Sponsor>,
        #[command(flatten)]
        grant: GrantArgs,
        /// A scope to grant; repeat for more
        #[arg(long = "scope", value_name = "SCOPE")]
        scopes: Vec<Scope>,
        /// How long the certificate lives [default: 8h; for AAuth, the longest allowed]
        #[arg(long)]
        ttl: Option<Span>,
    },
    /// Turn an enrollment down
    Reject {
        /// From `enrollments list`
        id: String,
        /// What the requester is told
        #[arg(long)]
        reason: String,
    },
}

pub(super) async fn run(command: Command, admin: &Admin) -> anyhow::Result<()> {
    match command {
        Command::List => admin.format.print(
            &admin.get::<Vec<Pending>>("/v1/enrollments", &()).await?,
            |pending| {
                pending.iter().for_each(print);
                say!(
                    "{} waiting. Only the key is verified; the rest is the requester's word.",
                    output::counted(pending.len(), "enrollment")
                );
            },
        ),
        Command::Approve { id, agent, sponsor, grant, scopes, ttl } => {
            let is_own = sponsor.is_none();
            let approval = Approval { agent, scopes, ttl };
            let request = ApproveRequest { id, approval, sponsor, options: grant.into() };
            admin.format.print_warned(&admin.post("/v1/approve", &request).await?, |issued: &Delivery| {
                let what =
                    if issued.cert_pem.is_empty() { "AAuth enrollment" } else { "certificate" };
                say!(
                    "Approved {}: {what} {}, until {}",
                    issued.agent_id,
                    issued.serial,
                    issued.expires_at
                );
                if is_own {
                    say!("You sponsor it. With --sponsor, `revoke --sponsor` finds its real owner.");
                }
            });
        }
        Command::Reject { id, reason } => {
            let answer: serde_json::Value =
                admin.post("/v1/reject", &RejectRequest { id, reason }).await?;
            admin.format.print(&answer, |_| say!("Rejected"));
        }
    }
    Ok(())
}

fn print(request: &Pending) {
    let requester = match request.requester_email.as_str() {
        "" => request.requester_name.clone(),
        email => format!("{} <{email}>", request.requester_name),
    };
    output::fields([
        ("id", Some(request.id.clone())),
        ("key sha256", Some(request.key_sha256.to_string())),
        ("asks for", text(request.aauth.as_ref())),
        ("requester", Some(requester)),
        ("suggested name", text(request.agent_name.as_ref())),
        ("reason", request.reason.clone()),
        ("device", request.device_info.clone()),
        ("from", Some(request.address.to_string())),
        ("expires", Some(request.expires_at.to_string())),
    ]);
    say!("");
}
