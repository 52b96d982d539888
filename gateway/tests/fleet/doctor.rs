//! `doctor` does not vouch for a credential from a node's stale copy of the registry.

use crate::fleet::{SHORT_LEASE, stage};
use crate::kit::Identity;
use crate::link::Flow;
use crate::steps::text;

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
