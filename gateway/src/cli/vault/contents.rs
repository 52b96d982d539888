//! Creating and destroying vaults, changing their fields, and replacing their data keys.

use std::collections::BTreeSet;

use anyhow::{Context as _, ensure};
use drawbridge_agent::vault::Secrets;
use drawbridge_authority::vault::{Action, Change, Contents, KeyState};
use drawbridge_certs::vault::{
    Checkpoint, DataKey, FieldName, Fields, KeyId, Label, Listing, Signed, VaultId,
};

use super::home::Home;
use super::session::{Session, no_vault};
use super::{operators, show};
use crate::cli::output::{complain, counted, joined, say};

pub(super) async fn create(
    home: Home<'_>,
    name: &Label,
    project: Option<&Label>,
) -> anyhow::Result<()> {
    operators::ensure_founded(home).await?;
    let mut session = Session::open(home).await?;
    let create = async |session: &mut Session<'_>| {
        let mut policy = session.policy.clone();
        ensure!(policy.find(name.as_str()).is_none(), "there is a vault {name} already");
        let id = VaultId::random();
        let data_key = DataKey::generate(id.clone(), 1);
        let checkpoint =
            Checkpoint::first(name.clone(), policy.revision.saturating_add(1), &data_key);
        let checkpoint = Signed::new(&checkpoint, &session.key)?;
        let listing =
            Listing { name: name.clone(), project: project.cloned(), grants: BTreeSet::new() };
        let mut wraps = session.wrap_for_operators(&data_key, |_| true)?;
        wraps.extend(session.wrap_for_agents(&data_key, &policy.readers(&listing)).await?);
        policy.vaults.insert(id, listing);
        let change = session.change_to(Action::Create, name.as_str(), policy)?;
        let contents = Some(Contents { checkpoint, fields: Fields::new() });
        session.commit(Change { contents, wraps, ..change }).await
    };
    session.retrying(create).await?;
    show::vault(home.admin, name, Some(format!("Created the vault {name}."))).await
}

pub(super) async fn destroy(home: Home<'_>, name: &Label) -> anyhow::Result<()> {
    let mut session = Session::open(home).await?;
    let destroyed = session.edit(Action::Destroy, name.as_str(), async |_, policy| {
        let id = policy.find(name.as_str()).with_context(|| no_vault(name))?.0.clone();
        policy.vaults.remove(&id);
        Ok(())
    });
    destroyed.await?;
    let done = serde_json::json!({ "destroyed": name });
    home.admin.format.print(&done, |_| say!("Destroyed the vault {name}."));
    Ok(())
}

pub(super) async fn put(home: Home<'_>, name: &Label, values: &Secrets) -> anyhow::Result<()> {
    let detail = about(name, &values.keys().collect::<Vec<_>>());
    let put = async |session: &mut Session<'_>| {
        let mut opened = session.open_vault(name).await?;
        for (field, value) in values {
            opened.fields.insert(field.clone(), opened.data_key.seal(field, value)?);
        }
        session.store(Action::Put, &detail, opened, Vec::new()).await
    };
    Session::open(home).await?.retrying(put).await?;
    let done = format!("Stored {} in {name}.", counted(values.len(), "field"));
    show::vault(home.admin, name, Some(done)).await
}

pub(super) async fn delete(
    home: Home<'_>,
    name: &Label,
    fields: &[FieldName],
) -> anyhow::Result<()> {
    let fields: BTreeSet<_> = fields.iter().collect();
    let detail = about(name, &fields.iter().copied().collect::<Vec<_>>());
    let delete = async |session: &mut Session<'_>| {
        let mut opened = session.open_vault(name).await?;
        for field in &fields {
            let removed = opened.fields.remove(*field);
            removed.with_context(|| format!("the vault {name} has no field {field}"))?;
        }
        session.store(Action::Delete, &detail, opened, Vec::new()).await
    };
    Session::open(home).await?.retrying(delete).await?;
    let done = format!("Deleted {} from {name}.", counted(fields.len(), "field"));
    show::vault(home.admin, name, Some(done)).await
}

pub(super) async fn rekey(
    home: Home<'_>,
    mut names: Vec<Label>,
    flagged: bool,
) -> anyhow::Result<()> {
    let mut session = Session::open(home).await?;
    if flagged {
        let reports = show::reports(home.admin).await?.into_iter();
        names.extend(reports.filter(|report| !report.flags.is_empty()).map(|report| report.name));
    }
    for name in &names {
        replace_data_key(&mut session, name, None).await?;
    }
    let done = format!(
        "Replaced the data key of {}. Change any secret that a former reader may have kept.",
        counted(names.len(), "vault")
    );
    show::readers(home.admin, &names, |_| true, &done).await
}

/// Encrypts every field anew, for the vault's present readers and every operator but `leaver`.
pub(super) async fn replace_data_key(
    session: &mut Session<'_>,
    name: &Label,
    leaver: Option<&KeyId>,
) -> anyhow::Result<()> {
    // A revocation is only the gateway's word. Once it is in the policy, it cannot be taken back.
    let detail = format!("the readers of {name}, before its new data key");
    let pinned = session.policy.keys.clone();
    let updated = session.edit(Action::Pin, &detail, async |session, policy| {
        let (_, vault) = policy.find(name.as_str()).with_context(|| no_vault(name))?;
        for agent in policy.readers(vault) {
            let was_pinned = policy.keys.contains_key(&agent);
            if session.pin(policy, &agent, None).await? == KeyState::Revoked {
                policy.forget(&agent);
            } else if !was_pinned {
                // A first key is accepted only by a command that is about that.
                policy.keys.remove(&agent);
            }
        }
        Ok(())
    });
    updated.await?;
    for agent in pinned.keys().filter(|agent| !session.policy.keys.contains_key(agent)) {
        complain("note", &format!("dropped all grants of {agent}, which was revoked"));
    }
    let rekey = async |session: &mut Session<'_>| {
        let mut opened = session.open_vault(name).await?;
        let version = opened.checkpoint.dek_version.saturating_add(1);
        let data_key = DataKey::generate(opened.checkpoint.vault_id.clone(), version);
        for (field, value) in opened.checkpoint.open(&opened.data_key, &opened.fields)? {
            opened.fields.insert(field.clone(), data_key.seal(&field, &value)?);
        }
        let mut wraps = session.wrap_for_operators(&data_key, |id| Some(id) != leaver)?;
        let readers = session.policy.readers(&opened.listing);
        wraps.extend(session.wrap_for_agents(&data_key, &readers).await?);
        opened.data_key = data_key;
        session.store(Action::Rekey, &format!("{name}, version {version}"), opened, wraps).await
    };
    session.retrying(rekey).await
}

fn about(vault: &Label, fields: &[&FieldName]) -> String {
    format!("{vault}: {}", joined(fields).unwrap_or_default())
}
