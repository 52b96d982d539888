//! Where a flow runs: on one gateway that crashes between the steps, or on two nodes in turn.

use std::ops::Deref;

use rustix::process::Signal;

#[cfg(feature = "fleet")]
use crate::fleet::etcd::Etcd;
#[cfg(feature = "fleet")]
use crate::fleet::nodes::{Fleet, LONG_LEASE, Node, home};
use crate::kit::Gateway;

/// It dereferences to the gateway that gets the next connection.
pub(crate) enum Site {
    Alone(Gateway),
    #[cfg(feature = "fleet")]
    Fleet {
        nodes: Box<[Node; 2]>,
        _fleet: Fleet,
    },
}

/// Starts a site with this configuration.
pub(crate) type Start = fn(&str) -> Site;

/// Makes a test of each flow for each kind of site.
macro_rules! on_every_site {
    ($($flow:ident),+ $(,)?) => {
        mod alone {
            $(#[test] fn $flow() { super::$flow(super::Site::alone) })+
        }
        #[cfg(feature = "fleet")]
        mod fleet {
            $(#[test] fn $flow() { super::$flow(super::Site::fleet) })+
        }
    };
}
pub(crate) use on_every_site;

impl Site {
    pub(crate) fn alone(config: &str) -> Self {
        Self::Alone(Gateway::start(config))
    }

    #[cfg(feature = "fleet")]
    pub(crate) fn fleet(config: &str) -> Self {
        let fleet = Fleet::on(Etcd::start(1), LONG_LEASE);
        let nodes = ["a", "b"].map(|name| {
            let wiring = fleet.wire(name);
            Node::new(Gateway::start_in(home(), &format!("{config}\n{}", wiring.table)), wiring)
        });
        nodes.iter().for_each(Node::wait_serving);
        Self::Fleet { nodes: Box::new(nodes), _fleet: fleet }
    }

    /// From here on, requests reach a process that did not see the ones just before.
    pub(crate) fn hop(&mut self) {
        match self {
            Self::Alone(gateway) => {
                assert_eq!(gateway.stop(Signal::KILL).status, None);
                gateway.start_again();
            }
            #[cfg(feature = "fleet")]
            Self::Fleet { nodes, .. } => nodes.reverse(),
        }
    }
}

impl Deref for Site {
    type Target = Gateway;

    fn deref(&self) -> &Gateway {
        match self {
            Self::Alone(gateway) => gateway,
            #[cfg(feature = "fleet")]
            Self::Fleet { nodes, .. } => &nodes[0],
        }
    }
}
