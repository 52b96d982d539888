//! The one accept loop of the listeners beside the edge: the admin socket, the console, metrics
//! and the verifiers' endpoints.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;

/// Accepting fails when the system is out of descriptors, and would fail again at once.
const BACKOFF: Duration = Duration::from_millis(50);

#[derive(Clone, Copy)]
pub(crate) struct Bounds {
    /// Further ones wait in the kernel's backlog.
    pub(crate) connections: usize,
    pub(crate) lifetime: Duration,
}

impl Bounds {
    /// For a socket that only the operator can reach, and whose `watch` has no end.
    pub(crate) const NONE: Self =
        Self { connections: Semaphore::MAX_PERMITS, lifetime: Duration::MAX };
}

/// Serves each connection that `next` yields on a task of its own.
pub(crate) async fn serve_each<C, A: Future<Output = io::Result<C>>, F: Future + Send + 'static>(
    bounds: Bounds,
    next: impl Fn() -> A,
    serve: impl Fn(C) -> F,
) {
    let permits = Arc::new(Semaphore::new(bounds.connections));
    while let Ok(permit) = Arc::clone(&permits).acquire_owned().await {
        let Ok(connection) = next().await.map(&serve) else {
            tokio::time::sleep(BACKOFF).await;
            continue;
        };
        tokio::spawn(async move {
            let _ = tokio::time::timeout(bounds.lifetime, connection).await;
            drop(permit);
        });
    }
}
