//! Starting the access log, and the call store that its lines also go to.

use anyhow::Context as _;
use drawbridge_edge::{AccessLog, Metrics};
use drawbridge_revocation::calls::CallStore;

use crate::config::Settings;
use crate::data_dir::DataDir;

#[derive(Clone)]
pub(crate) struct Calls {
    pub(crate) store: CallStore,
    log: AccessLog,
}

impl Calls {
    /// The store, once it has every call that has ended by now. This blocks.
    pub(crate) fn up_to_date(&self) -> &CallStore {
        self.log.catch_up();
        &self.store
    }
}

pub(super) fn start(
    settings: &Settings,
    data_dir: &DataDir,
    metrics: &Metrics,
) -> anyhow::Result<(AccessLog, Option<Calls>)> {
    let opened = settings.calls.retention().map(|limits| CallStore::open(data_dir.calls(), limits));
    let opened = opened.transpose().with_context(|| {
        let directory = data_dir.calls();
        format!("{} cannot be read; mend it, or move it away to start afresh", directory.display())
    })?;
    let store = opened.as_ref().map(|(store, _)| store.clone());
    let log = AccessLog::with_call_store(settings.log_destination(data_dir), opened, metrics)
        .context("the access log cannot be opened")?;
    Ok((log.clone(), store.map(|store| Calls { store, log })))
}
