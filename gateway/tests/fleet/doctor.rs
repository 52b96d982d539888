//! `doctor` and `backup` do not pass off a node's stale copy of the registry as the truth.

use crate::enrollment::steps::text;
use crate::fleet::link::Flow;
use crate::fleet::nodes::{SHORT_LEASE, stage};
use crate::kit::Identity;

#[test]
fn a_node_that_is_cut_off_passes_nobody() {
    let (_fleet, [a, b]) = stage(SHORT_LEASE);
    b.wait_serving();
    let issued = a.json("issue bot --sponsor alice --out bot");
    let doctor = format!("doctor https://{} --identity bot", b.address);
    b.answer_to(&Identity::load(&a.path("bot"))).is_ok();
    a.run(&doctor).succeeds();
    b.link(Flow::Cut);
    a.run(&format!("revoke {}", text(&issued["serial"]))).succeeds();
    a.run(&doctor).fails("not_ready").prints("out of touch with its fleet");
}

#[test]
fn no_backup_lacks_a_revocation_that_is_in_force() {
    let (_fleet, [node]) = stage(SHORT_LEASE);
    let issued = node.json("issue bot --sponsor alice --out bot");
    node.link(Flow::Cut);
    node.run("backup before").succeeds();
    node.run(&format!("revoke {}", text(&issued["serial"]))).fails("on this node only");
    node.run("backup after").fails("no backup was made");
    assert!(!node.path("after").exists());
}
