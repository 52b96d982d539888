//! What it takes to copy a whole store, and to replace one.

use redb::ReadableTable as _;

use super::{Reader, StoreError, Writer, decode, last_link};
use crate::audit::AuditHead;
use crate::changes::DocumentKey;
use crate::record::{CredentialId, Record};

impl Reader {
    /// Visits every document with its collection and name, until `visit` fails.
    pub(crate) fn all_documents<E: From<StoreError>>(
        &self,
        mut visit: impl FnMut(&str, &str, &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        for row in self.documents.iter().map_err(StoreError::from)? {
            let (key, json) = row.map_err(StoreError::from)?;
            let (collection, name) = key.value();
            visit(collection, name, json.value())?;
        }
        Ok(())
    }
}

impl Writer<'_> {
    /// Removes every record and document.
    pub(crate) fn clear(&mut self) -> Result<(), StoreError> {
        self.records.retain(|_, _| false)?;
        Ok(self.documents.retain(|_, _| false)?)
    }

    pub(crate) fn record(&self, id: CredentialId) -> Result<Option<Record>, StoreError> {
        self.records.get(&id.to_bytes())?.map(|row| decode(id, row.value())).transpose()
    }

    pub(crate) fn document(&self, key: &DocumentKey) -> Result<Option<Vec<u8>>, StoreError> {
        let row = self.documents.get((&*key.collection, key.name.as_str()))?;
        Ok(row.map(|row| row.value().to_vec()))
    }

    pub(crate) fn audit_head(&self) -> Result<AuditHead, StoreError> {
        last_link(&self.audit)
    }
}
