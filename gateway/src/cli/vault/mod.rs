//! `drawbridge vault`. All encryption happens here, on the operator's side or the agent's.

mod access;
mod agent;
mod contents;
mod home;
mod input;
mod operators;
mod run;
mod session;
mod show;

use std::path::PathBuf;

use drawbridge_certs::vault::{FieldName, Label};
use drawbridge_certs::{AgentName, Sha256};

use self::home::Home;
use super::agent::identity::IdentityArg;
use super::client::Admin;
use super::output::say;
use crate::admin::api::Failure;

#[derive(Debug, clap::Args)]
pub(super) struct VaultArgs {
    #[command(subcommand)]
    command: Command,
    /// Where the vault key and pins are kept [default: an agent's identity directory; for an
    /// operator $DRAWBRIDGE_OPERATOR_DIR, else ~/.config/drawbridge/operator]
    #[arg(long, global = true, value_name = "DIR", display_order = 99)]
    #[expect(clippy::doc_markdown, reason = "this is help text")]
    key_dir: Option<PathBuf>,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Make a vault; the first one also makes you its operator
    Create {
        vault: Label,
        /// Put it in a project, whose grants then apply to it
        #[arg(long)]
        project: Option<Label>,
    },
    /// Store a field from standard input, or the fields of a .env file
    Put(input::PutArgs),
    /// Remove fields from a vault
    Delete {
        vault: Label,
        #[arg(required = true, value_name = "FIELD")]
        fields: Vec<FieldName>,
    },
    /// Remove a vault and all that it holds, for good
    Destroy { vault: Label },
    /// Let agents or groups read a vault, or every vault of a project
    Grant(access::GrantArgs),
    /// Take a grant back
    Withdraw(access::Grants),
    /// Add agents to a group, or remove them
    #[command(subcommand)]
    Group(access::GroupCommand),
    /// Complete pending grants, and check agents' keys against their pins
    Wrap(access::WrapArgs),
    /// Replace a vault's data key, which clears its flags
    Rekey {
        #[arg(required_unless_present = "flagged", value_name = "VAULT")]
        vaults: Vec<Label>,
        /// Every vault that is flagged
        #[arg(long, conflicts_with = "vaults")]
        flagged: bool,
    },
    /// Retire an agent's lost or revoked key, so that it can register another
    Reset { agent: AgentName },
    /// List the vaults
    List,
    /// Show a vault's fields, readers and flags, without any value
    Show { vault: Label },
    /// List all grants and groups
    Grants,
    /// List agents' keys, or one agent's history of keys
    Keys { agent: Option<AgentName> },
    /// List, add and remove operators
    #[command(subcommand)]
    Operator(operators::Command),
    /// Pin the operators by their anchor, as a further operator or as an agent
    Trust {
        /// As `vault operator list` prints it for someone who is an operator already
        anchor: Sha256,
        /// Do it for this agent
        #[arg(long, value_name = "DIR")]
        identity: Option<PathBuf>,
        /// Forget which revisions have been seen, to accept a gateway that was restored from a backup
        #[arg(long)]
        forget: bool,
    },
    /// As an agent: make a vault key, and register it
    Register(agent::KeyArgs),
    /// As an agent: print a field's value, or list the vaults or a vault's fields
    Get(agent::GetArgs),
    /// As an agent: replace the vault key, keeping all access
    RotateKey(agent::KeyArgs),
    /// As an agent: run a command with secrets in its environment
    Run(run::RunArgs),
}

pub(super) async fn run(args: VaultArgs, admin: &Admin) -> anyhow::Result<()> {
    dispatch(args, admin).await.map_err(|error| {
        match error.downcast_ref::<drawbridge_agent::vault::Error>() {
            Some(cause) => Failure { code: cause.code().into(), message: cause.to_string() }.into(),
            None => super::agent::with_gateway_code(error),
        }
    })
}

async fn dispatch(VaultArgs { command, key_dir }: VaultArgs, admin: &Admin) -> anyhow::Result<()> {
    let (key_dir, format) = (key_dir.as_deref(), admin.format);
    let home = Home { admin, key_dir };
    match command {
        Command::Create { vault, project } => {
            contents::create(home, &vault, project.as_ref()).await
        }
        Command::Put(args) => contents::put(home, &args.vault, &args.read()?).await,
        Command::Delete { vault, fields } => contents::delete(home, &vault, &fields).await,
        Command::Destroy { vault } => contents::destroy(home, &vault).await,
        Command::Rekey { vaults, flagged } => contents::rekey(home, vaults, flagged).await,
        Command::Grant(args) => access::grant(home, &args).await,
        Command::Withdraw(grants) => access::withdraw(home, &grants).await,
        Command::Group(command) => access::group(home, &command).await,
        Command::Wrap(args) => access::wrap(home, &args).await,
        Command::Reset { agent } => access::reset(home, &agent).await,
        Command::List => show::list(admin).await,
        Command::Show { vault } => show::vault(admin, &vault, None).await,
        Command::Grants => show::grants(admin).await,
        Command::Keys { agent } => show::keys(admin, agent).await,
        Command::Operator(command) => operators::run(home, command).await,
        Command::Trust { anchor, identity, forget } => {
            match identity {
                Some(identity) => {
                    let place = agent::Place {
                        identity: IdentityArg { identity: Some(identity) },
                        url: None,
                    };
                    place.open(key_dir).await?.trust(anchor, forget)?;
                }
                None => home.trust(anchor, forget)?,
            }
            format.print(&serde_json::json!({ "anchor": anchor }), |_| {
                say!("Trusting the operators of the anchor {anchor}.");
            });
            Ok(())
        }
        Command::Register(args) => agent::register(&args, key_dir, format).await,
        Command::RotateKey(args) => agent::rotate(&args, key_dir, format).await,
        Command::Get(args) => agent::get(&args, key_dir, format).await,
        Command::Run(args) => run::run(&args, key_dir).await,
    }
}
