//! Prometheus metrics. Every label comes from the configuration or from a fixed list.

use std::time::Duration;

use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, Opts, Registry,
};

const STATUS_CLASSES: [&str; 5] = ["1xx", "2xx", "3xx", "4xx", "5xx"];
const DURATION_BUCKETS: [f64; 10] = [0.001, 0.005, 0.025, 0.1, 0.25, 1.0, 5.0, 30.0, 300.0, 3600.0];

#[derive(Clone)]
pub struct Metrics {
    pub(crate) connections: IntGauge,
    pub(crate) connections_refused: IntCounter,
    pub(crate) connections_cut: IntCounterVec,
    pub(crate) handshakes: IntCounterVec,
    pub(crate) refusals: IntCounterVec,
    pub(crate) log_lines_dropped: IntCounter,
    pub(crate) calls_dropped: IntCounter,
    requests: IntCounterVec,
    durations: HistogramVec,
    origin_failures: IntCounterVec,
}

/// A route's series, looked up once so that a request takes no lock.
pub(crate) struct RouteMetrics {
    pub(crate) name: Box<str>,
    requests: [IntCounter; STATUS_CLASSES.len()],
    duration: Histogram,
    pub(crate) origin_failures: IntCounter,
}

impl Metrics {
    pub fn register(registry: &Registry) -> prometheus::Result<Self> {
        fn add<T: Collector + Clone + 'static>(
            to: &Registry,
            metric: prometheus::Result<T>,
        ) -> prometheus::Result<T> {
            let metric = metric?;
            to.register(Box::new(metric.clone())).map(|()| metric)
        }
        let counter = |name, help| add(registry, IntCounter::new(name, help));
        let counters =
            |name, help, labels| add(registry, IntCounterVec::new(Opts::new(name, help), labels));
        let durations = HistogramOpts::new(
            "drawbridge_request_duration_seconds",
            "Time from a request's head to its response's end",
        );
        Ok(Self {
            connections: add(
                registry,
                IntGauge::new("drawbridge_connections", "Open client connections"),
            )?,
            connections_refused: counter(
                "drawbridge_connections_refused_total",
                "Connections closed at the limit",
            )?,
            connections_cut: counters(
                "drawbridge_connections_cut_total",
                "Connections that the gateway ended",
                &["reason"],
            )?,
            handshakes: counters("drawbridge_handshakes_total", "TLS handshakes", &["result"])?,
            refusals: counters(
                "drawbridge_refusals_total",
                "The gateway's own error answers",
                &["reason"],
            )?,
            log_lines_dropped: counter(
                "drawbridge_access_log_dropped_total",
                "Access log lines not written",
            )?,
            calls_dropped: counter("drawbridge_calls_dropped_total", "Calls not stored")?,
            requests: counters(
                "drawbridge_requests_total",
                "Finished requests",
                &["route", "status"],
            )?,
            durations: add(
                registry,
                HistogramVec::new(durations.buckets(DURATION_BUCKETS.into()), &["route"]),
            )?,
            origin_failures: counters(
                "drawbridge_origin_failures_total",
                "Failed attempts to use an origin",
                &["route"],
            )?,
        })
    }

    pub fn open_connections(&self) -> i64 {
        self.connections.get()
    }

    pub fn dropped_log_lines(&self) -> u64 {
        self.log_lines_dropped.get()
    }

    pub(crate) fn route(&self, path: &str) -> RouteMetrics {
        RouteMetrics {
            name: path.into(),
            requests: STATUS_CLASSES.map(|class| self.requests.with_label_values(&[path, class])),
            duration: self.durations.with_label_values(&[path]),
            origin_failures: self.origin_failures.with_label_values(&[path]),
        }
    }
}

impl RouteMetrics {
    pub(crate) fn count(&self, status: u16, duration: Duration) {
        self.requests[usize::from(status / 100).clamp(1, STATUS_CLASSES.len()) - 1].inc();
        self.duration.observe(duration.as_secs_f64());
    }
}
