//! The tables of format 1, and how a row of each is laid out.

pub(super) mod rows;
#[cfg(feature = "fleet")]
mod whole;

use std::ops::{Bound, ControlFlow};
use std::sync::Arc;

use drawbridge_certs::{IssuerId, Serial, Sha256};
use redb::{
    ReadOnlyTable, ReadTransaction, ReadableTable, ReadableTableMetadata as _, Table,
    TableDefinition, WriteTransaction,
};

use super::StoreError;
use crate::audit::{AuditHead, Link};
use crate::changes::DocumentKey;
use crate::record::{CredentialId, Record, Terms};
use crate::state::State;

/// Issuer, then serial.
type RecordKey = &'static [u8; 28];
/// The event's hash, and its JSON.
type AuditRow = (&'static [u8; 32], &'static [u8]);

const META: TableDefinition<&str, u64> = TableDefinition::new("meta");
/// CBOR: the state, then the terms or null.
const RECORDS: TableDefinition<RecordKey, &[u8]> = TableDefinition::new("records");
/// JSON, by collection and key.
const DOCUMENTS: TableDefinition<(&str, &str), &[u8]> = TableDefinition::new("documents");
const AUDIT: TableDefinition<u64, AuditRow> = TableDefinition::new("audit");

const FORMAT: &str = "format";

pub(crate) struct Reader {
    meta: ReadOnlyTable<&'static str, u64>,
    records: ReadOnlyTable<RecordKey, &'static [u8]>,
    documents: ReadOnlyTable<(&'static str, &'static str), &'static [u8]>,
    audit: ReadOnlyTable<u64, AuditRow>,
}

pub(crate) struct Writer<'a> {
    meta: Table<'a, &'static str, u64>,
    records: Table<'a, RecordKey, &'static [u8]>,
    documents: Table<'a, (&'static str, &'static str), &'static [u8]>,
    audit: Table<'a, u64, AuditRow>,
}

impl Reader {
    pub(super) fn new(transaction: &ReadTransaction) -> Result<Self, StoreError> {
        Ok(Self {
            meta: transaction.open_table(META)?,
            records: transaction.open_table(RECORDS)?,
            documents: transaction.open_table(DOCUMENTS)?,
            audit: transaction.open_table(AUDIT)?,
        })
    }

    pub(super) fn format(&self) -> Result<u64, StoreError> {
        let version = self.meta.get(FORMAT)?.ok_or_else(|| StoreError::new("no format version"))?;
        Ok(version.value())
    }

    pub(crate) fn record(&self, id: CredentialId) -> Result<Option<Record>, StoreError> {
        self.records.get(&id.to_bytes())?.map(|row| decode(id, row.value())).transpose()
    }

    /// Visits records in the order of their identifiers.
    pub(crate) fn each_record(
        &self,
        after: Option<CredentialId>,
        mut visit: impl FnMut(Record) -> ControlFlow<()>,
    ) -> Result<(), StoreError> {
        self.each_record_and_row(after, |record, _| visit(record))
    }

    pub(crate) fn each_record_of(
        &self,
        issuer: IssuerId,
        mut visit: impl FnMut(Record) -> ControlFlow<()>,
    ) -> Result<(), StoreError> {
        let first = CredentialId { issuer, ..CredentialId::MIN };
        if self.record(first)?.is_some_and(|record| visit(record).is_break()) {
            return Ok(());
        }
        self.each_record(Some(first), |record| {
            if record.id.issuer == issuer { visit(record) } else { ControlFlow::Break(()) }
        })
    }

    pub(crate) fn record_count(&self) -> Result<usize, StoreError> {
        usize::try_from(self.records.len()?).map_err(StoreError::new)
    }

    /// Gives each record's bytes too, which [`decode`] reads.
    pub(crate) fn each_record_and_row(
        &self,
        after: Option<CredentialId>,
        mut visit: impl FnMut(Record, &[u8]) -> ControlFlow<()>,
    ) -> Result<(), StoreError> {
        let after = after.map(CredentialId::to_bytes);
        let start = after.as_ref().map_or(Bound::Unbounded, Bound::Excluded);
        for row in self.records.range((start, Bound::Unbounded))? {
            let (key, value) = row?;
            let key = key.value();
            let issuer = IssuerId(std::array::from_fn(|index| key[index]));
            let serial = Serial(std::array::from_fn(|index| key[8 + index]));
            let row = value.value();
            if visit(decode(CredentialId { issuer, serial }, row)?, row).is_break() {
                break;
            }
        }
        Ok(())
    }

    pub(crate) fn document(&self, key: &DocumentKey) -> Result<Option<Arc<[u8]>>, StoreError> {
        Ok(self.documents.get((&*key.collection, key.name.as_str()))?.map(|row| row.value().into()))
    }

    /// Visits the documents of a collection whose names start with `prefix`, in order.
    pub(crate) fn each_document(
        &self,
        collection: &str,
        prefix: &str,
        mut visit: impl FnMut(&str, &[u8]) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        for row in self.documents.range((collection, prefix)..)? {
            let (key, value) = row?;
            let (found_in, name) = key.value();
            if found_in != collection || !name.starts_with(prefix) {
                break;
            }
            visit(name, value.value())?;
        }
        Ok(())
    }

    pub(crate) fn audit_head(&self) -> Result<AuditHead, StoreError> {
        last_link(&self.audit)
    }

    /// The events after `number`, in order.
    pub(crate) fn links_after(
        &self,
        number: u64,
    ) -> Result<impl DoubleEndedIterator<Item = Result<Link, StoreError>>, StoreError> {
        Ok(self.audit.range(number.saturating_add(1)..)?.map(|row| {
            let (number, row) = row?;
            let (hash, json) = row.value();
            let head = AuditHead { number: number.value(), hash: Sha256(*hash) };
            Ok(Link { head, json: json.to_vec() })
        }))
    }
}

impl<'a> Writer<'a> {
    pub(super) fn new(transaction: &'a WriteTransaction) -> Result<Self, StoreError> {
        Ok(Self {
            meta: transaction.open_table(META)?,
            records: transaction.open_table(RECORDS)?,
            documents: transaction.open_table(DOCUMENTS)?,
            audit: transaction.open_table(AUDIT)?,
        })
    }

    pub(crate) fn set_format(&mut self, version: u64) -> Result<(), StoreError> {
        self.meta.insert(FORMAT, version)?;
        Ok(())
    }

    /// Writes or removes a record, and returns what stood there.
    pub(crate) fn set_record(
        &mut self,
        id: CredentialId,
        record: Option<&Record>,
    ) -> Result<Option<Record>, StoreError> {
        let before = match record {
            Some(record) => {
                let row = minicbor::to_vec((&record.state, record.terms.as_deref()));
                self.records.insert(&id.to_bytes(), row.map_err(StoreError::new)?.as_slice())?
            }
            None => self.records.remove(&id.to_bytes())?,
        };
        before.map(|row| decode(id, row.value())).transpose()
    }

    /// Writes or removes a document, and returns what stood there.
    pub(crate) fn set_document(
        &mut self,
        key: &DocumentKey,
        json: Option<&[u8]>,
    ) -> Result<Option<Arc<[u8]>>, StoreError> {
        let key = (&*key.collection, key.name.as_str());
        let before = match json {
            Some(json) => self.documents.insert(key, json)?,
            None => self.documents.remove(key)?,
        };
        Ok(before.map(|row| row.value().into()))
    }

    pub(crate) fn append(&mut self, link: &Link) -> Result<(), StoreError> {
        self.audit.insert(link.head.number, (&link.head.hash.0, link.json.as_slice()))?;
        Ok(())
    }

    /// Removes events of a commit that was reported as failed, but reached the disk.
    pub(crate) fn drop_links_after(&mut self, number: u64) -> Result<(), StoreError> {
        Ok(self.audit.retain_in(number.saturating_add(1).., |_, _| false)?)
    }
}

fn last_link(audit: &impl ReadableTable<u64, AuditRow>) -> Result<AuditHead, StoreError> {
    let head = audit
        .last()?
        .map(|(number, row)| AuditHead { number: number.value(), hash: Sha256(*row.value().0) });
    Ok(head.unwrap_or_default())
}

pub(crate) fn decode(id: CredentialId, row: &[u8]) -> Result<Record, StoreError> {
    let (state, terms): (State, Option<Terms>) = minicbor::decode(row)?;
    Ok(Record { id, state, terms: terms.map(Arc::new) })
}
