//! Writing a store to etcd in chunks, so that the log before it can go.

use std::cmp::Reverse;
use std::ops::ControlFlow;

use etcd_client::{Compare, TxnOp};
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;

use super::etcd::Pace;
use super::log::Position;
use super::replica::{LastCommit, WRITERS, is_own};
use super::rows::Rows;
use super::space::{CHUNKS, CLAIM, Found, MANIFEST, PIECE_BYTES, Space, numbered, past};
use super::{Problem, random_id};
use crate::audit::{AuditGap, AuditHead};
use crate::draft::read_documents;
use crate::store::{Reader, StoreError};

/// Each start of a node makes a writer. A node that was away for more than this many cannot prove
/// that the fleet has all its commits, and must be given an empty store.
pub(super) const WRITERS_KEPT: usize = 4096;

#[derive(Serialize, Deserialize)]
pub(super) struct Manifest {
    pub(super) position: Position,
    id: u64,
    pub(super) chunks: u64,
    pub(super) bytes: u64,
    /// The audit chain has no bound, so a snapshot holds only the events after this one.
    pub(super) audit_base: AuditHead,
    /// The newest first.
    pub(super) writers: Vec<LastCommit>,
}

/// The right to write one snapshot. A later claim ends it, and removes its chunks.
pub(super) struct Upload<'a> {
    space: &'a Space,
    runtime: &'a Handle,
    claim: Vec<u8>,
    rows: Rows,
    manifest: Manifest,
}

impl Manifest {
    pub(super) fn chunk_name(&self, index: u64) -> String {
        format!("{}{index}", self.folder())
    }

    fn folder(&self) -> String {
        numbered(CHUNKS, self.id) + "/"
    }

    /// Deletes every other snapshot's chunks.
    fn alone(&self, space: &Space) -> Vec<TxnOp> {
        let folder = self.folder();
        vec![
            space.delete_between(CHUNKS, &folder),
            space.delete_between(&past(&folder), &past(CHUNKS)),
        ]
    }
}

impl<'a> Upload<'a> {
    /// `current` is the manifest that the snapshot is to replace. All of this blocks.
    pub(super) fn claim(
        space: &'a Space,
        runtime: &'a Handle,
        current: &Found,
        position: Position,
    ) -> Result<Self, Problem> {
        let manifest = Manifest {
            position,
            id: random_id(),
            chunks: 0,
            bytes: 0,
            audit_base: AuditHead::default(),
            writers: Vec::new(),
        };
        let kept = space.require::<Manifest>(MANIFEST, current);
        let leftovers = kept.as_ref().unwrap_or(&manifest).alone(space);
        let (claim, same) = (space.sealed(CLAIM, &manifest.id), space.unchanged(MANIFEST, current));
        if !runtime.block_on(space.swap(Pace::BULK, vec![same], (CLAIM, &claim), leftovers))? {
            return Err(Problem::Overtaken);
        }
        Ok(Self { space, runtime, claim, rows: Rows::default(), manifest })
    }

    /// Sends every record and shared document, and about `audit_bytes` of the newest events.
    pub(super) fn send(&mut self, reader: &Reader, audit_bytes: u64) -> Result<(), Problem> {
        let mut sent = Ok(());
        reader.each_record(None, |record| {
            self.rows.record(record.id, Some(&record));
            sent = self.flush(PIECE_BYTES);
            if sent.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        sent?;
        reader.all_documents(|collection, name, json| {
            if !is_own(collection) {
                self.rows.document(collection, name, Some(json));
            }
            self.flush(PIECE_BYTES)
        })?;
        self.manifest.audit_base = audit_base(reader, audit_bytes)?;
        for link in reader.links_after(self.manifest.audit_base.number)? {
            self.rows.link(&link?);
            self.flush(PIECE_BYTES)?;
        }
        let Manifest { position, writers, .. } = &mut self.manifest;
        writers.extend(read_documents::<LastCommit>(reader, WRITERS)?.into_values());
        writers.retain(|writer| writer.id != position.writer);
        writers.push(LastCommit { id: position.writer, commit: position.mark.number });
        writers.sort_by_key(|writer| Reverse(writer.commit));
        writers.truncate(WRITERS_KEPT);
        self.flush(1)
    }

    /// Makes it the fleet's snapshot, in one transaction with `changes`.
    pub(super) fn publish(
        self,
        mut conditions: Vec<Compare>,
        mut changes: Vec<TxnOp>,
    ) -> Result<(), Problem> {
        let Self { space, runtime, claim, manifest, .. } = self;
        conditions.push(space.holds(CLAIM, Some(&claim)));
        changes.extend(manifest.alone(space));
        changes.push(space.delete(CLAIM));
        let sealed = space.sealed(MANIFEST, &manifest);
        let published = space.swap(Pace::BULK, conditions, (MANIFEST, &sealed), changes);
        runtime.block_on(published)?.then_some(()).ok_or(Problem::Overtaken)?;
        let (commit, bytes) = (manifest.position.mark.number, manifest.bytes);
        tracing::info!("wrote a snapshot of commit {commit} to etcd, {bytes} bytes");
        Ok(())
    }

    /// Sends chunks for as long as there are at least `least` bytes.
    fn flush(&mut self, least: usize) -> Result<(), Problem> {
        let Self { space, runtime, claim, rows: Rows(rows), manifest } = self;
        while rows.len() >= least {
            let piece: Vec<_> = rows.drain(..rows.len().min(PIECE_BYTES)).collect();
            let name = manifest.chunk_name(manifest.chunks);
            manifest.chunks += 1;
            manifest.bytes += piece.len() as u64;
            let put = space.put(&name, space.seal.close(&name, piece));
            let write =
                space.write(Pace::BULK, vec![space.holds(CLAIM, Some(claim))], vec![put], []);
            if !runtime.block_on(write)?.0 {
                return Err(Problem::Overtaken);
            }
        }
        Ok(())
    }
}

/// The event after which the chain is unbroken, and no more than one event longer than `limit`.
fn audit_base(reader: &Reader, limit: u64) -> Result<AuditHead, StoreError> {
    let (mut wanted, mut bytes) = (reader.audit_head()?.number, 0);
    for link in reader.links_after(0)?.rev() {
        let link = link?;
        if link.head.number != wanted {
            break;
        } else if bytes > limit {
            return Ok(link.head);
        }
        (wanted, bytes) = (wanted.saturating_sub(1), bytes + link.json.len() as u64);
    }
    let mut gaps = read_documents::<AuditGap>(reader, "")?.into_values();
    Ok(gaps.find(|gap| gap.last.number == wanted).map(|gap| gap.last).unwrap_or_default())
}
