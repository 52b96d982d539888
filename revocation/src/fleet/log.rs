//! The log in etcd: its head and its entries.

use drawbridge_certs::Sha256;
use etcd_client::{GetOptions, KeyValue, TxnOp};
use serde::{Deserialize, Serialize};

use super::etcd::Pace;
use super::rows::{Row, Rows};
use super::space::{ALARM, Found, HEAD, LOG, PARTS, PIECE_BYTES, Space, numbered, past, to_json};
use super::turn::Turn;
use super::{Problem, random_id};
use crate::audit::{AuditEvent, AuditHead};
use crate::changes::Changes;
use crate::store::StoreError;

/// A larger commit goes in parts, which keeps a page of the log below 16 MiB.
const INLINE_BYTES: usize = 120 << 10;
const ENTRIES_PER_PAGE: u64 = 128;

/// Orders commits. A repair begins a new era, which comes after all that went before.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Mark {
    pub(super) era: u64,
    pub(super) number: u64,
}

/// The end of the log, or how far a node has followed it. The default is before any commit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Position {
    pub(super) mark: Mark,
    /// Of the sealed entry, which holds the hash before it.
    pub(super) hash: Sha256,
    /// Who appended the entry. One writer's entries all lie on one chain: see `install`.
    pub(super) writer: u64,
    /// The size of the log up to here.
    pub(super) bytes: u64,
    pub(super) audit: AuditHead,
}

/// The first line of an entry. The rows follow it, unless they are in parts.
#[derive(Serialize, Deserialize)]
struct Header {
    previous: Sha256,
    writer: u64,
    parts: Option<Parts>,
}

#[derive(Serialize, Deserialize)]
struct Parts {
    id: u64,
    count: u64,
    bytes: u64,
}

/// A head that is not known to be off this node's chain.
pub(super) struct Head {
    pub(super) position: Position,
    pub(super) found: Found,
}

pub(super) enum Appended {
    Yes(Position),
    /// It never will be.
    No(Problem),
    Unknown(Problem),
}

impl Position {
    fn followed_by(self, sealed: &[u8], header: &Header, audit: AuditHead) -> Self {
        let bytes = sealed.len() as u64 + header.parts.as_ref().map_or(0, |parts| parts.bytes);
        Self {
            mark: Mark { number: self.mark.number + 1, ..self.mark },
            hash: Sha256::of(sealed),
            writer: header.writer,
            bytes: self.bytes + bytes,
            audit,
        }
    }

    pub(super) fn next_name(&self) -> String {
        numbered(LOG, self.mark.number + 1)
    }
}

impl Parts {
    /// Under the commit's number, so that the parts of one that failed are trimmed with the log.
    fn name(&self, number: u64, index: u64) -> String {
        format!("{}/{:016x}/{index}", numbered(PARTS, number), self.id)
    }
}

pub(super) fn page_after(space: &Space, own: Position) -> TxnOp {
    let end = numbered(LOG, own.mark.number + 1 + ENTRIES_PER_PAGE);
    TxnOp::get(space.key(&own.next_name()), Some(GetOptions::new().with_range(space.key(&end))))
}

/// The entry after `own`, and where it leads. `None` if it follows another entry of that number.
pub(super) async fn open_entry(
    space: &Space,
    found: &KeyValue,
    own: Position,
) -> Result<Option<(Changes, Position)>, Problem> {
    let name = own.next_name();
    let newer = || Problem::Newer(name.clone());
    let content = space.seal.open(&name, found.value())?;
    let mut lines = content.splitn(2, |byte| *byte == b'\n');
    let header: Header =
        serde_json::from_slice(lines.next().unwrap_or_default()).map_err(|_| newer())?;
    if header.previous != own.hash {
        return Ok(None);
    }
    let mut rows = Rows(lines.next().unwrap_or_default().to_vec());
    let mut decoded = rows.drain().map_err(|_| newer())?;
    if let Some(parts) = &header.parts {
        for index in 0..parts.count {
            rows.0.extend(space.piece(&parts.name(own.mark.number + 1, index)).await?);
            decoded.extend(rows.drain().map_err(|_| newer())?);
        }
    }
    let (mut changes, mut audit) = (Changes::default(), own.audit);
    for row in decoded {
        match row {
            Row::Record(id, record) => drop(changes.records.insert(id, record)),
            Row::Document(key, json) => drop(changes.documents.insert(key, json)),
            Row::Link(link) => {
                // The store will write it anew. Unless that gives the same hash, the chain forks.
                let event: AuditEvent = serde_json::from_slice(&link.json).map_err(|_| newer())?;
                audit = Some(audit.link(&event)?.head)
                    .filter(|head| *head == link.head)
                    .ok_or_else(newer)?;
                changes.events.push(event);
            }
        }
    }
    Ok(Some((changes, own.followed_by(found.value(), &header, audit))))
}

/// The rows of a commit that comes after `audit`, and the audit chain's new end.
pub(super) fn encode(
    changes: &Changes,
    mut audit: AuditHead,
) -> Result<(Rows, AuditHead), StoreError> {
    let mut rows = Rows::default();
    for (id, record) in &changes.records {
        rows.record(*id, record.as_ref());
    }
    for (key, json) in &changes.documents {
        rows.document(&key.collection, &key.name, json.as_deref());
    }
    for event in &changes.events {
        let link = audit.link(event)?;
        rows.link(&link);
        audit = link.head;
    }
    Ok((rows, audit))
}

/// Adds an entry if the head is still `head` and the turn still ours, and ends the turn.
pub(super) async fn append(
    space: &Space,
    (head, turn): (&Head, &Turn),
    writer: u64,
    (Rows(mut rows), audit): (Rows, AuditHead),
) -> Appended {
    let own = head.position;
    let conditions =
        || vec![space.unchanged(HEAD, &head.found), turn.is_held(), space.holds(ALARM, None)];
    let mut header = Header { previous: own.hash, writer, parts: None };
    if rows.len() > INLINE_BYTES {
        let pieces = rows.chunks(PIECE_BYTES);
        let parts = Parts { id: random_id(), count: pieces.len() as u64, bytes: rows.len() as u64 };
        // An earlier attempt at this number may have left its own.
        let [from, to] = [1, 2].map(|step| numbered(PARTS, own.mark.number + step));
        let mine = format!("{from}/{:016x}/", parts.id);
        let others =
            [(&from, &mine), (&past(&mine), &to)].map(|(from, to)| space.delete_between(from, to));
        for (index, piece) in (0..).zip(pieces) {
            let name = parts.name(own.mark.number + 1, index);
            let mut changes = vec![space.put(&name, space.seal.close(&name, piece.to_vec()))];
            changes.extend(others.iter().filter(|_| index == 0).cloned());
            match space.write(Pace::BULK, conditions(), changes, []).await {
                Ok((true, [])) => {}
                Ok((false, [])) => return Appended::No(Problem::Overtaken),
                Err(problem) => return Appended::No(problem),
            }
        }
        (header.parts, rows) = (Some(parts), Vec::new());
    }
    let name = own.next_name();
    let entry = space.seal.close(&name, [to_json(&header), vec![b'\n'], rows].concat());
    let next = own.followed_by(&entry, &header, audit);
    let changes =
        vec![space.put(&name, &*entry), space.put(HEAD, space.sealed(HEAD, &next)), turn.ending()];
    let reads = [space.get(&name), space.get(HEAD)];
    match space.write(Pace::SMALL, conditions(), changes, reads).await {
        Ok((_, [found, now])) => match (found.first(), now.first().zip(head.found.first())) {
            (Some(found), _) if found.value() == entry => Appended::Yes(next),
            (Some(_), _) => Appended::No(Problem::Overtaken),
            // The turn is gone, or there is an alarm, which only a new head lifts.
            (None, Some((now, then))) if now.value() == then.value() => {
                Appended::No(Problem::Overtaken)
            }
            // The log has been trimmed past the entry, whosever it was.
            (None, _) => Appended::Unknown(Problem::Overtaken),
        },
        Err(problem) => Appended::Unknown(problem),
    }
}
