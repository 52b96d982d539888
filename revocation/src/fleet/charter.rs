//! Founding a fleet, joining one, and founding it anew after etcd has lost some of it.

use std::collections::BTreeMap;

use drawbridge_certs::{Sha256, random_bytes};
use etcd_client::{Compare, TxnOp};
use serde::{Deserialize, Serialize};
use tokio::runtime::{Handle, Runtime};

use super::alarm::check_alarm;
use super::etcd::Pace;
use super::log::{Mark, Position};
use super::replica::{POSITION, stored};
use super::roster::Roster;
use super::seal::Seal;
use super::snapshot::Upload;
use super::space::{
    ALARM, CHARTER, Found, HEAD, LOG, MANIFEST, PARTS, ROSTER, Space, past, to_json,
};
use super::{Node, Problem, Settings, random_id};
use crate::audit::AuditHead;
use crate::draft::key;
use crate::store::{Reader, Store};

/// What every node must have the same, besides the store.
#[derive(Clone, Serialize, Deserialize)]
pub struct Keys {
    /// The files of the CA's directory by name, without the root's key.
    pub authority: BTreeMap<String, Vec<u8>>,
    pub session_secret: Vec<u8>,
}

/// It is sealed without the fleet's id, which a new node learns from it.
#[derive(Serialize, Deserialize)]
pub struct Charter {
    pub id: String,
    pub keys: Keys,
    /// Of the store that the fleet was made from.
    audit: AuditHead,
}

/// A node that is in no fleet yet. All of it blocks, dropping it included.
pub struct Newcomer<'a> {
    settings: &'a Settings,
    space: Space,
    runtime: Runtime,
}

/// Whether a repair gives way to a node with a higher commit, and to an etcd that looks sound.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rivals {
    Yield,
    Overrule,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Repaired {
    /// The node's last commit before the repair.
    pub from_commit: u64,
    pub commit: u64,
}

#[derive(Debug, thiserror::Error)]
pub enum RepairError {
    #[error("this gateway is not in a fleet")]
    NoFleet,
    #[error("this node finds nothing wrong with what etcd holds; nothing was changed")]
    Sound,
    #[error("this node has never had the fleet's state; repair from another")]
    Blank,
    #[error(
        "{node} has commit {theirs} and this node only {ours}; repair from a node that has it, or use --force to give up the commits between"
    )]
    Behind { node: String, theirs: u64, ours: u64 },
    #[error(
        "etcd holds another fleet under this prefix, or one with another secret; stop its nodes and delete the prefix first"
    )]
    Occupied,
    #[error("etcd changed during the repair; see `drawbridge status`, and repeat it if need be")]
    Overtaken,
    #[error(transparent)]
    Problem(#[from] Problem),
}

impl<'a> Newcomer<'a> {
    pub fn new(settings: &'a Settings) -> Result<Self, Problem> {
        Ok(Self { settings, space: Space::new(settings, ""), runtime: super::runtime()? })
    }

    /// `None` if there is no fleet yet.
    pub fn charter(&self) -> Result<Option<Charter>, Problem> {
        let space = &self.space;
        let reads = [CHARTER, HEAD, ALARM].map(|name| space.get(name));
        match self.runtime.block_on(space.read(Pace::SMALL, reads))? {
            found if found.iter().all(Vec::is_empty) => Ok(None),
            [charter, ..] => space.require(CHARTER, &charter).map(Some),
        }
    }

    /// Makes a fleet of all that a store holds. It fails with [`Problem::Overtaken`] if another
    /// node is doing the same.
    pub fn found(&self, store: &Store, keys: Keys) -> Result<(), Problem> {
        let id = format!("{:016x}", random_id());
        let space = Space::new(self.settings, &id);
        let conditions = [CHARTER, HEAD, ALARM].map(|name| space.holds(name, None)).into();
        let founding = Founding { settings: self.settings, space: &space, id, keys };
        store.read(|reader| {
            let position = first_of_era(Mark::default(), 0, reader.audit_head()?);
            let roster = vec![space.put(ROSTER, space.sealed(ROSTER, &Roster::default()))];
            let place = (self.runtime.handle(), &Vec::new());
            Ok(founding.write(reader, place, position, conditions, roster))
        })?
    }
}

impl Charter {
    /// Readies a store to be filled from the fleet. `false` if it holds something that the fleet
    /// does not, and was left alone.
    pub fn admit(&self, store: &Store) -> Result<bool, Problem> {
        let audit = store.read(Reader::audit_head)?;
        if audit != self.audit && audit != AuditHead::default() {
            return Ok(false);
        }
        // It may be from an earlier fleet.
        store.accept().map_err(Problem::local)?;
        store.write(|writer| writer.set_document(&key::<Position>(POSITION), None).map(drop))?;
        Ok(true)
    }
}

/// Begins a new era with this node's state. Every node then installs that, and withdraws again
/// whatever it alone had withdrawn.
pub(crate) fn repair(node: &Node, keys: Keys, rivals: Rivals) -> Result<Repaired, RepairError> {
    let (space, runtime, own) = (&node.space, &node.runtime, node.position());
    if own == Position::default() {
        return Err(RepairError::Blank);
    }
    // With the roster lost, a node that is cut off may still be serving, and the rest need a
    // moment to show their commits.
    let [head, roster] =
        runtime.block_on(space.read(Pace::SMALL, [HEAD, ROSTER].map(|it| space.get(it))))?;
    if head.is_empty() || roster.is_empty() {
        std::thread::sleep(node.settings.lease);
    }
    let reads = [CHARTER, HEAD, ALARM, ROSTER, MANIFEST].map(|name| space.get(name));
    let [charter, head, alarm, roster, manifest] =
        runtime.block_on(space.read(Pace::SMALL, reads))?;
    if let Some(found) = charter.first() {
        let opened = Seal::new(&node.settings.secret, "").open(CHARTER, found.value()).ok();
        let theirs = opened.and_then(|json| serde_json::from_slice::<Charter>(&json).ok());
        theirs.filter(|theirs| theirs.id == node.id).ok_or(RepairError::Occupied)?;
    }
    let etcd_mark = space.require::<Position>(HEAD, &head).map(|head| head.mark);
    let has_roster = space.require::<Roster>(ROSTER, &roster).is_ok();
    let is_whole = etcd_mark.is_ok() && has_roster && alarm.is_empty() && !charter.is_empty();
    if rivals == Rivals::Yield {
        let is_in_etcd = |problem| {
            matches!(problem, Problem::Missing(_) | Problem::Foreign(_) | Problem::Rewound { .. })
        };
        if is_whole && !node.problem().is_some_and(is_in_etcd) {
            return Err(RepairError::Sound);
        }
        let mut others = vec![(etcd_mark.clone().unwrap_or_default(), "etcd's log".to_owned())];
        if let Err(Problem::Rewound { node, commit }) = check_alarm(space, &alarm) {
            others.push((Mark { number: commit, ..own.mark }, node));
        }
        if has_roster {
            let census = runtime.block_on(node.count())?;
            others.extend(census.seats.iter().filter_map(|counted| {
                Some((counted.report.as_ref()?.applied, counted.seat.name.clone()))
            }));
        }
        let highest = others.into_iter().max_by_key(|(mark, _)| *mark);
        if let Some((mark, node)) = highest.filter(|(mark, _)| *mark > own.mark) {
            return Err(RepairError::Behind { node, theirs: mark.number, ours: own.mark.number });
        }
    }

    let conditions = vec![space.unchanged(HEAD, &head), space.unchanged(CHARTER, &charter)];
    let mut changes = vec![space.delete(ALARM)];
    changes
        .extend((!has_roster).then(|| space.put(ROSTER, space.sealed(ROSTER, &Roster::default()))));
    let founding = Founding { settings: &node.settings, space, id: node.id.clone(), keys };
    let repaired = node.store.read(|reader| {
        let own = stored::<Position>(reader, POSITION)?.unwrap_or_default();
        let theirs = etcd_mark.unwrap_or_default();
        let last =
            Mark { era: own.mark.era.max(theirs.era), number: own.mark.number.max(theirs.number) };
        let position = first_of_era(last, own.bytes, own.audit);
        let written = founding.write(reader, (runtime, &manifest), position, conditions, changes);
        Ok(written
            .map(|()| Repaired { from_commit: own.mark.number, commit: position.mark.number }))
    });
    node.renew_now.notify_one();
    match repaired.map_err(Problem::from)? {
        Err(Problem::Overtaken) => Err(RepairError::Overtaken),
        repaired => Ok(repaired?),
    }
}

struct Founding<'a> {
    settings: &'a Settings,
    space: &'a Space,
    id: String,
    keys: Keys,
}

impl Founding<'_> {
    /// Uploads a store, and in one transaction makes it all that the log holds.
    fn write(
        self,
        reader: &Reader,
        (runtime, manifest): (&Handle, &Found),
        position: Position,
        conditions: Vec<Compare>,
        mut changes: Vec<TxnOp>,
    ) -> Result<(), Problem> {
        let Self { settings, space, id, keys } = self;
        let mut upload = Upload::claim(space, runtime, manifest, position)?;
        upload.send(reader, settings.audit_bytes())?;
        let charter = to_json(&Charter { id, keys, audit: position.audit });
        changes.extend([
            space.put(CHARTER, Seal::new(&settings.secret, "").close(CHARTER, charter)),
            space.put(HEAD, space.sealed(HEAD, &position)),
            space.delete_between(LOG, &past(LOG)),
            space.delete_between(PARTS, &past(PARTS)),
        ]);
        upload.publish(conditions, changes)
    }
}

/// The random hash keeps any entry of another era from following it.
fn first_of_era(last: Mark, bytes: u64, audit: AuditHead) -> Position {
    let mark = Mark { era: last.era + 1, number: last.number + 1 };
    Position { mark, hash: Sha256(random_bytes()), writer: random_id(), bytes, audit }
}
