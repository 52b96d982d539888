//! An agent's suspension and scopes, in the time between two of its credentials.

use serde_json::json;

use crate::enrollment::steps::{Token, call, new_key, post_json, renew, stage, text, wait_expired};
use crate::kit::{Gateway, Identity, OutsideCa, stage_trusting, wait_until};

/// A token with two scopes, and its agent `bot`, whose certificate has expired.
fn lapsed(gateway: &Gateway) -> (Token, drawbridge_certs::PrivateKey, Identity) {
    let (token, key) = (Token::mint(gateway, "--scope read --scope send --ttl 2s"), new_key());
    let agent = token.enroll(gateway, "bot", &key);
    wait_expired(gateway, &agent.serial);
    (token, key, agent)
}

/// The two ways to name it.
fn selector(by_name: bool, agent: &Identity) -> String {
    if by_name { "--agent Bot".to_owned() } else { agent.serial.clone() }
}

#[test]
fn an_agent_whose_certificate_has_expired_can_be_suspended_and_resumed() {
    let (_origin, mut gateway) = stage("");
    let (token, key, agent) = lapsed(&gateway);
    assert_eq!(gateway.json("show --agent bot")["state"], "expired");
    for (to_suspend, to_resume) in [(false, true), (true, false), (true, true), (false, false)] {
        gateway.run(&format!("suspend {}", selector(to_suspend, &agent))).succeeds();
        gateway.restart();
        assert_eq!(gateway.json("show --agent bot")["state"], "suspended");
        token.ask_certificate(&gateway, "bot", &key).is_refused("agent_suspended");
        gateway.run(&format!("resume {}", selector(to_resume, &agent))).succeeds();
        token.enroll(&gateway, "bot", &key);
    }
}

#[test]
fn an_agent_whose_certificate_has_expired_keeps_the_scopes_that_are_set() {
    for by_name in [false, true] {
        let (_origin, gateway) = stage("");
        let (token, key, agent) = lapsed(&gateway);
        let set =
            |flags| gateway.json(&format!("set-scopes {} {flags}", selector(by_name, &agent)));
        assert_eq!(set("--scope read")["scopes"], json!(["read"]));
        let again = token.ask_certificate(&gateway, "bot", &key).is_ok().json();
        assert_eq!(again["scopes"], json!(["read"]));

        wait_expired(&gateway, &text(&again["serial"]));
        set("--scope send");
        assert_eq!(gateway.json("show --agent bot")["scopes"], json!(["send"]));
        assert_eq!(token.ask_certificate(&gateway, "bot", &key).json()["scopes"], json!(["send"]));
    }
}

#[test]
fn a_scope_that_a_token_loses_is_taken_from_its_sleeping_agents_too() {
    let (_origin, gateway) = stage("");
    let (token, key, _) = lapsed(&gateway);
    gateway.run(&format!("set-scopes {} --scope read", token.id)).succeeds();
    gateway.run(&format!("set-scopes {} --scope read --scope send", token.id)).succeeds();
    assert_eq!(token.ask_certificate(&gateway, "bot", &key).json()["scopes"], json!(["read"]));
}

#[test]
fn an_agent_that_expires_while_its_token_is_suspended_comes_back_with_the_token() {
    let (_origin, gateway) = stage("");
    let (token, key) = (Token::mint(&gateway, "--ttl 2s"), new_key());
    let agent = token.enroll(&gateway, "bot", &key);
    gateway.run(&format!("suspend {}", token.id)).succeeds();
    wait_expired(&gateway, &agent.serial);
    gateway.run(&format!("resume {}", token.id)).succeeds();
    token.enroll(&gateway, "bot", &key);
}

#[test]
fn an_agent_whose_records_are_purged_can_still_be_suspended_and_narrowed() {
    let (_origin, gateway) = stage("retention = '1s'");
    let (token, key) = (Token::mint(&gateway, "--scope read --scope send --ttl 2s"), new_key());
    let show = format!("show {}", token.enroll(&gateway, "bot", &key).serial);
    wait_until("the record is purged", || gateway.run(&show).status == Some(1));
    gateway.run("set-scopes --agent bot --scope read").succeeds();
    assert_eq!(gateway.json("suspend --agent bot")["state"], "suspended");
    token.ask_certificate(&gateway, "bot", &key).is_refused("agent_suspended");
    gateway.run("resume --agent bot").succeeds();
    assert_eq!(token.ask_certificate(&gateway, "bot", &key).json()["scopes"], json!(["read"]));
}

#[test]
fn suspending_an_agent_reaches_all_its_credentials_and_refuses_new_ones() {
    let (_origin, gateway) = stage("");
    let [first, second, other] = ["bot", "BOT", "other"].map(|name| gateway.issue(name));
    gateway.run("suspend --agent bott").fails("no agent is called bott");
    gateway.run(&format!("suspend --agent bot {}", first.serial)).is_misuse("cannot be used with");
    gateway.run("suspend --agent bot").succeeds().prints("suspended: changed 2 credentials");
    for agent in [&first, &second] {
        gateway.client(agent).send(call("ping")).is_refused("certificate_suspended");
    }
    gateway.client(&other).send(call("ping")).is_ok();
    gateway.run("issue bot --sponsor alice --out third").fails("is suspended");
    Token::mint(&gateway, "--for-agent bot").ask_key(&gateway, "bot").is_refused("agent_suspended");

    gateway.run("resume --agent bot").succeeds();
    gateway.client(&second).send(call("ping")).is_ok();
    gateway.run("show --agent bot").succeeds().prints("active").prints(&first.serial);
}

#[test]
fn an_outside_agents_next_certificate_has_its_suspension_and_its_scopes() {
    let (ca, other_ca) = (OutsideCa::new("Corp"), OutsideCa::new("Partner"));
    let (_origin, gateway) = stage_trusting(&format!("{}{}", ca.pem, other_ca.pem));
    gateway.client(&ca.issue("bot")).get("/mcp").is_ok();
    gateway.run("set-scopes --agent bot --scope send").succeeds();
    gateway.run("suspend --agent bot").succeeds();

    let [next, namesake] = [ca.issue("bot"), other_ca.issue("bot")];
    for agent in [&next, &namesake] {
        gateway.client(agent).get("/mcp").is_refused("certificate_suspended");
    }
    gateway.run("resume --agent bot").succeeds();
    for (agent, scopes) in [(&next, json!(["send"])), (&namesake, json!([]))] {
        gateway.client(agent).get("/mcp").is_ok();
        assert_eq!(gateway.json(&format!("show {}", agent.serial))["scopes"], scopes);
    }
}

#[test]
fn a_token_does_not_take_back_a_name_that_has_gone_to_another_sponsor() {
    let (_origin, gateway) = stage("");
    let (token, key, _) = lapsed(&gateway);
    gateway.issue_with("bot --sponsor bob");
    token.ask_certificate(&gateway, "bot", &key).is_error(409, "agent_handle_taken");
}

#[test]
fn a_superseded_certificate_mints_nothing_in_its_grace() {
    let (_origin, gateway) = stage("");
    let old = gateway.issue_with("admin --sponsor alice --scope drawbridge:admin");
    let new = renew(&gateway, "admin", &old, &new_key());
    let mint = || post_json("/v1/enrollment-tokens", json!({ "label": "x", "expires_in": "29d" }));
    gateway.client(&old).send(mint()).is_error(409, "already_renewed");
    assert_eq!(gateway.client(&new).send(mint()).status, 201);
}
