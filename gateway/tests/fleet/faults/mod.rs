//! Three gateways and three members of etcd under load, while each kind of fault strikes each kind
//! of process. What the clients and the origin saw is recorded, and checked afterwards.

mod history;
mod load;

use std::sync::atomic::Ordering;
use std::time::Duration;

use rustix::process::Signal;

use self::load::Load;
use crate::fleet::etcd::Etcd;
use crate::fleet::link::Flow;
use crate::fleet::nodes::{Fleet, Node, assert_one_chain};
use crate::kit::wait_until;

/// Longer than the lease, so that a node is counted out while it lasts.
const OUTAGE: Duration = Duration::from_secs(4);
/// Small enough that a node which was away may need a snapshot.
const SETTINGS: &str = "lease = '3s'\nsnapshot_after = '16KiB'";

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    Pause,
    Cut,
}

#[test]
fn the_promises_hold_through_crashes_pauses_and_cut_links() {
    let mut fleet = Fleet::on(Etcd::start(3), SETTINGS);
    let mut nodes = fleet.nodes::<3>();
    let load = Load::new(&nodes);
    std::thread::scope(|scope| {
        let _stops = load.start(scope);
        let phase = |strike: &mut dyn FnMut(bool)| {
            let before = load.revocations();
            strike(true);
            std::thread::sleep(OUTAGE);
            strike(false);
            wait_until("revocations go on", || load.revocations() >= before + 3);
            let phase = load.phase.load(Ordering::SeqCst);
            wait_until("the quota is used up", || load.history.lock().exhausted[phase] > 0);
            load.phase.store(phase + 1, Ordering::SeqCst);
        };
        for (number, fault) in [Fault::Kill, Fault::Pause, Fault::Cut].into_iter().enumerate() {
            phase(&mut |begins| strike_node(&load, &mut nodes, number, fault, begins));
            fleet.etcd.wait_healthy();
            let leader = fleet.etcd.leader();
            phase(&mut |begins| strike_member(&mut fleet.etcd, leader, fault, begins));
        }
        // etcd loses its majority, while a node dies and another sleeps.
        phase(&mut |begins| {
            strike_member(&mut fleet.etcd, 0, Fault::Kill, begins);
            strike_member(&mut fleet.etcd, 1, Fault::Pause, begins);
            strike_node(&load, &mut nodes, 1, Fault::Pause, begins);
            strike_node(&load, &mut nodes, 2, Fault::Kill, begins);
        });
        nodes.iter().for_each(Node::wait_serving);
    });
    for node in &nodes {
        wait_until("all is committed", || node.fleet()["uncommitted"] == 0);
    }
    assert_one_chain(&nodes.each_ref());
    load.history.into_inner().check(&nodes, &fleet.origin, &load.tokens);
}

fn strike_node(load: &Load, nodes: &mut [Node], number: usize, fault: Fault, begins: bool) {
    let node = &mut nodes[number];
    match (fault, begins) {
        (Fault::Kill, true) => drop(node.stop(Signal::KILL)),
        (Fault::Kill, false) => {
            node.start_again();
            load.readdress(number, node);
        }
        (Fault::Pause, _) => node.process.signal(if begins { Signal::STOP } else { Signal::CONT }),
        (Fault::Cut, _) => node.link(if begins { Flow::Cut } else { Flow::Open }),
    }
}

fn strike_member(etcd: &mut Etcd, number: usize, fault: Fault, begins: bool) {
    let member = &mut etcd.members[number];
    match (fault, begins) {
        (Fault::Kill, true) => member.kill(),
        (Fault::Kill, false) => member.start(),
        (Fault::Pause, _) => member.signal(if begins { Signal::STOP } else { Signal::CONT }),
        (Fault::Cut, _) => {
            _ = member.peers.send_replace(if begins { Flow::Cut } else { Flow::Open });
        }
    }
}
