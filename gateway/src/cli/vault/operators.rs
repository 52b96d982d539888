//! `vault operator`: who can open and sign for the vaults.

use std::path::PathBuf;

use anyhow::{Context as _, ensure};
use drawbridge_authority::vault::{Action, Change};
use drawbridge_certs::files;
use drawbridge_certs::vault::{
    Label, Operator, Operators, Pins, Policy, Signed, Step, Succession, VaultPublicKey,
};
use serde_json::json;

use super::home::Home;
use super::session::{Session, is_conflict};
use super::{contents, show};
use crate::cli::output::{self, complain, say};

#[derive(Debug, clap::Subcommand)]
pub(super) enum Command {
    /// Print your public key, for an operator to add; the key is made if need be
    Key,
    /// Let someone else open and change every vault
    Add {
        name: Label,
        /// What their `vault operator key` printed
        #[arg(value_name = "PUBLIC_KEY_FILE")]
        file: PathBuf,
    },
    /// Remove an operator, replacing the data key of every vault
    Remove { name: Label },
    /// List the operators, and print the anchor by which others pin them
    List,
    /// Begin anew after every operator's key is lost; agents keep their keys
    StartOver {
        /// No vault can be opened again, so all are removed
        #[arg(long, required = true)]
        destroy_all_vaults: bool,
    },
}

pub(super) async fn run(home: Home<'_>, command: Command) -> anyhow::Result<()> {
    let (admin, format) = (home.admin, home.admin.format);
    let session = match command {
        Command::Key => {
            let key = home.ensure_key()?.public().clone();
            let printed = json!({ "public_key": key, "fingerprint": key.fingerprint() });
            format.print(&printed, |_| say!("{}", key.to_string().trim_end()));
            return Ok(());
        }
        Command::StartOver { .. } => {
            let keyring = home.keyring()?;
            admin.post::<()>("/v1/vault/erase", &()).await?;
            keyring.keep_pins(&home.pins_file(), &Pins::default())?;
            format.print(&json!({ "operators": [] }), |_| {
                say!("There are no vaults and no operators now.");
            });
            return Ok(());
        }
        Command::Add { name, file } => {
            add(home, Operator { name, public_key: files::load(&file, VaultPublicKey::parse)? })
                .await?
        }
        Command::Remove { name } => remove(home, &name).await?,
        // Verified, since others will pin the anchor that this prints.
        Command::List => Session::open(home).await?,
    };
    let Operators { anchor, members, .. } = &session.operators;
    let rows =
        members.iter().map(|it| [it.name.to_string(), it.public_key.fingerprint().to_string()]);
    let listed: Vec<_> =
        rows.clone().map(|[name, key]| json!({ "name": name, "fingerprint": key })).collect();
    format.print(&json!({ "anchor": anchor, "operators": listed }), |_| {
        output::headed(["OPERATOR", "KEY SHA-256"], rows);
        say!("\nAnchor: {anchor}");
    });
    Ok(())
}

/// Makes the caller the first operator, if there is none.
pub(super) async fn ensure_founded(home: Home<'_>) -> anyhow::Result<()> {
    let is_founded = async || anyhow::Ok(!show::setup(home.admin).await?.operators.is_empty());
    if is_founded().await? {
        return Ok(());
    }
    // Another command of ours may have founded and pinned them meanwhile.
    let pins = home.keyring()?.pins(&home.pins_file())?;
    if pins.is_some_and(|pins| pins.anchor.is_some()) {
        ensure!(
            is_founded().await?,
            "the gateway shows no operators, though some are pinned for its data directory; if that has been made afresh, run `drawbridge vault operator start-over --destroy-all-vaults`"
        );
        return Ok(());
    }
    let key = home.ensure_key()?;
    let user = uzers::get_current_username().and_then(|name| name.to_str()?.parse().ok());
    let name: Label = user.map_or_else(|| "operator".parse(), Ok)?;
    let founder = Operator { name: name.clone(), public_key: key.public().clone() };
    let link = Succession::sign(None, Step::Add(founder), &key)?;
    let anchor = link.digest();
    let policy = Some(Signed::new(&Policy { anchor, revision: 1, ..Policy::default() }, &key)?);
    let change = Change::new(Action::Operator, format_args!("added {name}"), 0);
    match home
        .admin
        .post("/v1/vault/change", &Change { succession: Some(link), policy, ..change })
        .await
    {
        Ok(()) => complain(
            "note",
            &format!("the gateway had no operator, so you are the first; the anchor is {anchor}"),
        ),
        Err(error) if is_conflict(&error) => {}
        Err(error) => return Err(error),
    }
    Ok(())
}

async fn add(home: Home<'_>, new: Operator) -> anyhow::Result<Session<'_>> {
    let mut session = Session::open(home).await?;
    let detail = format!("added {}, SHA-256 {}", new.name, new.public_key.fingerprint());
    succeed(&mut session, Step::Add(new), &detail).await?;
    for vault in session.policy.vaults.clone().values() {
        session.settle(&vault.name).await?;
    }
    Ok(session)
}

/// The new data keys come first: they also replace all that the leaver has signed.
async fn remove<'a>(home: Home<'a>, name: &Label) -> anyhow::Result<Session<'a>> {
    let mut session = Session::open(home).await?;
    let leaver = session.operators.members.iter().find(|member| member.name == *name);
    let leaver = &leaver.with_context(|| format!("there is no operator {name}"))?.public_key;
    ensure!(leaver != session.key.public(), "you cannot remove yourself; another operator can");
    let leaver = leaver.default_id();
    for vault in session.policy.vaults.clone().values() {
        contents::replace_data_key(&mut session, &vault.name, Some(&leaver)).await?;
    }
    succeed(&mut session, Step::Remove(leaver), &format!("removed {name}")).await?;
    Ok(session)
}

async fn succeed(session: &mut Session<'_>, step: Step, detail: &str) -> anyhow::Result<()> {
    let append = async |session: &mut Session<'_>| {
        let link = Succession::sign(Some(&session.operators), step.clone(), &session.key)?;
        let change = session.change_to(Action::Operator, detail, session.policy.clone())?;
        session.commit(Change { succession: Some(link), ..change }).await
    };
    session.retrying(append).await
}
