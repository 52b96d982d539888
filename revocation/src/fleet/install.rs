//! Replacing this node's state with the fleet's snapshot.

use std::ops::ControlFlow;

use super::carry::{self, Carried};
use super::log::Position;
use super::replica::{LastCommit, POSITION, Replica};
use super::rows::{Row, Rows};
use super::snapshot::{Manifest, WRITERS_KEPT};
use super::space::{numbered, to_json};
use super::{Node, Problem};
use crate::audit::{AuditGap, AuditHead};
use crate::draft::{key, read_documents};
use crate::index::Standing;
use crate::ledger::Ledger;
use crate::record::{CredentialId, Record};
use crate::state::State;
use crate::store::{Reader, StoreError, Writer};

/// Whether a snapshot holds all that a node has.
///
/// The entries between the two may be gone, so hashes cannot tell. But a writer appends only after
/// all its earlier entries. So if the snapshot has the writer of the node's last entry at or past
/// that entry, it has that entry too, and all before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kinship {
    /// The node has followed no log yet.
    Blank,
    Ancestor,
    Forked,
    /// Its writer may have been dropped from the list.
    Forgotten,
}

impl Kinship {
    pub(super) fn of(own: Position, writers: &[LastCommit]) -> Self {
        let horizon = writers.get(WRITERS_KEPT - 1).map_or(0, |oldest| oldest.commit);
        match writers.iter().find(|writer| writer.id == own.writer) {
            _ if own == Position::default() => Self::Blank,
            Some(writer) if own.mark.number <= writer.commit => Self::Ancestor,
            None if own.mark.number <= horizon => Self::Forgotten,
            _ => Self::Forked,
        }
    }

    fn loses_commits(self) -> bool {
        matches!(self, Self::Forked | Self::Forgotten)
    }
}

/// One transaction, so that a crash leaves the old state or the new. Returns the withdrawals that
/// the node had and the snapshot lacks.
pub(super) fn install(
    node: &Node,
    replica: &mut Replica,
    manifest: &Manifest,
    kinship: Kinship,
) -> Result<Option<Carried>, Problem> {
    let (mut carried, mut problem) = (None, None);
    let installed = node.store.read(|old| {
        node.store.write(|new| {
            new.clear()?;
            join_audit(old, new, manifest.audit_base, kinship)?;
            let mut rows = Rows::default();
            for index in 0..manifest.chunks {
                let chunk = node.runtime.block_on(node.space.piece(&manifest.chunk_name(index)));
                rows.0.extend(chunk.map_err(|failure| StoreError::new(problem.insert(failure)))?);
                rows.drain()?.into_iter().try_for_each(|row| write(new, row))?;
            }
            let own = manifest.writers.iter().map(|writer| writer.row());
            for (key, json) in own.chain([(key::<Position>(POSITION), to_json(&manifest.position))])
            {
                new.set_document(&key, Some(&json))?;
            }
            carried = carry::gather(old, new, kinship.loses_commits())?;
            let json = carried.as_ref().map(to_json);
            new.set_document(&key::<Carried>(carry::NAME), json.as_deref()).map(drop)
        })?;
        node.store.read(|new| reindex(&mut replica.ledger, old, new))
    });
    match (installed, problem) {
        (Ok(()), _) => {
            (replica.position, replica.ledger.head) = (manifest.position, manifest.position.audit);
            Ok(carried)
        }
        (Err(_), Some(problem)) => Err(problem),
        (Err(error), None) => {
            // Whichever state the disk has now, the next try replaces it whole.
            let _ = node.store.reopen();
            Err(error.into())
        }
    }
}

fn write(new: &mut Writer<'_>, row: Row) -> Result<(), StoreError> {
    match row {
        Row::Record(id, record) => new.set_record(id, record.as_ref()).map(drop),
        Row::Document(key, json) => new.set_document(&key, json.as_deref()).map(drop),
        Row::Link(link) => new.append(&link),
    }
}

/// Keeps the node's events up to `base` if they are the fleet's, and notes those that it lacks.
fn join_audit(
    old: &Reader,
    new: &mut Writer<'_>,
    base: AuditHead,
    kinship: Kinship,
) -> Result<(), StoreError> {
    let at_base = old.links_after(base.number.saturating_sub(1))?.next().transpose()?;
    let at_base = at_base.map(|link| link.head).filter(|head| head.number == base.number);
    let is_ours = at_base.map_or(!kinship.loses_commits(), |head| head == base);
    new.drop_links_after(if is_ours { base.number } else { 0 })?;
    let kept = new.audit_head()?.number;
    let mut gaps: Vec<_> = read_documents::<AuditGap>(old, "")?.into_values().collect();
    gaps.retain(|gap| gap.last.number < kept);
    gaps.extend((kept < base.number).then_some(AuditGap { first: kept + 1, last: base }));
    for gap in gaps {
        new.set_document(&key::<AuditGap>(&numbered("", gap.first)), Some(&to_json(&gap)))?;
    }
    Ok(())
}

/// Touches only what differs, so that the connections of the rest stay open.
fn reindex(ledger: &mut Ledger, old: &Reader, new: &Reader) -> Result<(), StoreError> {
    ledger.spellings.load(new)?;
    new.each_record(None, |record| {
        match ledger.index.recorded(record.id) {
            Standing::Live(live) if live.record() == record => {}
            Standing::Dead(phase) if phase == record.state.phase() => {}
            Standing::Dead(_) if record.state.phase().is_live() => {
                forget(ledger, record.id);
                ledger.apply(record.id, Some(&record));
            }
            _ => _ = ledger.apply(record.id, Some(&record)),
        }
        ControlFlow::Continue(())
    })?;
    let mut read = Ok(());
    old.each_record(None, |Record { id, .. }| {
        read = new.record(id).map(|kept| kept.map_or_else(|| forget(ledger, id), drop));
        if read.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    read
}

/// The index removes only what is dead.
fn forget(ledger: &mut Ledger, id: CredentialId) {
    if let Standing::Live(live) = ledger.index.recorded(id) {
        ledger.apply(id, Some(&Record { state: State::Expired(live.deadline()), ..live.record() }));
    }
    ledger.apply(id, None);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fleet::log::Mark;

    #[test]
    fn a_node_is_an_ancestor_only_if_its_last_writer_got_as_far() {
        let at = |writer, number| Position {
            writer,
            mark: Mark { era: 1, number },
            ..Position::default()
        };
        let writers = (0..WRITERS_KEPT as u64).map(|id| LastCommit { id, commit: 10_000 - id });
        let writers: Vec<_> = writers.collect();
        for (own, known, kinship) in [
            (Position::default(), 2, Kinship::Blank),
            (at(1, 9_999), 2, Kinship::Ancestor),
            (at(1, 10_000), 2, Kinship::Forked),
            (at(77_777, 5), 2, Kinship::Forked),
            (at(77_777, 5), WRITERS_KEPT, Kinship::Forgotten),
            (at(77_777, 9_000), WRITERS_KEPT, Kinship::Forked),
        ] {
            assert_eq!(Kinship::of(own, &writers[..known]), kinship, "{own:?}");
        }
    }
}
