//! What a certificate has minted falls with the CA that vouched for that certificate.

use serde_json::json;

use crate::enrollment::steps::{Token, new_key, post_json, renew, stage, wait_expired};
use crate::kit::{Gateway, Identity, OutsideCa, get, stage_trusting};

fn mint_as(gateway: &Gateway, admin: &Identity) -> Token {
    let request = post_json("/v1/enrollment-tokens", json!({ "label": "minted" }));
    Token::of(&gateway.client(admin).send(request).json())
}

fn outside_admin(gateway: &Gateway, ca: &OutsideCa, name: &str) -> Identity {
    let admin = ca.issue(name);
    gateway.client(&admin).get("/mcp").is_ok();
    gateway.run(&format!("set-scopes {} --scope drawbridge:admin", admin.serial)).succeeds();
    admin
}

#[test]
fn revoking_an_authority_reaches_what_an_expired_renewal_under_it_minted() {
    let (_origin, gateway) = stage("");
    gateway.run("ca rotate").succeeds();
    let first = gateway.issue_with("admin --sponsor alice --scope drawbridge:admin --ttl 5s");
    gateway.run("ca rotate").succeeds();
    let admin = renew(&gateway, "admin", &first, &new_key());
    let token = mint_as(&gateway, &admin);
    gateway.run("ca rotate").succeeds();
    let agent = token.enroll(&gateway, "bot", &new_key());
    wait_expired(&gateway, &admin.serial);

    let authority = gateway.json(&format!("show {}", admin.serial))["issuer"].take();
    gateway.run(&format!("ca revoke {}", authority.as_str().unwrap())).succeeds();
    gateway.client(&agent).get("/any").is_refused("certificate_revoked");
    token.ask_key(&gateway, "next").is_error(401, "enrollment_token_revoked");
    let events = gateway.json("audit");
    let logged = events.as_array().unwrap().iter().find(|event| event["action"] == "ca-revoke");
    assert_eq!(logged.unwrap()["detail"], authority);
}

#[test]
fn all_that_a_client_ca_vouched_for_is_refused_while_it_is_not_trusted() {
    let (root, kept) = (OutsideCa::new("Corp"), OutsideCa::new("Partner"));
    let both = format!("{}{}", root.pem, kept.pem);
    let (_origin, mut gateway) = stage_trusting(&both);
    let admins =
        [(&root, "a"), (&root.intermediate("Issuing"), "b"), (&kept.intermediate("Other"), "c")]
            .map(|(ca, name)| outside_admin(&gateway, ca, name));
    let tokens = admins.each_ref().map(|admin| mint_as(&gateway, admin));
    let agents = [0, 1, 2].map(|n| tokens[n].enroll(&gateway, &format!("bot-{n}"), &new_key()));
    let stream = gateway.client(&agents[0]).connect().open(get("/sse"));
    let assert_refused = |gateway: &Gateway| {
        for n in 0..2 {
            gateway.client(&agents[n]).get("/mcp").is_refused("certificate_suspended");
            tokens[n].ask_key(gateway, "next").is_error(401, "enrollment_token_suspended");
            assert_eq!(gateway.state(&admins[n].serial), "suspended");
        }
        gateway.client(&agents[2]).get("/mcp").is_ok();
    };

    gateway.write("clients.pem", &kept.pem);
    gateway.run("reload").succeeds();
    stream.is_cut();
    assert_refused(&gateway);
    gateway.run(&format!("resume {}", tokens[0].id)).fails("trust it again");

    gateway.write("clients.pem", &both);
    gateway.run("reload").succeeds();
    for identity in admins.iter().chain(&agents) {
        gateway.client(identity).get("/mcp").is_ok();
    }

    gateway.stop(rustix::process::Signal::TERM).succeeds();
    gateway.write("clients.pem", &kept.pem);
    gateway.start_again();
    assert_refused(&gateway);
}

#[test]
fn an_issuing_ca_that_is_replaced_by_its_root_is_trusted_again_at_its_next_chain() {
    let root = OutsideCa::new("Corp");
    let issuing = root.intermediate("Issuing");
    let (_origin, gateway) = stage_trusting(&issuing.pem);
    let admin = outside_admin(&gateway, &issuing, "admin");
    let agent = mint_as(&gateway, &admin).enroll(&gateway, "bot", &new_key());
    gateway.write("clients.pem", &root.pem);
    gateway.run("reload").succeeds();
    for identity in [&admin, &agent] {
        gateway.client(identity).get("/mcp").is_ok();
    }
}
