//! A rotation, and the end of an authority, hold on every node.

use crate::enrollment::steps::text;
use crate::fleet::link::Flow;
use crate::fleet::nodes::{LONG_LEASE, SHORT_LEASE, stage};
use crate::kit::{get, wait_until};

#[test]
fn one_node_rotates_and_another_revokes_the_old_authority() {
    let (fleet, [a, b]) = stage(LONG_LEASE);
    let old = b.issue("old");
    let stream = a.client(&old).connect().open(get("/sse"));
    let rotated = a.json("ca rotate");
    b.client(&a.issue("first")).get("/").is_ok();
    let (id, late) = (text(&rotated["id"]), fleet.node("c"));
    for node in [&b, &late] {
        wait_until("it has the authority", || node.json("status")["issuers"][0]["id"] == id);
    }
    let new = late.issue("new");
    let crls = b.run("ca crl").succeeds().stdout.clone();

    let revoke = format!("ca revoke {}", text(&rotated["replaced"]));
    late.run(&revoke).succeeds().prints("Confirmed by: a, b, c");

    stream.is_cut();
    for node in [&a, &b, &late] {
        node.client(&old).get("/").is_refused("certificate_revoked");
        node.client(&new).get("/").is_ok();
    }
    assert_ne!(b.run("ca crl").succeeds().stdout, crls);
}

#[test]
fn a_node_that_is_cut_off_vouches_for_nothing() {
    let (_fleet, [a, b]) = stage(SHORT_LEASE);
    let agent = a.issue("agent");
    b.link(Flow::Cut);
    a.revoke(&agent);
    assert_eq!(b.admin("GET", "/v1/ca/crl", "").json()["error"]["code"], "not_ready");
}
