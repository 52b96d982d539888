//! Invitations, roles and the offline window hold on every node.

use crate::enrollment::steps::{call, post_json, tool};
use crate::fleet::etcd::Etcd;
use crate::fleet::nodes::{Fleet, LONG_LEASE, home};
use crate::team::steps::{Laptop, sleep, wake};

#[test]
fn one_node_changes_a_role_or_revokes_a_sleeper_for_all() {
    let fleet = Fleet::on(Etcd::start(1), LONG_LEASE);
    let [a, b] = ["a", "b"].map(|name| {
        let node = fleet.start(home(), name, "roles.dev = ['send']");
        node.wait_serving();
        node
    });
    let kim = Laptop::joined(&a, "kim --role dev").identity();
    let [woken, revoked] = ["woken", "revoked"]
        .map(|it| a.issue_with(&format!("{it} --sponsor s --ttl 2s --offline 1h")));
    let sending = b.client(&kim).connect().open(post_json("/mcp/sse", tool("send")));

    a.reload(&a.read("drawbridge.toml").replace("['send']", "['read']")).succeeds();
    b.client(&kim).send(call("send")).is_refused("scope_denied");
    sending.is_cut();
    b.client(&kim).send(call("read_mail")).is_ok();

    sleep(&a, [&woken, &revoked]);
    a.run("revoke --agent revoked --no-ban").succeeds();
    let late = fleet.start(home(), "c", "roles.dev = ['read']");
    late.wait_serving();
    wake(&late, &woken).is_ok();
    for node in [&a, &b, &late] {
        wake(node, &revoked).is_refused("certificate_revoked");
        wake(node, &woken).is_error(409, "already_renewed");
    }
}
