//! Rows as they are stored, for copying a store without knowing what they mean.

use std::collections::BTreeSet;
use std::path::Path;

use minicbor::{Decode, Encode};
use redb::ReadableTable as _;

use super::{Reader, Writer};
use crate::audit::AuditHead;
use crate::store::{Store, StoreError};

/// Rows are written in commits of about this size, so that a copy takes constant memory.
const BYTES_PER_COMMIT: usize = 4 << 20;
/// The documents that give a node's place in its fleet's log. A new store is no fleet's.
pub(crate) const FLEET: &str = "fleet";

/// The numbers are part of the backup format. `meta` has no rows here: it describes one file.
#[derive(Encode, Decode)]
pub(crate) enum Row {
    #[n(0)]
    Record {
        #[cbor(n(0), with = "minicbor::bytes")]
        id: [u8; 28],
        #[cbor(n(1), with = "minicbor::bytes")]
        cbor: Vec<u8>,
    },
    #[n(1)]
    Document {
        #[n(0)]
        collection: String,
        #[n(1)]
        name: String,
        #[cbor(n(2), with = "minicbor::bytes")]
        json: Vec<u8>,
    },
    #[n(2)]
    Event {
        #[n(0)]
        number: u64,
        #[cbor(n(1), with = "minicbor::bytes")]
        hash: [u8; 32],
        #[cbor(n(2), with = "minicbor::bytes")]
        json: Vec<u8>,
    },
}

/// A new store that is being filled.
pub(crate) struct Filling {
    store: Store,
    waiting: Vec<Row>,
    waiting_bytes: usize,
}

impl Store {
    /// Whether the audit chain passes through `head`. Every chain starts at number zero.
    pub fn has_event(&self, head: AuditHead) -> Result<bool, StoreError> {
        let Some(before) = head.number.checked_sub(1) else { return Ok(true) };
        let found = self.read(|reader| reader.links_after(before)?.next().transpose())?;
        Ok(found.is_some_and(|link| link.head == head)
            || self.audit_gaps()?.iter().any(|gap| gap.last == head))
    }

    /// The actions of the events that follow the one numbered `after`.
    pub fn actions_after(&self, after: u64) -> Result<BTreeSet<String>, StoreError> {
        self.read(|reader| {
            reader.links_after(after)?.map(|link| Ok(link?.event()?.action)).collect()
        })
    }

    /// Makes a new store with the same rows, for a gateway that stands alone.
    pub fn copy_to(&self, path: &Path) -> Result<Self, StoreError> {
        let mut copy = Filling::new(path)?;
        self.read(|reader| reader.each_row(|row| copy.add(row)))?;
        copy.finish()
    }
}

impl Filling {
    pub(crate) fn new(path: &Path) -> Result<Self, StoreError> {
        let opened = Store::create(path).and_then(|()| Store::open(path));
        let store = opened.map_err(StoreError::new)?;
        store.accept().map_err(StoreError::new)?;
        Ok(Self { store, waiting: Vec::new(), waiting_bytes: 0 })
    }

    pub(crate) fn add(&mut self, row: Row) -> Result<(), StoreError> {
        if matches!(&row, Row::Document { collection, .. } if collection == FLEET) {
            return Ok(());
        }
        let (Row::Record { cbor: value, .. }
        | Row::Document { json: value, .. }
        | Row::Event { json: value, .. }) = &row;
        self.waiting_bytes += size_of::<Row>() + value.len();
        self.waiting.push(row);
        if self.waiting_bytes < BYTES_PER_COMMIT { Ok(()) } else { self.commit() }
    }

    pub(crate) fn finish(mut self) -> Result<Store, StoreError> {
        self.commit().map(|()| self.store)
    }

    fn commit(&mut self) -> Result<(), StoreError> {
        let rows = std::mem::take(&mut self.waiting);
        self.waiting_bytes = 0;
        self.store.write(|writer| rows.iter().try_for_each(|row| writer.insert(row)))
    }
}

impl Reader {
    pub(crate) fn each_row<E: From<StoreError>>(
        &self,
        mut visit: impl FnMut(Row) -> Result<(), E>,
    ) -> Result<(), E> {
        for row in self.records.iter().map_err(StoreError::from)? {
            let (id, cbor) = row.map_err(StoreError::from)?;
            visit(Row::Record { id: *id.value(), cbor: cbor.value().into() })?;
        }
        for row in self.documents.iter().map_err(StoreError::from)? {
            let (key, json) = row.map_err(StoreError::from)?;
            let (collection, name) = key.value();
            let (collection, name) = (collection.to_owned(), name.to_owned());
            visit(Row::Document { collection, name, json: json.value().into() })?;
        }
        for link in self.links_after(0)? {
            let link = link?;
            let AuditHead { number, hash } = link.head;
            visit(Row::Event { number, hash: hash.0, json: link.json })?;
        }
        Ok(())
    }
}

impl Writer<'_> {
    fn insert(&mut self, row: &Row) -> Result<(), StoreError> {
        match row {
            Row::Record { id, cbor } => _ = self.records.insert(id, cbor.as_slice())?,
            Row::Document { collection, name, json } => {
                self.documents.insert((collection.as_str(), name.as_str()), json.as_slice())?;
            }
            Row::Event { number, hash, json } => {
                self.audit.insert(*number, (hash, json.as_slice()))?;
            }
        }
        Ok(())
    }
}
