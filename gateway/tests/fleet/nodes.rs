//! Gateways on one etcd, before one origin.

use std::ops::{Deref, DerefMut};

use serde_json::Value;

use crate::enrollment::steps;
use crate::fleet::etcd::Etcd;
use crate::fleet::link::{Flow, Link, Switch};
use crate::kit::{Gateway, Home, Identity, Origin, Reply, column, wait_for, wait_until};

pub(crate) const SECRET: &str = "0123456789abcdef0123456789abcdef\n";
/// No load on the machine makes a node lose this.
pub(crate) const LONG_LEASE: &str = "lease = '20s'";
/// For tests that wait for a lease to end. They must bear with one that ends by itself.
pub(crate) const SHORT_LEASE: &str = "lease = '3s'";

pub(crate) struct Fleet {
    pub(crate) etcd: Etcd,
    pub(crate) origin: Origin,
    /// Lines of the `[fleet]` table.
    pub(crate) settings: String,
}

/// It dereferences to its [`Gateway`].
pub(crate) struct Node {
    gateway: Gateway,
    wiring: Wiring,
}

/// One node's links to the members of etcd.
pub(crate) struct Wiring {
    switch: Switch,
    _links: Vec<Link>,
    /// The `[fleet]` table that uses them.
    pub(crate) table: String,
}

/// A member of etcd, and serving nodes called `a`, `b` and so on.
pub(crate) fn stage<const N: usize>(settings: &str) -> (Fleet, [Node; N]) {
    let fleet = Fleet::on(Etcd::start(1), settings);
    let nodes = fleet.nodes();
    (fleet, nodes)
}

pub(crate) fn home() -> Home {
    let home = Home::new();
    home.write("fleet.secret", SECRET);
    home
}

impl Fleet {
    pub(crate) fn on(etcd: Etcd, settings: &str) -> Self {
        Self { etcd, origin: Origin::start(), settings: settings.to_owned() }
    }

    pub(crate) fn nodes<const N: usize>(&self) -> [Node; N] {
        std::array::from_fn(|number| self.node(["a", "b", "c"][number]))
    }

    /// Starts a node, and waits until it serves.
    pub(crate) fn node(&self, name: &str) -> Node {
        let node = self.start(home(), name, "");
        node.wait_serving();
        node
    }

    /// `settings` go before the tables.
    pub(crate) fn start(&self, home: Home, name: &str, settings: &str) -> Node {
        let wiring = self.wire(name);
        Node { gateway: Gateway::start_in(home, &self.config(&wiring, settings)), wiring }
    }

    pub(crate) fn config(&self, wiring: &Wiring, settings: &str) -> String {
        steps::config(&self.origin, &format!("workers = 1\n{settings}\n{}", wiring.table))
    }

    pub(crate) fn wire(&self, name: &str) -> Wiring {
        let switch = Switch::default();
        let links: Vec<_> =
            self.etcd.members.iter().map(|member| Link::to(member.socket(), &switch)).collect();
        let urls =
            links.iter().map(|link| format!("{}://127.0.0.1:{}", self.etcd.scheme, link.port));
        let table = format!(
            "[fleet]\netcd = {:?}\nsecret_file = 'fleet.secret'\nname = '{name}'\n{}\n",
            urls.collect::<Vec<_>>(),
            self.settings
        );
        Wiring { switch, _links: links, table }
    }
}

impl Node {
    pub(crate) fn new(gateway: Gateway, wiring: Wiring) -> Self {
        Self { gateway, wiring }
    }

    pub(crate) fn link(&self, flow: Flow) {
        self.wiring.switch.send_replace(flow);
    }

    /// The fleet's part of `status`.
    pub(crate) fn fleet(&self) -> Value {
        self.admin("GET", "/v1/status", "").json()["fleet"].take()
    }

    #[track_caller]
    pub(crate) fn wait_serving(&self) {
        wait_until("the node serves", || {
            let status = self.fleet();
            status["serving"] == true && status["problem"].is_null() && status["lag"] == 0
        });
    }

    #[track_caller]
    pub(crate) fn wait_fenced(&self, problem: &str) {
        wait_until(&format!("the node is fenced: {problem}"), || {
            let status = self.fleet();
            status["serving"] == false && status["problem"].as_str().unwrap_or("").contains(problem)
        });
    }

    /// Waits until this node sees the others so, as `name:state`.
    #[track_caller]
    pub(crate) fn wait_seeing(&self, wanted: &[&str]) {
        wait_until(&format!("the nodes are {wanted:?}"), || {
            let nodes = &self.fleet()["nodes"];
            let both = column(nodes, "name").into_iter().zip(column(nodes, "state"));
            both.map(|(name, state)| format!("{name}:{state}")).eq(wanted.iter().copied())
        });
    }

    /// The first answer to an agent that is not for being fenced.
    #[track_caller]
    pub(crate) fn answer_to(&self, agent: &Identity) -> Reply {
        wait_for("the node serves", || {
            let reply = self.client(agent).connect().try_send(crate::kit::get("/"));
            reply.ok().filter(|reply| reply.status != 503)
        })
    }
}

impl Deref for Node {
    type Target = Gateway;

    fn deref(&self) -> &Gateway {
        &self.gateway
    }
}

impl DerefMut for Node {
    fn deref_mut(&mut self) -> &mut Gateway {
        &mut self.gateway
    }
}

/// Waits until the nodes have the same audit chain, and it verifies on each.
#[track_caller]
pub(crate) fn assert_one_chain(nodes: &[&Node]) {
    wait_until("the audit chains agree", || {
        let heads: Vec<_> = nodes
            .iter()
            .map(|node| node.admin("GET", "/v1/audit/verify", "").is_ok().json())
            .collect();
        heads.iter().all(|head| *head == heads[0])
    });
}

/// Runs an attempt for each item, all at the same time.
pub(crate) fn together<I: Send, T: Send>(
    items: impl IntoIterator<Item = I>,
    attempt: impl Fn(I) -> T + Sync,
) -> Vec<T> {
    std::thread::scope(|scope| {
        let attempt = &attempt;
        let threads: Vec<_> =
            items.into_iter().map(|it| scope.spawn(move || attempt(it))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}
