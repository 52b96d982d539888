//! An operator at work: what the gateway says is verified against the pins before it is used,
//! and each change is signed, committed and pinned.

use anyhow::{Context as _, bail, ensure};
use drawbridge_authority::vault::{
    Access, Action, AgentReport, CONFLICT, Change, Contents, KeyState, Report, Setup, Snapshot,
    Wrap,
};
use drawbridge_certs::vault::{
    AgentKey, Checkpoint, DataKey, Fields, KeyId, Keyring, Label, Listing, Operators, Pins, Policy,
    Recipient, Signed, SignerType, Succession, VaultError, VaultKey, VaultPublicKey, WrappedKey,
};
use drawbridge_certs::{AgentName, Sha256};

use super::home::{Home, KEY};
use super::show;
use crate::admin::api::Failure;
use crate::cli::client::Admin;
use crate::cli::output::{complain, or_dash};

/// For a change that an agent's rotation or another operator has overtaken.
const ATTEMPTS: usize = 20;
const NO_OPERATOR: &str = "there is no vault yet; run `drawbridge vault create NAME`";

pub(super) struct Session<'a> {
    pub(super) admin: &'a Admin,
    pub(super) key: VaultKey,
    pub(super) operators: Operators,
    pub(super) policy: Policy,
    chain: Vec<Signed<Succession>>,
    keyring: Keyring,
    pins: Pins,
    pins_file: String,
    /// No reader may hold off a new data key by rotating, so the last attempt goes on without it.
    is_last_attempt: bool,
}

/// A vault whose checkpoint, data key and fields have been verified.
pub(super) struct Opened {
    pub(super) listing: Listing,
    pub(super) checkpoint: Checkpoint,
    pub(super) data_key: DataKey,
    pub(super) fields: Fields,
    /// The gateway's word on who has the data key. It can only spare or repeat work.
    operator_keys: Vec<WrappedKey>,
    report: Report,
}

impl<'a> Session<'a> {
    pub(super) async fn open(home: Home<'a>) -> anyhow::Result<Self> {
        let admin = home.admin;
        let chain = show::setup(admin).await?.operators;
        let founded = Operators::follow(chain.get(..1).context(NO_OPERATOR)?)?;
        let keyring = home.keyring()?;
        let key = keyring.key(KEY)?.with_context(|| {
            let path = keyring.path(KEY);
            format!("there is no operator key at {}; give --key-dir, or see `drawbridge vault operator --help`", path.display())
        })?;
        let pins_file = home.pins_file();
        let pins = match keyring.pins(&pins_file)?.filter(|pins| pins.anchor.is_some()) {
            Some(pins) => pins,
            None if founded.key(&key.public().default_id()).is_some() => {
                Pins::anchored_at(founded.anchor)
            }
            // Anyone can begin a chain, and add our public key to it.
            None => bail!(
                "the gateway's operators are not pinned here; get the anchor from one of them, and run `drawbridge vault trust ANCHOR`"
            ),
        };
        let mut session = Self {
            admin,
            key,
            operators: founded,
            policy: Policy::default(),
            chain,
            keyring,
            pins,
            pins_file,
            is_last_attempt: false,
        };
        session.refresh().await?;
        Ok(session)
    }

    /// Runs a step again, from the newer state, for as long as it is overtaken.
    pub(super) async fn retrying<T>(
        &mut self,
        step: impl AsyncFn(&mut Self) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        for _ in 1..ATTEMPTS {
            match step(self).await {
                Err(error) if is_conflict(&error) => self.refresh().await?,
                other => return other,
            }
        }
        self.is_last_attempt = true;
        let outcome = step(self).await;
        self.is_last_attempt = false;
        outcome
    }

    /// Changes the policy, unless `edit` leaves it as it is.
    pub(super) async fn edit(
        &mut self,
        action: Action,
        detail: &str,
        edit: impl AsyncFn(&Self, &mut Policy) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        self.retrying(async |session| {
            let mut policy = session.policy.clone();
            edit(session, &mut policy).await?;
            if policy == session.policy {
                return Ok(());
            }
            let change = session.change_to(action, detail, policy)?;
            session.commit(change).await
        })
        .await
    }

    pub(super) fn change_to(
        &self,
        action: Action,
        detail: &str,
        mut policy: Policy,
    ) -> anyhow::Result<Change> {
        policy.revision = self.policy.revision.saturating_add(1);
        policy.tidy();
        policy.ensure_within_limits()?;
        let policy = Some(Signed::new(&policy, &self.key)?);
        Ok(Change { policy, ..Change::new(action, detail, self.policy.revision) })
    }

    pub(super) async fn commit(&mut self, change: Change) -> anyhow::Result<()> {
        self.admin.post::<()>("/v1/vault/change", &change).await?;
        let pinned = self.policy.keys.clone();
        if let Some(link) = change.succession {
            self.chain.push(link);
            self.operators = self.pins.accept_operators(&self.chain)?;
        }
        if let Some(signed) = &change.policy {
            self.policy = self.pins.accept_policy(signed, &self.operators)?;
        }
        if let Some(Contents { checkpoint, .. }) = &change.contents {
            self.pins.accept_checkpoint(
                &checkpoint.unverified()?.name,
                checkpoint,
                &self.operators,
            )?;
        }
        self.keep_pins()?;
        for (agent, key) in self.policy.keys.iter().filter(|(agent, _)| !pinned.contains_key(agent))
        {
            let record = show::agent(self.admin, agent).await?.keys.pop();
            let sponsor = or_dash(record.as_ref().map(|record| &record.sponsor));
            complain(
                "note",
                &format!("pinned the key of {agent} (sponsor {sponsor}), SHA-256 {key}"),
            );
        }
        Ok(())
    }

    pub(super) async fn open_vault(&mut self, name: &Label) -> anyhow::Result<Opened> {
        let Snapshot { basis, contents, operator_keys, report } =
            show::snapshot(self.admin, name).await?;
        if basis != self.policy.revision {
            let message = "the vaults or grants keep changing; repeat the command".to_owned();
            bail!(Failure { code: CONFLICT.to_owned(), message });
        }
        let (id, listing) = self.policy.find(name.as_str()).with_context(|| no_vault(name))?;
        ensure!(
            contents.checkpoint.verify(&self.operators)?.vault_id == *id,
            VaultError::Altered(format!("the vault {name}"))
        );
        let checkpoint =
            self.pins.accept_checkpoint(name, &contents.checkpoint, &self.operators)?;
        checkpoint.ensure_holds(&contents.fields)?;
        let own_id = self.key.public().default_id();
        let own = operator_keys.iter().find(|key| key.encryption_key_id == own_id).with_context(|| {
            format!("the key of {name} is not wrapped for you yet; another operator must run `drawbridge vault wrap`")
        })?;
        let data_key = own.open((&Recipient::Operator, &self.key), &self.operators, &checkpoint)?;
        self.keep_pins()?;
        let (listing, fields) = (listing.clone(), contents.fields);
        Ok(Opened { listing, checkpoint, data_key, fields, operator_keys, report })
    }

    /// Commits a vault as it now stands in `opened`.
    pub(super) async fn store(
        &mut self,
        action: Action,
        detail: &str,
        opened: Opened,
        wraps: Vec<Wrap>,
    ) -> anyhow::Result<()> {
        let Opened { checkpoint, data_key, fields, .. } = opened;
        let checkpoint = checkpoint.next(&data_key, &fields);
        checkpoint.ensure_holds(&fields)?;
        let contents = Some(Contents { checkpoint: Signed::new(&checkpoint, &self.key)?, fields });
        let change = Change::new(action, detail, self.policy.revision);
        self.commit(Change { contents, wraps, skips_changed_keys: self.is_last_attempt, ..change })
            .await
    }

    /// Pins an agent's key if it has one. An earlier pin moves only along the agent's own chain.
    pub(super) async fn pin(
        &self,
        policy: &mut Policy,
        agent: &AgentName,
        expected: Option<Sha256>,
    ) -> anyhow::Result<KeyState> {
        let report = show::agent(self.admin, agent).await?;
        let key = newest(agent, &report, policy.keys.get(agent))?;
        let found = key.map(|key| key.public_key.fingerprint());
        if let Some(expected) = expected.filter(|expected| Some(*expected) != found) {
            let found = found.map_or_else(|| "none".to_owned(), |found| found.to_string());
            bail!("the key of {agent} is not {expected}; the gateway shows {found}");
        }
        policy.keys.extend(found.map(|found| (agent.clone(), found)));
        Ok(report.state)
    }

    /// Wraps a vault's data key for those who should have it and do not.
    pub(super) async fn settle(&mut self, name: &Label) -> anyhow::Result<()> {
        self.retrying(async |session| {
            let opened = session.open_vault(name).await?;
            let mut agents = session.policy.readers(&opened.listing);
            for reader in opened.report.agents.iter().filter(|it| it.access != Access::Pending) {
                agents.remove(&reader.agent);
            }
            let lacks =
                |id: &KeyId| opened.operator_keys.iter().all(|it| it.encryption_key_id != *id);
            let mut wraps = session.wrap_for_operators(&opened.data_key, lacks)?;
            wraps.extend(session.wrap_for_agents(&opened.data_key, &agents).await?);
            if wraps.is_empty() {
                return Ok(());
            }
            let readers: Vec<_> = wraps.iter().map(|wrap| wrap.recipient.to_string()).collect();
            let detail = format!("{name} for {}", readers.join(", "));
            session.store(Action::Wrap, &detail, opened, wraps).await
        })
        .await
    }

    pub(super) fn wrap_for_operators(
        &self,
        data_key: &DataKey,
        wanted: impl Fn(&KeyId) -> bool,
    ) -> anyhow::Result<Vec<Wrap>> {
        let keys =
            self.operators.members.iter().map(|it| (it.public_key.default_id(), &it.public_key));
        let keys = keys.filter(|(id, _)| wanted(id));
        keys.map(|(id, key)| self.wrap(data_key, Recipient::Operator, id, key)).collect()
    }

    /// Leaves out those whose key no operator has pinned, and those that have none now.
    pub(super) async fn wrap_for_agents(
        &self,
        data_key: &DataKey,
        agents: impl IntoIterator<Item = &AgentName>,
    ) -> anyhow::Result<Vec<Wrap>> {
        let mut wraps = Vec::new();
        for agent in agents {
            let Some(pinned) = self.policy.keys.get(agent) else { continue };
            let report = show::agent(self.admin, agent).await?;
            if let Some(key) = newest(agent, &report, Some(pinned))? {
                let (to, id) = (Recipient::Agent(agent.clone()), key.encryption_key_id.clone());
                wraps.push(self.wrap(data_key, to, id, &key.public_key)?);
            }
        }
        Ok(wraps)
    }

    fn wrap(
        &self,
        data_key: &DataKey,
        recipient: Recipient,
        id: KeyId,
        key: &VaultPublicKey,
    ) -> anyhow::Result<Wrap> {
        let key =
            WrappedKey::new(data_key, (&recipient, id, key), (SignerType::Operator, &self.key))?;
        Ok(Wrap { recipient, key })
    }

    async fn refresh(&mut self) -> anyhow::Result<()> {
        let Setup { operators, policy } = show::setup(self.admin).await?;
        self.operators = self.pins.accept_operators(&operators)?;
        self.policy = self.pins.accept_policy(&policy.context(NO_OPERATOR)?, &self.operators)?;
        self.chain = operators;
        self.keep_pins()?;
        ensure!(
            self.operators.key(&self.key.public().default_id()).is_some(),
            "{} is not the key of an operator; see `drawbridge vault operator --help`",
            self.keyring.path(KEY).display()
        );
        Ok(())
    }

    fn keep_pins(&self) -> anyhow::Result<()> {
        Ok(self.keyring.keep_pins(&self.pins_file, &self.pins)?)
    }
}

pub(super) fn is_conflict(error: &anyhow::Error) -> bool {
    error.downcast_ref::<Failure>().is_some_and(|failure| failure.code == CONFLICT)
}

pub(super) fn no_vault(name: &Label) -> String {
    format!("there is no vault {name}")
}

/// The agent's active key, which must follow from the pinned one if there is one.
fn newest<'a>(
    agent: &AgentName,
    report: &'a AgentReport,
    pinned: Option<&Sha256>,
) -> Result<Option<&'a AgentKey>, VaultError> {
    let mut history = report.keys.iter().map(|record| &record.key);
    match (report.state, pinned) {
        (KeyState::Active, Some(pinned)) => AgentKey::follow(agent, *pinned, history).map(Some),
        (KeyState::Active, None) => Ok(history.next_back()),
        (KeyState::Unregistered | KeyState::Revoked, _) => Ok(None),
    }
}
