//! Rows of the store as a stream of CBOR items, which commits and snapshots share.

use std::sync::Arc;

use drawbridge_certs::Sha256;
use minicbor::bytes::ByteSlice;
use minicbor::decode::Error;
use minicbor::{Decoder, Encode};

use crate::audit::{AuditHead, Link};
use crate::changes::DocumentKey;
use crate::record::{CredentialId, Record, Terms};
use crate::state::State;
use crate::store::StoreError;

const RECORD: u8 = 0;
const DOCUMENT: u8 = 1;
const LINK: u8 = 2;

/// `None` removes a row.
pub(super) enum Row {
    Record(CredentialId, Option<Record>),
    Document(DocumentKey, Option<Arc<[u8]>>),
    Link(Link),
}

#[derive(Default)]
pub(super) struct Rows(pub(super) Vec<u8>);

impl Rows {
    pub(super) fn record(&mut self, id: CredentialId, record: Option<&Record>) {
        self.push(RECORD, (id, record.map(|record| (&record.state, record.terms.as_deref()))));
    }

    pub(super) fn document(&mut self, collection: &str, name: &str, json: Option<&[u8]>) {
        self.push(DOCUMENT, (collection, name, json.map(<&ByteSlice>::from)));
    }

    pub(super) fn link(&mut self, Link { head, json }: &Link) {
        let [hash, json] = [&head.hash.0[..], json].map(<&ByteSlice>::from);
        self.push(LINK, (head.number, hash, json));
    }

    /// Takes out the rows that are whole. A piece of the stream may end within one.
    pub(super) fn drain(&mut self) -> Result<Vec<Row>, StoreError> {
        let (mut decoder, mut rows, mut taken) = (Decoder::new(&self.0), Vec::new(), 0);
        loop {
            match next(&mut decoder) {
                Ok(row) => rows.push(row),
                Err(error) if error.is_end_of_input() => break,
                Err(error) => return Err(error.into()),
            }
            taken = decoder.position();
        }
        self.0.drain(..taken);
        Ok(rows)
    }

    fn push(&mut self, tag: u8, row: impl Encode<()>) {
        self.0.push(tag);
        minicbor::encode(row, &mut self.0).expect("a vector takes every write");
    }
}

fn next(decoder: &mut Decoder<'_>) -> Result<Row, Error> {
    Ok(match decoder.u8()? {
        RECORD => {
            let (id, row): (CredentialId, Option<(State, Option<Terms>)>) = decoder.decode()?;
            Row::Record(
                id,
                row.map(|(state, terms)| Record { id, state, terms: terms.map(Arc::new) }),
            )
        }
        DOCUMENT => {
            let (collection, name, json): (String, String, Option<&ByteSlice>) =
                decoder.decode()?;
            let key = DocumentKey { collection: collection.into(), name };
            Row::Document(key, json.map(|json| json[..].into()))
        }
        LINK => {
            let (number, hash, json): (u64, &ByteSlice, &ByteSlice) = decoder.decode()?;
            let hash = Sha256(hash[..].try_into().map_err(|_| Error::message("a short hash"))?);
            Row::Link(Link { head: AuditHead { number, hash }, json: json.to_vec() })
        }
        _ => return Err(Error::message("an unknown kind of row")),
    })
}
