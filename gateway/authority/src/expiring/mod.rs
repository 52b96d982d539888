//! Short-lived state in the registry, where it outlasts a restart and every node of a fleet sees
//! it: bounded tables whose entries expire. Nothing here writes an audit event.

#[cfg(test)]
pub(crate) mod tests;

use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::time::Duration;

use drawbridge_certs::Timestamp;
use drawbridge_revocation::{Caller, Document, Draft, Registry, StoreError};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::error::ApiError;

/// All tables share it, as `TABLE/NAME`, so one purge serves them all.
const COLLECTION: &str = "expiring";
/// Holds a person with thousands of groups, and is a small part of what one commit may carry.
const MAX_ENTRY_BYTES: usize = 128 << 10;
/// However large a peer makes its entries, a table stays a small part of the store.
const MAX_TABLE_BYTES: usize = 32 << 20;
const PURGE_INTERVAL: Duration = Duration::from_mins(1);
/// A revocation never waits long behind a step of the purge.
const PURGES_PER_COMMIT: usize = 500;

pub(crate) struct Table<T> {
    name: &'static str,
    /// What it holds, for a refusal.
    contents: &'static str,
    max_entries: usize,
    value: PhantomData<fn() -> T>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Entry<T> {
    pub(crate) expires: Timestamp,
    /// What it counts for in its table's [`Size`].
    bytes: usize,
    pub(crate) value: T,
}

/// An entry of any table, read without its value.
#[derive(Serialize, Deserialize)]
struct Label {
    expires: Timestamp,
    bytes: usize,
}

/// Kept in the same commits as the entries, so that no insertion has to count them.
#[derive(Default, Serialize, Deserialize)]
struct Size {
    entries: usize,
    bytes: usize,
}

impl<T: Serialize + DeserializeOwned + Send + 'static> Table<T> {
    pub(crate) const fn new(
        name: &'static str,
        contents: &'static str,
        max_entries: usize,
    ) -> Self {
        Self { name, contents, max_entries, value: PhantomData }
    }

    /// From this node's store, without the actor. What must happen once is decided with
    /// [`Self::get`].
    pub(crate) async fn read(&self, from: &Registry, name: &str) -> Result<Option<T>, StoreError> {
        let entry = from.document::<Entry<T>>(&self.key(name)).await?;
        Ok(entry.and_then(|entry| entry.value_at(Timestamp::now())))
    }

    /// The entries whose names start with `prefix`, expired ones included.
    pub(crate) async fn read_all(
        &self,
        from: &Registry,
        prefix: &str,
    ) -> Result<BTreeMap<String, Entry<T>>, StoreError> {
        Ok(self.by_name(from.documents(&self.key(prefix)).await?).collect())
    }

    pub(crate) fn get(&self, draft: &Draft<'_>, name: &str) -> Result<Option<T>, StoreError> {
        let entry = draft.document::<Entry<T>>(&self.key(name))?;
        Ok(entry.and_then(|entry| entry.value_at(draft.now())))
    }

    /// The names that start with `prefix`, the first to expire first.
    pub(crate) fn names(&self, draft: &Draft<'_>, prefix: &str) -> Result<Vec<String>, StoreError> {
        let mut labels: Vec<_> =
            self.by_name(draft.documents::<Label>(&self.key(prefix))?).collect();
        labels.sort_by_key(|(_, label)| label.expires);
        Ok(labels.into_iter().map(|(name, _)| name).collect())
    }

    pub(crate) fn is_full(&self, draft: &Draft<'_>) -> Result<bool, StoreError> {
        let size = Size::of(draft, self.name)?;
        Ok(size.entries >= self.max_entries || size.bytes >= MAX_TABLE_BYTES)
    }

    /// Replaces any entry of this name. A full table refuses a new one.
    pub(crate) fn insert(
        &self,
        draft: &mut Draft<'_>,
        name: &str,
        value: T,
        expires: Timestamp,
    ) -> Result<(), ApiError> {
        let (contents, bytes) = (self.contents, json!(value).to_string().len());
        if bytes > MAX_ENTRY_BYTES {
            let limit = MAX_ENTRY_BYTES >> 10;
            return Err(ApiError::invalid(format_args!(
                "{contents} hold at most {limit} KiB each"
            )));
        }
        self.remove(draft, name)?;
        if self.is_full(draft)? {
            let message = format_args!("there are too many {contents}; wait and try again");
            return Err(ApiError::too_many(message, PURGE_INTERVAL));
        }
        let size = Size::of(draft, self.name)?;
        let size = Size { entries: size.entries + 1, bytes: size.bytes + bytes };
        draft.put_document(self.name, &size);
        draft.put_document(&self.key(name), &Entry { expires, bytes, value });
        Ok(())
    }

    /// Changes an entry that is there, even in a full table. Its expiry stays.
    pub(crate) fn update(
        &self,
        draft: &mut Draft<'_>,
        name: &str,
        value: T,
    ) -> Result<(), StoreError> {
        let key = self.key(name);
        if let Some(Label { expires, bytes }) = draft.document(&key)? {
            draft.put_document(&key, &Entry { expires, bytes, value });
        }
        Ok(())
    }

    pub(crate) fn remove(&self, draft: &mut Draft<'_>, name: &str) -> Result<(), StoreError> {
        remove_if_due(draft, &self.key(name), Timestamp::NEVER)
    }

    /// Ends an entry without reading the store, which may have failed. The purge removes it.
    pub(crate) fn expire_unread(&self, draft: &mut Draft<'_>, name: &str, entry: &Entry<T>) {
        let ended =
            Entry { expires: Timestamp::default(), bytes: entry.bytes, value: json!(entry.value) };
        draft.put_document(&self.key(name), &ended);
    }

    fn key(&self, name: &str) -> String {
        format!("{}/{name}", self.name)
    }

    fn by_name<D>(&self, found: BTreeMap<String, D>) -> impl Iterator<Item = (String, D)> {
        let start = self.key("").len();
        found.into_iter().map(move |(mut key, document)| (key.split_off(start), document))
    }
}

impl<T> Entry<T> {
    pub(crate) fn value_at(self, now: Timestamp) -> Option<T> {
        (now < self.expires).then_some(self.value)
    }
}

pub(crate) async fn keep_purging(registry: Registry) {
    loop {
        // A failure is logged where it arises, and the next round tries again.
        let _ = purge(&registry).await;
        tokio::time::sleep(PURGE_INTERVAL).await;
    }
}

/// Every node does this. Each entry is looked at again in the commit, so a second purge of it, or
/// one that comes after it was renewed, changes nothing.
async fn purge(registry: &Registry) -> Result<(), ApiError> {
    let (now, mut due) = (Timestamp::now(), registry.documents::<Label>("").await?);
    due.retain(|_, label| label.expires <= now);
    for keys in due.into_keys().collect::<Vec<_>>().chunks(PURGES_PER_COMMIT) {
        let keys = keys.to_vec();
        let purged = registry.grant(Caller::new("gateway", "retention").into(), move |draft| {
            keys.iter().try_for_each(|key| remove_if_due(draft, key, now)).map_err(ApiError::from)
        });
        purged.await?;
    }
    Ok(())
}

fn remove_if_due(draft: &mut Draft<'_>, key: &str, by: Timestamp) -> Result<(), StoreError> {
    let label = draft.document::<Label>(key)?.filter(|label| label.expires <= by);
    if let Some((label, (table, _))) = label.zip(key.split_once('/')) {
        let Size { entries, bytes } = Size::of(draft, table)?;
        let size =
            Size { entries: entries.saturating_sub(1), bytes: bytes.saturating_sub(label.bytes) };
        draft.put_document(table, &size);
        draft.remove_document::<Label>(key);
    }
    Ok(())
}

impl Size {
    fn of(draft: &Draft<'_>, table: &str) -> Result<Self, StoreError> {
        Ok(draft.document(table)?.unwrap_or_default())
    }
}

impl<T: Serialize + DeserializeOwned> Document for Entry<T> {
    const COLLECTION: &'static str = COLLECTION;
}

impl Document for Label {
    const COLLECTION: &'static str = COLLECTION;
}

impl Document for Size {
    const COLLECTION: &'static str = "expiring_sizes";
}
