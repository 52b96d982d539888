//! Keeping etcd small: snapshots let the log go, and compaction frees what was overwritten.

use std::sync::Arc;
use std::time::{Duration, Instant};

use etcd_client::{Client, GetOptions};

use super::etcd::Pace;
use super::log::Position;
use super::replica::{POSITION, stored};
use super::snapshot::{Manifest, Upload};
use super::space::{ALARM, Found, HEAD, LOG, MANIFEST, PARTS, numbered};
use super::{Compaction, Node, Problem, Settings};

const CHECK: Duration = Duration::from_secs(1);
/// Reports and tickets leave history too. This is also the pause after a failed snapshot.
const COMPACT_EVERY: Duration = Duration::from_mins(1);

/// A large snapshot is written again when the log has grown by this part of it.
const LOGS_PER_SNAPSHOT: u64 = 4;

impl Node {
    /// The first of the serving nodes does it.
    pub(super) async fn keep_small(self: Arc<Self>) {
        let (mut due_at, mut compacted, mut has_warned) = (0, Instant::now(), false);
        loop {
            tokio::time::sleep(CHECK).await;
            if self.rank() != Some(0) || !self.fence.is_open() {
                continue;
            }
            let is_routine = compacted.elapsed() >= COMPACT_EVERY;
            let mut has_trimmed = false;
            if is_routine || self.position().bytes >= due_at {
                match self.snapshot_if_due().await {
                    Ok(Some(later)) => due_at = later,
                    Ok(None) => has_trimmed = true,
                    Err(Problem::Overtaken) => {}
                    Err(problem) => {
                        tracing::warn!("no snapshot was written: {problem}");
                        due_at = u64::MAX;
                    }
                }
            }
            if is_routine || has_trimmed {
                compacted = Instant::now();
                if let Err(problem) = self.compact().await
                    && !std::mem::replace(&mut has_warned, true)
                {
                    tracing::warn!(
                        "etcd's history was not compacted, so it grows unless etcd runs with \
                         --auto-compaction-retention: {problem}"
                    );
                }
            }
        }
    }

    /// If none is due, returns at what size of the log one will be.
    async fn snapshot_if_due(self: &Arc<Self>) -> Result<Option<u64>, Problem> {
        let (space, own) = (&self.space, self.position());
        let reads = [HEAD, ALARM, MANIFEST].map(|name| space.get(name));
        let [head, alarm, current] = space.read(Pace::SMALL, reads).await?;
        if self.check_head(head, &alarm, own).await?.position.mark.era != own.mark.era {
            return Err(Problem::Overtaken);
        }
        // One that is missing or unreadable is replaced.
        let last = space.require::<Manifest>(MANIFEST, &current).ok();
        let due_at = last.as_ref().map_or(0, |last| {
            last.position
                .bytes
                .saturating_add((last.bytes / LOGS_PER_SNAPSHOT).max(self.settings.snapshot_after))
        });
        if own.bytes < due_at {
            return Ok(Some(due_at));
        }
        let (node, kept_after) = (Arc::clone(self), last.map_or(0, |it| it.position.mark.number));
        let writing = tokio::task::spawn_blocking(move || node.snapshot(&current, kept_after));
        writing.await.map_err(Problem::local)?.map(|()| None)
    }

    /// The entries since the snapshot before stay, so that a node which lags a little needs none.
    fn snapshot(&self, current: &Found, kept_after: u64) -> Result<(), Problem> {
        let space = &self.space;
        self.store.read(|reader| {
            let position = stored::<Position>(reader, POSITION)?.unwrap_or_default();
            Ok(Upload::claim(space, &self.runtime, current, position).and_then(|mut upload| {
                upload.send(reader, self.settings.audit_bytes())?;
                let trim = |folder| space.delete_between(folder, &numbered(folder, kept_after + 1));
                upload.publish(vec![space.holds(ALARM, None)], vec![trim(LOG), trim(PARTS)])
            }))
        })?
    }

    /// Nothing here reads an old revision, so all of the history can go.
    async fn compact(&self) -> Result<(), Problem> {
        let (etcd, prefix) = (&self.space.etcd, self.space.prefix.as_str());
        let first = |key: &[u8], options: GetOptions| {
            let (key, options) = (key.to_vec(), options.with_limit(1).with_keys_only());
            etcd.call(Pace::BULK, move |mut client: Client| {
                let (key, options) = (key.clone(), options.clone());
                async move { client.get(key, Some(options)).await }
            })
        };
        match self.settings.compaction {
            Compaction::Never => return Ok(()),
            Compaction::Always => {}
            Compaction::IfAlone => {
                let before = first(b"\0", GetOptions::new().with_range(prefix)).await?;
                let end = [prefix.as_bytes(), b"\xff"].concat();
                let after = first(&end, GetOptions::new().with_from_key()).await?;
                if !before.kvs().is_empty() || !after.kvs().is_empty() {
                    return Err(Problem::local("it also holds keys outside the fleet's prefix"));
                }
            }
        }
        let head = first(self.space.key(HEAD).as_bytes(), GetOptions::new()).await?;
        let revision = head.header().map_or(0, etcd_client::ResponseHeader::revision);
        let compact = |mut client: Client| async move { client.compact(revision, None).await };
        match etcd.call(Pace::BULK, compact).await {
            Err(Problem::Etcd(cause)) if cause.contains("has been compacted") => Ok(()),
            outcome => outcome.map(drop),
        }
    }
}

impl Settings {
    /// How much of the audit chain a snapshot holds.
    pub(super) fn audit_bytes(&self) -> u64 {
        self.snapshot_after.saturating_mul(2)
    }
}
