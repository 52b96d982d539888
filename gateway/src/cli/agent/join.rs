//! `drawbridge join`: from an invitation to servers that an MCP client can use.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context as _, bail};
use drawbridge_agent::aauth::Profile;
use drawbridge_agent::store::Directory;
use drawbridge_agent::{Agent, Enrollment, GatewayUrl, Method, Server, Summary, pinned_roots};
use drawbridge_certs::text::printable;
use drawbridge_certs::{Certificate, Identity, Invitation, KeyType, files, text};
use serde::Serialize;

use super::clients::{Client, Configured, Entry};
use super::identity::{self, system_cas};
use crate::cli::Usage;
use crate::cli::issue::ensure_writable;
use crate::cli::output::{self, Format, say};

#[derive(Debug, clap::Args)]
pub(in crate::cli) struct JoinArgs {
    /// The word that you were sent; `-` reads it from standard input. Without it, the servers of your identity are listed again
    #[arg(value_name = "INVITATION")]
    words: Vec<String>,
    /// The identity directory to write [default: $DRAWBRIDGE_IDENTITY, else ~/.config/drawbridge/identity]
    #[arg(long, value_name = "DIR", alias = "identity")]
    #[expect(clippy::doc_markdown, reason = "this is help text")]
    out: Option<PathBuf>,
    /// Add the servers to this MCP client's configuration; repeat for more
    #[arg(long = "client", value_name = "NAME", value_delimiter = ',', ignore_case = true)]
    clients: Vec<Client>,
    /// Replace another agent's identity that is in the directory
    #[arg(long)]
    force: bool,
    /// The CA of the gateway's certificate, if neither the gateway nor this machine has it
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// ed25519, p256 or ml-dsa-65
    #[arg(long, default_value_t, value_name = "TYPE")]
    key_type: KeyType,
}

#[derive(Serialize)]
struct Joined {
    #[serde(flatten)]
    summary: Summary,
    identity: PathBuf,
    servers: Vec<Server>,
    clients: Vec<Configured>,
}

pub(super) async fn run(args: JoinArgs, format: Format) -> anyhow::Result<()> {
    let invitation = args.invitation()?;
    let directory = match &invitation {
        Some(_) => args.out.clone().or_else(identity::standard),
        None => args.out.clone().or_else(identity::usual),
    };
    let directory = std::path::absolute(directory.ok_or_else(|| match invitation {
        Some(_) => Usage("you have no home directory; give --out DIR".into()),
        None => Usage("give the invitation that you were sent".into()),
    })?)?;
    // An invitation works once, so a file that cannot be edited has to show before it is used.
    args.clients.iter().try_for_each(|client| client.check())?;
    if let Some(invitation) = invitation {
        enroll(invitation, &directory, &args).await?;
    }

    let again = || {
        format!(
            "the identity is in {0}, but its servers are not set up; go on with `drawbridge join --out {0}`",
            directory.display()
        )
    };
    let agent = Agent::open(Arc::new(Directory::new(&directory)), None, Arc::new(drop)).await?;
    let servers = agent.servers().await.with_context(again)?;
    let entries = Entry::all(&servers, &directory)?;
    let clients = args.clients.iter().map(|client| client.add(&entries));
    let clients = clients.collect::<Result<_, _>>().with_context(again)?;
    let joined = Joined { summary: agent.summary(), identity: directory, servers, clients };
    format.print(&joined, |joined| print(joined, &entries));
    Ok(())
}

impl JoinArgs {
    /// Several words are one invitation that a mail program has wrapped.
    fn invitation(&self) -> anyhow::Result<Option<Invitation>> {
        let text = match self.words.as_slice() {
            [] => return Ok(None),
            [dash] if dash == "-" => files::load(Path::new("/dev/stdin"), text::decode)?,
            words => words.concat(),
        };
        Ok(Some(text.parse().map_err(|error| Usage(format!("{error}")))?))
    }
}

async fn enroll(invitation: Invitation, directory: &Path, args: &JoinArgs) -> anyhow::Result<()> {
    let url: GatewayUrl = invitation.url.parse().map_err(anyhow::Error::msg)?;
    let present = Identity::load_public(directory).ok();
    let is_returning = present
        .as_ref()
        .is_some_and(|it| it.meta.agent == invitation.agent && it.meta.gateway_url == url.origin());
    if let Some(other) = present.filter(|_| !is_returning && !args.force) {
        bail!(
            "{} holds the agent {} of {}; choose another directory with --out, or replace it with --force. The invitation is still good",
            directory.display(),
            other.meta.agent,
            other.meta.gateway_url
        );
    }
    let held = [Identity::CHAIN, Identity::KEY, Profile::FILE];
    ensure_writable(directory, held.into_iter().filter(|_| !args.force && !is_returning))?;

    let given = args.ca.as_ref().map(|path| files::load(path, Certificate::parse_all));
    let given = given.transpose()?;
    let roots = pinned_roots(&url, invitation.ca, || given.unwrap_or_else(system_cas)).await?;
    let (name, method) = (Some(invitation.agent), Method::Token(invitation.token));
    let enrollment = Enrollment { url, roots, name, key_type: args.key_type, method };
    match enrollment.run(&Directory::create(directory)?, &super::to_standard_error()).await {
        // The same line, run again to add a client.
        Err(error) if is_returning && error.code() == "invitation_used" => {
            output::complain("note", "the invitation has been used; your identity stays as it is");
            Ok(())
        }
        Err(error) if error.code().starts_with("enrollment_token_") => {
            Err(error).context("the invitation is no longer good; ask for a new one")
        }
        outcome => Ok(outcome.map(drop)?),
    }
}

fn print(Joined { summary, identity, servers, clients }: &Joined, entries: &[Entry]) {
    say!("You are the agent {}. Its identity is in {}", summary.agent, identity.display());
    if servers.is_empty() {
        say!("It may use no server yet. Ask for a role, and then run `drawbridge join` again.");
        return;
    }
    say!("\nIt may use these servers:");
    output::table("  ", servers.iter().map(|server| [server.name.clone(), server.url.clone()]));
    say!("");
    for Configured { client, file, backup, is_changed } in clients {
        match backup {
            _ if !is_changed => say!("{client} has them already, in {}", file.display()),
            Some(backup) => {
                say!("Added them to {}, after copying it to {}", file.display(), backup.display());
            }
            None => say!("Wrote them to {}", file.display()),
        }
        if *is_changed {
            say!("Restart {client} to use them.");
        }
    }
    if clients.is_empty() {
        say!("`drawbridge join --client NAME` adds them to {}.", Client::NAMES);
        say!("Other MCP clients take these entries:\n");
        for line in Entry::as_json(entries).lines() {
            say!("{}", printable(line));
        }
    }
}
