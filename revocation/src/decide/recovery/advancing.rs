//! Documents that only ever advance, since each step retires a key or records a revocation.
//! Of two stores, the one that is further on is right.

use std::collections::BTreeMap;

use drawbridge_certs::Timestamp;
use serde_json::Value;

use crate::changes::DocumentKey;
use crate::draft::Draft;
use crate::store::{Reader, StoreError};

const COLLECTIONS: [(&str, Order); 4] = [
    ("authorities", Order::Sequence),
    ("upper_crls", Order::By("/this_update")),
    ("aauth_keys", Order::By("/version")),
    ("watches", Order::By("")),
];

#[derive(Clone, Copy)]
enum Order {
    /// Each document follows from the one before, so two sequences that differ cannot be joined.
    Sequence,
    /// By the number or the time at this JSON pointer.
    By(&'static str),
}

/// One collection, as it is stored.
pub(super) struct Rows {
    collection: &'static str,
    order: Order,
    documents: BTreeMap<String, Vec<u8>>,
}

pub(super) fn read(reader: &Reader) -> Result<Vec<Rows>, StoreError> {
    let mut all = Vec::new();
    for (collection, order) in COLLECTIONS {
        let mut documents = BTreeMap::new();
        reader.each_document(collection, "", |name, json| {
            documents.insert(name.to_owned(), json.to_vec());
            Ok(())
        })?;
        all.push(Rows { collection, order, documents });
    }
    Ok(all)
}

impl Draft<'_> {
    /// It compares with what is on disk, so it comes before the draft's other changes.
    pub(super) fn advance_to(&mut self, theirs: &[Rows]) -> Result<(), StoreError> {
        for (ours, theirs) in self.ledger.store.read(read)?.iter().zip(theirs) {
            for (name, json) in &theirs.documents {
                let is_ahead = match (ours.documents.get(name), ours.order) {
                    (None, _) => true,
                    (Some(own), Order::Sequence) if own == json => false,
                    (Some(_), Order::Sequence) => break,
                    (Some(own), Order::By(pointer)) => rank(own, pointer)? < rank(json, pointer)?,
                };
                if is_ahead {
                    let key =
                        DocumentKey { collection: ours.collection.into(), name: name.clone() };
                    self.changes.documents.insert(key, Some(json.clone().into()));
                }
            }
        }
        Ok(())
    }
}

fn rank(json: &[u8], pointer: &str) -> Result<(Option<u64>, Option<Timestamp>), StoreError> {
    let document: Value = serde_json::from_slice(json)?;
    let value = document.pointer(pointer).unwrap_or(&Value::Null);
    Ok((value.as_u64(), value.as_str().and_then(|time| time.parse().ok())))
}
