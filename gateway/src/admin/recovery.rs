//! Backups, audit checkpoints, and the decisions that follow a restore.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::State;
use axum::response::IntoResponse;
use axum::{Extension, Json};
use bytes::Bytes;
use drawbridge_certs::signing::Envelope;
use drawbridge_revocation::{AuditEvent, AuditHead, Caller, Recovery, Registry, Replayed};
use futures_util::{StreamExt as _, stream};
use http::header;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::runtime::Handle;
use tokio::sync::mpsc;

use super::{ApiError, Closed, Shared, to_completion};
use crate::recovery::{checkpoints, files_to_back_up};
use crate::serve::Gateway;

/// A backup keeps the store from reusing pages, so one that nobody reads is given up.
const STALL_TIMEOUT: Duration = Duration::from_secs(30);
const WAITING_CHUNKS: usize = 4;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct RecoveryStatus {
    /// Null if the data directory was never restored.
    pub(crate) restore: Option<Recovery>,
    pub(crate) held: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Released {
    pub(crate) released: usize,
}

/// Hands what the store's thread writes to the response.
struct Pipe {
    chunks: mpsc::Sender<Bytes>,
    registry: Registry,
}

pub(super) async fn backup(
    State(gateway): Shared,
    Extension(caller): Extension<Caller>,
) -> Result<impl IntoResponse, ApiError> {
    if gateway.registry().fleet_status().is_some_and(|it| it.uncommitted > 0) {
        return Err(ApiError::unavailable(
            "no backup was made: revocations are in force here that etcd has yet to take, and the store lacks them",
        ));
    }
    tracing::info!("{} is taking a backup", caller.as_str());
    let (sender, mut chunks) = mpsc::channel(WAITING_CHUNKS);
    let pipe = Pipe { chunks: sender, registry: gateway.registry().clone() };
    let writing = tokio::task::spawn_blocking(move || {
        gateway.registry().store().back_up(|| files_to_back_up(&gateway.data_dir), pipe)
    });
    let end = async { anyhow::Ok(writing.await?.map(|()| Bytes::new())?) };
    let Some(first) = chunks.recv().await else {
        let cause = end.await.err().map(|error| error.to_string()).unwrap_or_default();
        return Err(ApiError::unavailable(format!("no backup was made: {cause}")));
    };
    let rest = stream::poll_fn(move |cx| chunks.poll_recv(cx));
    // A failure breaks the response off, so that no client takes a part for the whole.
    let body = stream::iter([first]).chain(rest).map(Ok).chain(stream::once(end));
    Ok(([(header::CONTENT_TYPE, "application/octet-stream")], Body::from_stream(body)))
}

pub(super) async fn restart(
    State(gateway): Shared,
    Extension(caller): Extension<Caller>,
    Extension(Closed(closed)): Extension<Closed>,
) -> Result<impl IntoResponse, ApiError> {
    let checked = Arc::clone(&gateway);
    to_completion(async move { checked.ensure_restartable().await.map_err(ApiError::refused) })
        .await?;
    tracing::info!("{} has asked for a restart", caller.as_str());
    // An idle gateway would be gone before this answer had left.
    tokio::spawn(async move {
        closed.cancelled().await;
        gateway.restart.notify_one();
    });
    Ok(([(header::CONNECTION, "close")], Json(json!({ "restarting": true }))))
}

pub(super) async fn status(State(gateway): Shared) -> Result<Json<RecoveryStatus>, ApiError> {
    let restore = gateway.registry().document(Recovery::NAME).await?;
    Ok(Json(RecoveryStatus { restore, held: Recovery::held(gateway.registry().index()).len() }))
}

pub(super) async fn replay(
    State(gateway): Shared,
    Extension(caller): Extension<Caller>,
    Json(events): Json<Vec<AuditEvent>>,
) -> Result<Json<Replayed>, ApiError> {
    // Without it, an event that the backup already holds would be counted again.
    if let Some(event) = events.iter().find(|event| event.hash.is_none()) {
        return Err(ApiError::invalid(format!("event {} has no hash", event.number)));
    }
    let registry = gateway.registry().clone();
    let recovery = registry.document::<Recovery>(Recovery::NAME).await?;
    let recovery = recovery.ok_or_else(|| ApiError::refused("this gateway was never restored"))?;
    to_completion(async move { Ok(Json(registry.replay(caller.into(), &recovery, events).await?)) })
        .await
}

pub(super) async fn release(
    State(gateway): Shared,
    Extension(caller): Extension<Caller>,
) -> Result<Json<Released>, ApiError> {
    #[expect(clippy::redundant_closure_for_method_calls, reason = "it must take any lifetime")]
    let released = gateway.registry().grant(caller.into(), |draft| draft.release()).await?;
    let released = released.ok_or_else(|| ApiError::refused("no restore awaits a release"))?;
    Ok(Json(Released { released: released.len() }))
}

pub(super) async fn checkpoint(State(gateway): Shared) -> Result<Json<Envelope>, ApiError> {
    blocking(gateway, |gateway| checkpoints::sign(gateway, gateway.registry().audit_head())).await
}

/// Holds the chain to its own checkpoints, and to these events too.
pub(super) async fn verify_against(
    State(gateway): Shared,
    Json(given): Json<Vec<AuditHead>>,
) -> Result<Json<AuditHead>, ApiError> {
    blocking(gateway, move |gateway| checkpoints::verify_running(gateway, given)).await
}

async fn blocking<T: Send + 'static>(
    gateway: Arc<Gateway>,
    work: impl FnOnce(&Gateway) -> anyhow::Result<T> + Send + 'static,
) -> Result<Json<T>, ApiError> {
    let done = tokio::task::spawn_blocking(move || work(&gateway)).await;
    done.map_err(ApiError::unavailable)?.map(Json).map_err(ApiError::refused)
}

impl Write for Pipe {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // A failed store lacks revocations that are in force, and cannot reopen under a reader.
        if let Some(fault) = self.registry.unsaved() {
            return Err(io::Error::other(format!("the store cannot be written ({fault})")));
        }
        let sent = self.chunks.send_timeout(Bytes::copy_from_slice(bytes), STALL_TIMEOUT);
        Handle::current().block_on(sent).map(|()| bytes.len()).map_err(io::Error::other)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
