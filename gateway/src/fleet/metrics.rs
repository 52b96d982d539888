//! The fleet's gauges, read from the registry at each scrape.

use drawbridge_revocation::{NodeState, Registry};
use prometheus::core::{Collector, Desc};
use prometheus::proto::MetricFamily;
use prometheus::{IntGauge, IntGaugeVec, Opts};

struct Gauges {
    registry: Registry,
    own: [IntGauge; 4],
    nodes: IntGaugeVec,
}

/// A single node has none.
pub(crate) fn register_metrics(
    registry: &Registry,
    prometheus: &prometheus::Registry,
) -> prometheus::Result<()> {
    if registry.fleet_status().is_none() {
        return Ok(());
    }
    let own = [
        IntGauge::new("drawbridge_fleet_serving", "1 while this node may serve protected paths")?,
        IntGauge::new("drawbridge_fleet_commit", "The newest commit that this node has applied")?,
        IntGauge::new("drawbridge_fleet_lag", "Commits that this node has yet to apply")?,
        IntGauge::new(
            "drawbridge_fleet_uncommitted",
            "Withdrawals in force here, and not in etcd",
        )?,
    ];
    let nodes = Opts::new("drawbridge_fleet_nodes", "The fleet's nodes by state");
    let nodes = IntGaugeVec::new(nodes, &["state"])?;
    prometheus.register(Box::new(Gauges { registry: registry.clone(), own, nodes }))
}

impl Collector for Gauges {
    fn desc(&self) -> Vec<&Desc> {
        self.own.iter().flat_map(Collector::desc).chain(self.nodes.desc()).collect()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let Some(status) = self.registry.fleet_status() else { return Vec::new() };
        let values = [status.serving.into(), status.commit, status.lag, status.uncommitted as u64];
        for (gauge, value) in self.own.iter().zip(values) {
            gauge.set(value.cast_signed());
        }
        for state in NodeState::ALL {
            let count = status.nodes.iter().filter(|node| node.state == state).count() as u64;
            self.nodes.with_label_values(&[state.name()]).set(count.cast_signed());
        }
        self.own.iter().flat_map(Collector::collect).chain(self.nodes.collect()).collect()
    }
}
