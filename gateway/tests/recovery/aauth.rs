//! AAuth agents go on after a restore, but for those that were withdrawn.

use serde_json::json;

use crate::aauth::steps::{Agent, Host, mint, redeem, stage};
use crate::recovery::steps::{Left, lose_everything, restore_after, run_all};

#[test]
fn an_agent_goes_on_and_no_revocation_is_lost() {
    let host = Host::start(None);
    for left in Left::ALL {
        let (_origin, mut gateway) = stage(&host.listing());
        let secret = mint(&gateway, "");
        let [good, revoked] =
            ["good", "revoked"].map(|name| Agent::redeem(&gateway, &secret, name));
        gateway.run("backup backup").succeeds();
        let (young, guest) = (Agent::redeem(&gateway, &secret, "young"), host.agent("guest"));
        guest.get(&gateway, "/api").is_ok();
        let serials = format!("revoke {} {}", revoked.serial, young.serial);
        run_all(&gateway, &[&serials, "revoke --sponsor partner --no-ban"]);

        left.recover(&mut gateway);
        good.get(&gateway, "/api").is_ok();
        good.refresh(&gateway).is_ok();
        host.agent("other").get(&gateway, "/api").is_ok();
        for agent in [&revoked, &young, &guest] {
            agent.get(&gateway, "/api").is_error(401, "certificate_revoked");
        }
        for (name, agent) in [("revoked", &revoked), ("young", &young)] {
            agent.refresh(&gateway).is_refused("certificate_revoked");
            assert_eq!(redeem(&gateway, &secret, name, &agent.key).status, 403, "{left:?}");
        }
    }
}

#[test]
fn nobody_gets_in_while_the_gateway_is_closed() {
    let host = Host::start(None);
    let (_origin, mut gateway) = stage(&host.listing());
    let agent = Agent::enroll(&gateway, "agent");
    gateway.run("backup backup").succeeds();
    restore_after(&mut gateway, lose_everything);
    agent.refresh(&gateway).is_refused("certificate_suspended");
    assert_eq!(
        agent.get(&gateway, "/api").header("drawbridge-error"),
        Some("certificate_suspended")
    );
    host.agent("guest").get(&gateway, "/api").is_error(503, "recovering");
}

#[test]
fn an_old_store_keeps_a_signing_key_withdrawn_and_a_guest_suspended() {
    let host = Host::start(None);
    let (_origin, mut gateway) = stage(&host.listing());
    let (agent, guest) = (Agent::enroll(&gateway, "agent"), host.agent("guest"));
    run_all(&gateway, &["backup backup", "aauth rotate-key --no-overlap"]);
    guest.get(&gateway, "/api").is_ok();
    let listed = gateway.json("list --sponsor partner");
    gateway
        .admin("POST", "/v1/suspend", &json!({ "serial": listed[0]["serial"] }).to_string())
        .is_ok();

    Left::DoubtedStore.recover(&mut gateway);
    assert_eq!(
        guest.get(&gateway, "/api").header("drawbridge-error"),
        Some("certificate_suspended")
    );
    assert_eq!(agent.get(&gateway, "/api").status, 401);
    Agent::of(&agent.refresh(&gateway), agent.key).get(&gateway, "/api").is_ok();
}
