//! An agent's commands: `register`, `rotate-key` and `get`.

use std::io::{IsTerminal as _, Write as _};
use std::path::Path;
use std::sync::Arc;

use anyhow::Context as _;
use drawbridge_agent::store::Directory;
use drawbridge_agent::vault::{Client, Error};
use drawbridge_agent::{Agent, GatewayUrl};
use drawbridge_certs::text::printable;
use drawbridge_certs::vault::{AgentKey, FieldName, KeyBits, Label};
use serde_json::json;

use super::show::table_or;
use crate::cli::agent::identity::IdentityArg;
use crate::cli::output::{self, Format, say};

#[derive(Debug, clap::Args)]
pub(super) struct Place {
    #[command(flatten)]
    pub(super) identity: IdentityArg,
    /// The gateway's https URL [default: the one in meta.json]
    #[arg(long)]
    pub(super) url: Option<GatewayUrl>,
}

#[derive(Debug, clap::Args)]
pub(super) struct KeyArgs {
    #[command(flatten)]
    place: Place,
    /// The size of a new RSA key: 2048, 3072 or 4096 [default: 3072]
    #[arg(long)]
    bits: Option<KeyBits>,
}

#[derive(Debug, clap::Args)]
pub(super) struct GetArgs {
    /// Without it, the vaults are listed
    vault: Option<Label>,
    /// Without it, the vault's fields are listed
    field: Option<FieldName>,
    #[command(flatten)]
    place: Place,
}

impl Place {
    pub(super) async fn open(&self, key_dir: Option<&Path>) -> anyhow::Result<Client> {
        let directory = self.identity.directory()?;
        // Every failure ends the command, and is printed then.
        let store = Arc::new(Directory::new(&directory));
        let agent = Agent::open(store, self.url.clone(), Arc::new(drop)).await?;
        Ok(Client::open(agent, key_dir.unwrap_or(&directory))?)
    }
}

pub(super) async fn register(
    args: &KeyArgs,
    key_dir: Option<&Path>,
    format: Format,
) -> anyhow::Result<()> {
    let client = args.place.open(key_dir).await?;
    print_key(&client, &client.register(args.bits.unwrap_or_default()).await?, "Registered", format)
}

pub(super) async fn rotate(
    args: &KeyArgs,
    key_dir: Option<&Path>,
    format: Format,
) -> anyhow::Result<()> {
    let client = args.place.open(key_dir).await?;
    print_key(&client, &client.rotate_key(args.bits.unwrap_or_default()).await?, "Rotated", format)
}

pub(super) async fn get(
    args: &GetArgs,
    key_dir: Option<&Path>,
    format: Format,
) -> anyhow::Result<()> {
    let client = args.place.open(key_dir).await?;
    let Some(vault) = &args.vault else {
        format.print(&client.vaults().await?, |vaults| {
            let rows = vaults.iter().map(|vault| {
                [
                    vault.name.to_string(),
                    vault.dek_version.map_or("pending", |_| "active").to_owned(),
                ]
            });
            table_or(["VAULT", "ACCESS"], rows, "No vaults.");
        });
        return Ok(());
    };
    let secrets = client.read(vault).await?;
    // Whoever reads the output may be slow, or may be waiting for the keyring.
    drop(client);
    let Some(field) = &args.field else {
        format.print(&secrets.keys().collect::<Vec<_>>(), |names| {
            for name in names {
                say!("{name}");
            }
        });
        return Ok(());
    };
    let value = secrets.get(field).ok_or_else(|| Error::NoField(vault.clone(), field.clone()))?;
    let mut output = std::io::stdout();
    match format {
        Format::Json => {
            let value =
                str::from_utf8(value).ok().context("the value is not text; leave out --json")?;
            output::print_json(&json!({ "vault": vault, "field": field, "value": value }));
        }
        Format::Text if output.is_terminal() => {
            for line in String::from_utf8_lossy(value).lines() {
                say!("{}", printable(line));
            }
        }
        Format::Text => {
            output.write_all(value).and_then(|()| output.flush()).context("standard output")?;
        }
    }
    Ok(())
}

fn print_key(client: &Client, key: &AgentKey, done: &str, format: Format) -> anyhow::Result<()> {
    let (agent, anchor) = (client.name(), client.anchor()?);
    let AgentKey { encryption_key_id: id, fingerprint, .. } = key;
    format.print(
        &json!({ "agent": agent, "key_id": id, "fingerprint": fingerprint, "anchor": anchor }),
        |_| {
            say!("{done} the vault key of {agent}.");
            let anchor = output::text(anchor.as_ref());
            output::fields([
                ("Key id", Some(id.to_string())),
                ("Key SHA-256", Some(fingerprint.to_string())),
                (
                    "Anchor",
                    anchor.or_else(|| {
                        Some("pinned at the first read, or by `vault trust`".to_owned())
                    }),
                ),
            ]);
        },
    );
    Ok(())
}
