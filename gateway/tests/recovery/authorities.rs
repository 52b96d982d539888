//! Checkpoints and restores across a rotation of the bridge authority.

use rustix::process::Signal;

use crate::kit::{Gateway, column};
use crate::recovery::steps::{
    Left, assert_admitted, assert_refused, lose_everything, restore_after, run_all, stage,
};

/// Oldest first.
fn authorities(gateway: &Gateway) -> Vec<String> {
    let listed = gateway.json("ca list");
    column(&listed["authorities"], "id").into_iter().map(str::to_owned).collect()
}

#[test]
fn checkpoints_from_before_and_after_a_rotation_verify() {
    let (_origin, mut gateway, _) = stage();
    gateway.issue("before");
    let mut kept = gateway.run("audit checkpoint").stdout;
    run_all(&gateway, &["ca rotate", "audit verify"]);
    gateway.issue("after");
    kept += &gateway.run("audit checkpoint").stdout;
    gateway.write("kept", kept);
    let verdict = gateway.json("audit verify --checkpoint kept");
    assert_eq!(verdict["checkpoint"], verdict["events"]);
    gateway.stop(Signal::TERM).succeeds();
    assert_eq!(gateway.json("audit verify --checkpoint kept"), verdict);
}

#[test]
fn a_backup_holds_the_rotations_before_it() {
    let (_origin, mut gateway, _) = stage();
    gateway.run("ca rotate").succeeds();
    let (agent, before) = (gateway.issue("agent"), authorities(&gateway));
    gateway.run("backup backup").succeeds();
    Left::Log.recover(&mut gateway);
    assert_eq!(authorities(&gateway), before);
    assert_admitted(&gateway, &agent);
}

#[test]
fn a_later_rotation_stands_if_a_store_is_left_and_a_revoked_authority_stays_so() {
    for left in Left::ALL {
        let (_origin, mut gateway, _) = stage();
        let agent = gateway.issue("agent");
        run_all(&gateway, &["backup backup", "ca rotate"]);
        let before = authorities(&gateway);
        gateway.run(&format!("ca revoke {}", before[0])).succeeds();

        let report = left.recover(&mut gateway);
        assert_refused(&gateway, &agent, "revoked");
        if left == Left::Log {
            assert_eq!(report["skipped"]["ca-rotate"], 1);
            gateway.run("issue new --sponsor alice --out new").fails("is revoked");
            gateway.run("ca rotate").succeeds();
        } else {
            assert_eq!(authorities(&gateway), before);
        }
        assert_admitted(&gateway, &gateway.issue("new"));
    }
}

#[test]
fn another_gateways_authority_is_not_taken_over() {
    let (_origin, mut gateway, _) = stage();
    gateway.issue("agent");
    gateway.run("backup backup").succeeds();
    let own = authorities(&gateway);
    gateway.stop(Signal::TERM).succeeds();
    lose_everything(&gateway);
    gateway.start_again();
    gateway.run("ca rotate").succeeds();
    let restored = restore_after(&mut gateway, |_| {});
    assert!(restored["warnings"].to_string().contains("another gateway"), "{restored}");
    assert_eq!(gateway.json("status")["recovering"], true);
    assert_eq!(authorities(&gateway), own);
}
