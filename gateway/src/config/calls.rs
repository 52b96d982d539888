//! The `[calls]` table: whether calls are kept, and for how long.

use anyhow::ensure;
use drawbridge_certs::Span;
use drawbridge_edge::settings::ByteSize;
use drawbridge_revocation::calls::Retention;
use serde::Deserialize;

/// Less would leave the smaller series of the store no room for a whole segment.
const MIN_SIZE: u64 = 1 << 20;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [calls] table")]
pub(crate) struct CallSettings {
    enabled: bool,
    retention: Span,
    max_size: ByteSize,
}

impl CallSettings {
    /// `None` if the store is off.
    pub(crate) fn retention(&self) -> Option<Retention> {
        self.enabled.then(|| Retention { age: self.retention.duration(), bytes: self.max_size.0 })
    }

    pub(super) fn validate(&self) -> anyhow::Result<()> {
        ensure!(
            self.max_size.0 >= MIN_SIZE,
            "calls.max_size is at least 1MiB; to keep no calls, set calls.enabled = false"
        );
        Ok(())
    }
}

impl Default for CallSettings {
    fn default() -> Self {
        Self {
            enabled: true,
            retention: Span::from_secs(30 * 24 * 3600),
            max_size: ByteSize(1 << 30),
        }
    }
}
