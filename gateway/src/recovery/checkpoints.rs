//! Audit checkpoints: the file that holds them, keeping it current, and holding a chain to them.
//!
//! The newest checkpoint covers all before it, so the file needs no other. But one that the chain
//! contradicts is evidence, and stays until someone removes it.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, bail, ensure};
use drawbridge_certs::files::{self, LARGE_FILE, Readers, SMALL_FILE};
use drawbridge_certs::signing::{Checkpoint, Envelope};
use drawbridge_certs::text::{self, printable};
use drawbridge_certs::{Certificate, Timestamp};
use drawbridge_revocation::{AuditHead, Store};
use serde_json::value::RawValue;
use tokio::time::Instant;

use crate::data_dir::DataDir;
use crate::serve::Gateway;

pub(super) const FILE: &str = "audit.checkpoints";
/// The least time between two checkpoints in the file, and so the longest tail without one.
const WRITE_INTERVAL: Duration = Duration::from_secs(1);
const LOG_INTERVAL: Duration = Duration::from_mins(1);
/// Contradicted checkpoints that are kept, the oldest first. One is enough to fail `audit verify`.
const MAX_EVIDENCE: usize = 8;

pub(crate) fn sign(gateway: &Gateway, head: AuditHead) -> anyhow::Result<Envelope> {
    let AuditHead { number, hash } = head;
    let checkpoint = Checkpoint { number, hash, issued_at: Timestamp::now() };
    Ok(checkpoint.sign(&gateway.service.issuer.authority)?)
}

/// Runs beside the registry and never holds it up. It ends with it, after a last checkpoint.
pub(crate) async fn keep_current(gateway: Arc<Gateway>) {
    let registry = gateway.registry();
    let (mut written, mut unlogged, mut trouble) = (0, None, None);
    let (mut logged_at, mut is_running) = (Instant::now(), true);
    loop {
        let head = registry.audit_head();
        if head.number != written {
            let gateway = Arc::clone(&gateway);
            let attempt = tokio::task::spawn_blocking(move || write(&gateway, head)).await;
            let now = match attempt.unwrap_or_else(|error| (None, Err(error.into()))) {
                (line, Ok(unmet)) => {
                    (written, unlogged) = (head.number, line);
                    unmet.map(|number| format!("the audit log contradicts the checkpoint of event {number}; see `drawbridge audit verify`"))
                }
                (line, Err(error)) => {
                    unlogged = line;
                    Some(format!("no audit checkpoint was written: {error:#}"))
                }
            };
            if let Some(new) = now.as_ref().filter(|_| now != trouble) {
                tracing::error!("{}", printable(new));
            }
            trouble = now;
        }
        let is_due = !is_running || logged_at.elapsed() >= LOG_INTERVAL;
        if let Some(line) = unlogged.take_if(|_| is_due) {
            tracing::info!("audit checkpoint {line}");
            logged_at = Instant::now();
        }
        if !is_running {
            return;
        }
        is_running = tokio::time::timeout(WRITE_INTERVAL, registry.stopped()).await.is_err();
    }
}

/// The verified checkpoints of the data directory's own file, which may be missing.
pub(crate) fn own(data_dir: &DataDir) -> anyhow::Result<Vec<AuditHead>> {
    let path = path(data_dir);
    if path.metadata().is_ok_and(|file| file.len() > 0) {
        read(&path, data_dir)
    } else {
        Ok(Vec::new())
    }
}

/// The verified checkpoints of a file. Other text may stand around them, as it does in a log.
pub(crate) fn read(path: &Path, data_dir: &DataDir) -> anyhow::Result<Vec<AuditHead>> {
    let mut roots = files::load(&data_dir.root_certificate(), Certificate::parse_all)?;
    if data_dir.bridge_authorities().exists() {
        roots.extend(files::load(&data_dir.bridge_authorities(), Certificate::parse_all)?);
    }
    let text = text::decode(&files::read(path, LARGE_FILE)?);
    let text = text.with_context(|| path.display().to_string())?;
    let mut heads = Vec::new();
    for (at, json) in envelopes(&text) {
        let place = || format!("{}, line {}", path.display(), text[..at].matches('\n').count() + 1);
        heads.push(head_of(&Checkpoint::open(json, &roots).with_context(place)?));
    }
    ensure!(!heads.is_empty(), "{} holds no audit checkpoint", path.display());
    Ok(heads)
}

/// Walks the whole chain, and requires it to pass through every checkpoint.
pub(crate) fn verify(store: &Store, checkpoints: &[AuditHead]) -> anyhow::Result<AuditHead> {
    let end = store.verify_audit()?;
    for &checkpoint in checkpoints {
        let number = checkpoint.number;
        ensure!(
            number <= end.number,
            "the audit log was cut: it ends at event {}, and a checkpoint shows event {number}",
            end.number
        );
        if !store.has_event(checkpoint)? {
            bail!("the audit log was cut or rewritten: event {number} is not the checkpoint's");
        }
    }
    Ok(end)
}

/// Holds a running gateway's chain to its own checkpoints, to its newest event, and to these.
pub(crate) fn verify_running(
    gateway: &Gateway,
    given: Vec<AuditHead>,
) -> anyhow::Result<AuditHead> {
    let registry = gateway.registry();
    let heads = [own(&gateway.data_dir)?, given, vec![registry.audit_head()]];
    verify(&registry.store(), &heads.concat())
}

/// The highest event of the directory's checkpoints that a store lacks.
pub(super) fn unmet(data_dir: &DataDir, store: &Store) -> anyhow::Result<Option<u64>> {
    Ok(evidence(data_dir, store)?.iter().map(|(number, _)| *number).max())
}

/// Returns the checkpoint if it could be signed, and an event that the chain contradicts.
fn write(gateway: &Gateway, head: AuditHead) -> (Option<String>, anyhow::Result<Option<u64>>) {
    let line = match sign(gateway, head).and_then(|it| Ok(serde_json::to_string(&it)?)) {
        Ok(line) => line,
        Err(error) => return (None, Err(error)),
    };
    let written = evidence(&gateway.data_dir, &gateway.registry().store()).and_then(|evidence| {
        let lines = evidence.iter().map(|(_, kept)| kept).chain([&line]);
        let content: String = lines.flat_map(|line| [line.as_str(), "\n"]).collect();
        files::write(&path(&gateway.data_dir), content.as_bytes(), Readers::Anyone)?;
        Ok(evidence.first().map(|(number, _)| *number))
    });
    (Some(line), written)
}

/// The directory's checkpoints that a store contradicts. A forged one could only raise an alarm,
/// so their signatures are left to `audit verify`.
fn evidence(data_dir: &DataDir, store: &Store) -> anyhow::Result<Vec<(u64, String)>> {
    let path = path(data_dir);
    let file = if path.exists() { files::read(&path, SMALL_FILE)? } else { Vec::new() };
    let mut unmet = Vec::new();
    for (_, json) in envelopes(&text::decode(&file).unwrap_or_default()) {
        if let Some(checkpoint) = Checkpoint::unverified(json)
            && unmet.len() < MAX_EVIDENCE
            && !store.has_event(head_of(&checkpoint))?
        {
            unmet.push((checkpoint.number, json.to_owned()));
        }
    }
    Ok(unmet)
}

/// Where each envelope starts, and its JSON. One that is damaged is given as empty.
fn envelopes(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let mut previous = 0;
    text.match_indices("\"payloadType\"").map(move |(key, _)| {
        let from = std::mem::replace(&mut previous, key);
        // Its own brace is the nearest, unless a tool has put its signature's in between.
        let mut braces = text[from..key].rmatch_indices('{').take(2).map(|(at, _)| from + at);
        let envelope = braces.find_map(|start| {
            let mut values = serde_json::Deserializer::from_str(&text[start..]).into_iter();
            let json = values.next()?.ok().map(RawValue::get)?;
            (start + json.len() > key).then_some((start, json))
        });
        envelope.unwrap_or((key, ""))
    })
}

fn head_of(checkpoint: &Checkpoint) -> AuditHead {
    AuditHead { number: checkpoint.number, hash: checkpoint.hash }
}

fn path(data_dir: &DataDir) -> PathBuf {
    data_dir.path().join(FILE)
}
