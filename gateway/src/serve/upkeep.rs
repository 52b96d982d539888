//! Work that the gateway does by the clock.

use std::sync::Arc;
use std::time::Duration;

use super::Gateway;

const FILE_CHECK: Duration = Duration::from_secs(1);
/// A purge scans the whole store, so it is rare unless the retention itself is short.
const PURGE: Duration = Duration::from_hours(1);

pub(super) fn start(gateway: &Arc<Gateway>) {
    tokio::spawn(refresh_certificates(Arc::clone(gateway)));
    tokio::spawn(purge(Arc::clone(gateway)));
}

async fn refresh_certificates(gateway: Arc<Gateway>) {
    loop {
        tokio::time::sleep(FILE_CHECK).await;
        gateway.refresh().await;
    }
}

async fn purge(gateway: Arc<Gateway>) {
    let retention = || gateway.loaded().settings.retention.duration();
    loop {
        tokio::time::sleep(retention().clamp(FILE_CHECK, PURGE)).await;
        if let Err(error) = gateway.registry().purge(retention()).await {
            tracing::warn!("dead records were not purged: {error}");
        }
    }
}
