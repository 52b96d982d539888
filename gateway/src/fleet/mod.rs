//! Starting the registry alone, or as a node of a fleet.

#[cfg(feature = "fleet")]
mod inputs;
#[cfg(feature = "fleet")]
pub(crate) mod join;
mod metrics;

use std::time::Duration;

use anyhow::{Context as _, ensure};
use drawbridge_revocation::{Registry, Store};

pub(crate) use self::metrics::register_metrics;
use crate::config::Settings;
use crate::data_dir::{DataDir, History};

const POLL: Duration = Duration::from_millis(10);

pub(crate) enum Membership {
    Alone,
    #[cfg(feature = "fleet")]
    Node(Box<join::Joined>),
}

/// Stops the registry if start-up fails later. A node would otherwise be waited for, until its
/// lease has run out.
pub(crate) struct Running(pub(crate) Registry);

impl Membership {
    /// Comes before the data directory is opened, since it may fill it with the fleet's CA.
    pub(crate) fn settle(settings: &Settings, data_dir: &DataDir) -> anyhow::Result<Self> {
        #[cfg(feature = "fleet")]
        if let Some(fleet) = &settings.fleet {
            let (loaded, authority) = (inputs::load(fleet, data_dir)?, &settings.authority);
            let joined = tokio::task::block_in_place(|| join::join(loaded, data_dir, authority))?;
            return Ok(Self::Node(Box::new(joined)));
        }
        ensure!(
            settings.fleet.is_none() && !data_dir.fleet_id().try_exists()?,
            "{} belongs to a fleet, and alone it would miss the fleet's revocations; add [fleet] to the configuration, or remove {} to take it out of the fleet for good",
            data_dir.path().display(),
            data_dir.fleet_id().display()
        );
        Ok(Self::Alone)
    }

    /// A node that has lost its store has lost nothing.
    pub(crate) fn history(&self, found: History) -> History {
        match self {
            Self::Alone => found,
            #[cfg(feature = "fleet")]
            Self::Node(joined) => joined.history,
        }
    }

    /// A node is given a little time to catch up. Past that it starts anyway, for its public paths.
    pub(crate) async fn start(self, store: Store, data_dir: &DataDir) -> anyhow::Result<Running> {
        let (started, patience): (anyhow::Result<_>, _) = match self {
            Self::Alone => (Registry::start(store).map_err(Into::into), Duration::ZERO),
            #[cfg(feature = "fleet")]
            Self::Node(joined) => {
                let start = || Registry::start_in_fleet(store, &joined.settings, &joined.id);
                (tokio::task::block_in_place(start).map_err(Into::into), joined.settings.lease * 2)
            }
        };
        let registry = started.with_context(|| data_dir.store().display().to_string())?;
        let is_catching_up =
            || registry.fleet_status().is_some_and(|it| !it.serving && it.problem.is_none());
        let catching_up = async {
            while is_catching_up() {
                tokio::time::sleep(POLL).await;
            }
        };
        let _ = tokio::time::timeout(patience, catching_up).await;
        Ok(Running(registry))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        tokio::task::block_in_place(|| self.0.stop());
    }
}

/// Reads the files that `[fleet]` names, without calling etcd.
#[cfg_attr(not(feature = "fleet"), expect(unused_variables, clippy::unnecessary_wraps))]
pub(crate) fn check(settings: &Settings) -> anyhow::Result<()> {
    #[cfg(feature = "fleet")]
    if let Some(fleet) = &settings.fleet {
        inputs::load(fleet, &DataDir::new(crate::data_dir::DEFAULT.as_ref())?)?;
    }
    Ok(())
}
