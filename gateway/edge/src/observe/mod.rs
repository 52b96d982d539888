//! What the edge tells of its traffic: the access log, which feeds the call store, metrics and traces.

pub(crate) mod access_log;
pub(crate) mod activity;
mod log_file;
mod metrics;
pub(crate) mod queue;
mod record;
pub(crate) mod trace;

pub use self::metrics::Metrics;
pub(crate) use self::metrics::RouteMetrics;
pub(crate) use self::record::{Attribution, Label, Record, named_in_full};
