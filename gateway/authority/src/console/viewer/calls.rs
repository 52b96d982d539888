//! Reading the call store, within what a viewer may see.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;

use drawbridge_revocation::calls::{Call, CallStore, Coverage, Cursor, Filter, Order, Totals};

use super::{Failure, Viewer};

/// A filter that has been confined to what one viewer may see. Pages cannot make one themselves.
#[derive(Clone)]
pub(in crate::console) struct VisibleCalls {
    viewer: Viewer,
    store: CallStore,
    filter: Arc<Filter>,
}

impl Viewer {
    /// `None` if no calls are kept. A sponsor sees the calls of their own credentials, since
    /// names and addresses can be shared.
    pub(in crate::console) async fn calls(
        &self,
        mut filter: Filter,
    ) -> Result<Option<VisibleCalls>, Failure> {
        let Some(store) = self.console.calls.get().cloned() else { return Ok(None) };
        if !self.is_admin() {
            let own = self.fold_records(false, HashSet::new(), |own, record, _| {
                own.insert(record.id);
            });
            filter.credentials = Some(own.await?);
        }
        Ok(Some(VisibleCalls { viewer: self.clone(), store, filter: Arc::new(filter) }))
    }
}

impl VisibleCalls {
    pub(in crate::console) async fn page(
        &self,
        order: Order,
        after: Option<Cursor>,
        limit: usize,
    ) -> Result<(Vec<Call>, Option<Cursor>), Failure> {
        self.read(move |store, filter| {
            let page = store.page(filter, order, after, limit)?;
            let calls = page.lines.iter().filter_map(|line| serde_json::from_str(line.get()).ok());
            Ok((calls.collect(), page.next))
        })
        .await
    }

    pub(in crate::console) async fn totals(&self, periods: usize) -> Result<Totals, Failure> {
        self.read(move |store, filter| store.totals(filter, periods)).await
    }

    pub(in crate::console) fn filter(&self) -> &Filter {
        &self.filter
    }

    pub(in crate::console) fn coverage(&self) -> Coverage {
        self.store.coverage(self.viewer.registry().fleet_status())
    }

    async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&CallStore, &Filter) -> io::Result<T> + Send + 'static,
    ) -> Result<T, Failure> {
        let turn = Arc::clone(&self.viewer.console.call_scans).acquire_owned().await;
        let (store, filter) = (self.store.clone(), Arc::clone(&self.filter));
        let answer = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            query(&store, &filter)
        });
        answer.await.map_err(io::Error::other).flatten().map_err(|error| {
            Failure::unavailable(format_args!("the call store cannot be read: {error}"))
        })
    }
}
