//! The fleet's keys in etcd, and transactions on them. Names here are without the prefix.

use etcd_client::{
    Client, Compare, CompareOp, DeleteOptions, GetOptions, KeyValue, Txn, TxnOp, TxnOpResponse,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::etcd::{Etcd, Pace};
use super::seal::Seal;
use super::{Problem, Settings};

/// The CA and the session secret.
pub(super) const CHARTER: &str = "charter";
/// Where the log ends.
pub(super) const HEAD: &str = "head";
pub(super) const LOG: &str = "log/";
/// The pieces of commits that are too large for one request.
pub(super) const PARTS: &str = "parts/";
/// Describes the newest snapshot.
pub(super) const MANIFEST: &str = "snapshot";
pub(super) const CHUNKS: &str = "snapshots/";
/// Names the one snapshot that may be being uploaded.
pub(super) const CLAIM: &str = "uploading";
/// The nodes that a command waits for.
pub(super) const ROSTER: &str = "roster";
pub(super) const REPORTS: &str = "nodes/";
/// The queue of nodes that want to commit.
pub(super) const TURNS: &str = "turns/";
/// Closes every node, until a repair.
pub(super) const ALARM: &str = "alarm";

/// A third of what etcd takes in one request by default.
pub(super) const PIECE_BYTES: usize = 512 << 10;
/// Twice the largest page of the log.
const ANSWER_BYTES: usize = 32 << 20;

pub(super) struct Space {
    pub(super) etcd: Etcd,
    pub(super) prefix: String,
    pub(super) seal: Seal,
}

/// What one read of a transaction found.
pub(super) type Found = Vec<KeyValue>;

impl Space {
    pub(super) fn new(settings: &Settings, fleet: &str) -> Self {
        let seal = Seal::new(&settings.secret, fleet);
        Self { etcd: Etcd::new(settings), prefix: settings.prefix.clone(), seal }
    }

    pub(super) fn key(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    pub(super) fn name_of(&self, found: &KeyValue) -> String {
        String::from_utf8_lossy(found.key().get(self.prefix.len()..).unwrap_or_default()).into()
    }

    pub(super) fn get(&self, name: &str) -> TxnOp {
        TxnOp::get(self.key(name), None)
    }

    pub(super) fn list(&self, folder: &str) -> TxnOp {
        TxnOp::get(self.key(folder), Some(GetOptions::new().with_prefix()))
    }

    pub(super) fn put(&self, name: &str, value: impl Into<Vec<u8>>) -> TxnOp {
        TxnOp::put(self.key(name), value, None)
    }

    pub(super) fn delete(&self, name: &str) -> TxnOp {
        TxnOp::delete(self.key(name), None)
    }

    /// From the first name, up to but not including the second.
    pub(super) fn delete_between(&self, from: &str, to: &str) -> TxnOp {
        TxnOp::delete(self.key(from), Some(DeleteOptions::new().with_range(self.key(to))))
    }

    /// No sealed value is ever written twice, so unlike a revision it means the same after etcd
    /// has been restored.
    pub(super) fn holds(&self, name: &str, value: Option<&[u8]>) -> Compare {
        match value {
            Some(value) => Compare::value(self.key(name), CompareOp::Equal, value),
            None => Compare::version(self.key(name), CompareOp::Equal, 0),
        }
    }

    pub(super) fn unchanged(&self, name: &str, found: &Found) -> Compare {
        self.holds(name, found.first().map(KeyValue::value))
    }

    pub(super) fn sealed(&self, name: &str, value: &impl Serialize) -> Vec<u8> {
        self.seal.close(name, to_json(value))
    }

    pub(super) fn open<T: DeserializeOwned>(&self, found: &KeyValue) -> Result<T, Problem> {
        let name = self.name_of(found);
        let json = self.seal.open(&name, found.value())?;
        serde_json::from_slice(&json).map_err(|_| Problem::Newer(name))
    }

    /// A key that a sound fleet always has.
    pub(super) fn require<T: DeserializeOwned>(
        &self,
        name: &'static str,
        found: &Found,
    ) -> Result<T, Problem> {
        self.open(found.first().ok_or(Problem::Missing(name))?)
    }

    /// One piece of a commit or a snapshot. It is gone if a newer snapshot has replaced it.
    pub(super) async fn piece(&self, name: &str) -> Result<Vec<u8>, Problem> {
        let [found] = self.read(Pace::BULK, [self.get(name)]).await?;
        let gone = || Problem::Etcd(format!("`{name}` is gone"));
        self.seal.open(name, found.first().ok_or_else(gone)?.value())
    }

    /// Linearizable, and all at one revision.
    pub(super) async fn read<const N: usize>(
        &self,
        pace: Pace,
        reads: [TxnOp; N],
    ) -> Result<[Found; N], Problem> {
        Ok(self.write(pace, Vec::new(), Vec::new(), reads).await?.1)
    }

    /// Makes the changes if the conditions hold, and then the reads in either case. `false` can
    /// also mean that another copy of the same request made them.
    pub(super) async fn write<const N: usize>(
        &self,
        pace: Pace,
        conditions: Vec<Compare>,
        mut changes: Vec<TxnOp>,
        reads: [TxnOp; N],
    ) -> Result<(bool, [Found; N]), Problem> {
        changes.extend(reads.clone());
        let otherwise = if conditions.is_empty() { Vec::new() } else { reads.into() };
        let transaction = Txn::new().when(conditions).and_then(changes).or_else(otherwise);
        let send = |client: Client| {
            let transaction = transaction.clone();
            let mut client = client.kv_client().max_decoding_message_size(ANSWER_BYTES);
            async move { client.txn(transaction).await }
        };
        let answer = self.etcd.call(pace, send).await?;
        let found = answer.op_responses().into_iter().filter_map(|response| match response {
            TxnOpResponse::Get(mut read) => Some(read.take_kvs()),
            _ => None,
        });
        let found = found.collect::<Vec<_>>().try_into();
        Ok((answer.succeeded(), found.map_err(|_| Problem::Etcd("a short answer".to_owned()))?))
    }

    /// Puts a sealed value and makes the other changes, and says whether that has happened.
    pub(super) async fn swap(
        &self,
        pace: Pace,
        conditions: Vec<Compare>,
        (name, value): (&str, &[u8]),
        mut changes: Vec<TxnOp>,
    ) -> Result<bool, Problem> {
        changes.push(self.put(name, value));
        let (done, [now]) = self.write(pace, conditions, changes, [self.get(name)]).await?;
        Ok(done || now.first().is_some_and(|now| now.value() == value))
    }
}

/// A name that sorts by its number.
pub(super) fn numbered(folder: &str, number: u64) -> String {
    format!("{folder}{number:016x}")
}

/// A name after all those in a folder.
pub(super) fn past(folder: &str) -> String {
    format!("{folder}~")
}

pub(super) fn to_json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("it is plain data, whose keys are text or numbers")
}
