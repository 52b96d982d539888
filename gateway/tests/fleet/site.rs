//! Where the flows of the `restart` suite run here: on two nodes in turn.

use std::ops::Deref;

use crate::etcd::Etcd;
use crate::fleet::{Fleet, LONG_LEASE, Node, home};
use crate::kit::Gateway;

/// It dereferences to the gateway that gets the next connection.
pub(crate) struct Site {
    nodes: [Node; 2],
    _fleet: Fleet,
}

impl Site {
    pub(crate) fn start(config: &str) -> Self {
        let fleet = Fleet::on(Etcd::start(1), LONG_LEASE);
        let nodes = ["a", "b"].map(|name| {
            let wiring = fleet.wire(name);
            Node::new(Gateway::start_in(home(), &format!("{config}\n{}", wiring.table)), wiring)
        });
        nodes.iter().for_each(Node::wait_serving);
        Self { nodes, _fleet: fleet }
    }

    pub(crate) fn hop(&mut self) {
        self.nodes.reverse();
    }
}

impl Deref for Site {
    type Target = Gateway;

    fn deref(&self) -> &Gateway {
        &self.nodes[0]
    }
}
