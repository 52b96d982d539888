//! Redeeming a token again: what a repeat gives, and what a copy of the token cannot do.

use serde_json::json;

use crate::enrollment::steps::{Token, call, new_key, renew, stage, wait_expired, with_key};
use crate::kit::{Gateway, get, wait_for};

fn assert_cannot_rebind(gateway: &Gateway, token: &Token) {
    token.ask_certificate(gateway, "bot", &new_key()).is_error(409, "agent_key_mismatch");
    token.ask_key(gateway, "bot").is_error(409, "agent_key_mismatch");
    token.ask_certificate(gateway, "BOT", &new_key()).is_error(409, "agent_handle_taken");
}

#[test]
fn a_repeat_is_the_same_agent_and_costs_nothing() {
    let (origin, gateway) = stage("");
    let (token, key) = (Token::mint(&gateway, "--max-agents 2 --max-uses 1"), new_key());
    let first = token.enroll(&gateway, "bot", &key);
    assert_eq!(token.enroll(&gateway, "bot", &key).chain, first.chain);

    let keys = [(); 2].map(|()| token.agent_key(&gateway, "keyed"));
    assert_ne!(keys[0], keys[1]);
    for key in keys {
        gateway.anonymous().send(with_key(get("/keys"), &key)).is_ok();
        assert_eq!(origin.last().header("drawbridge-agent"), Some("keyed"));
    }
    let listed = token.listed(&gateway);
    assert_eq!((&listed["agents"], &listed["used_count"]), (&json!(2), &json!(0)));
}

#[test]
fn a_copy_cannot_rebind_an_agent_even_after_expiry_and_a_restart() {
    let (_origin, mut gateway) = stage("");
    let (token, key) = (Token::mint(&gateway, "--ttl 1s"), new_key());
    let agent = token.enroll(&gateway, "bot", &key);
    assert_cannot_rebind(&gateway, &token);
    wait_expired(&gateway, &agent.serial);
    gateway.restart();
    assert_cannot_rebind(&gateway, &token);
    assert_ne!(token.enroll(&gateway, "bot", &key).serial, agent.serial);
}

#[test]
fn a_key_that_was_rotated_away_is_no_longer_the_agents() {
    let (_origin, gateway) = stage("");
    let (token, old, new) = (Token::mint(&gateway, ""), new_key(), new_key());
    let renewed = renew(&gateway, "bot", &token.enroll(&gateway, "bot", &old), &new);
    gateway.run(&format!("suspend {}", renewed.serial)).succeeds();
    gateway.run(&format!("resume {}", renewed.serial)).succeeds();
    token.ask_certificate(&gateway, "bot", &old).is_error(409, "agent_key_mismatch");
    assert_eq!(token.enroll(&gateway, "bot", &new).serial, renewed.serial);
}

#[test]
fn rotation_supersedes_every_certificate_that_the_token_gave_the_agent() {
    let (_origin, gateway) = stage("");
    let (token, key) = (Token::mint(&gateway, "--ttl 10s"), new_key());
    let first = token.enroll(&gateway, "bot", &key);
    let second = wait_for("a repeat past half the lifetime gets a new certificate", || {
        std::thread::sleep(std::time::Duration::from_millis(200));
        Some(token.enroll(&gateway, "bot", &key)).filter(|next| next.serial != first.serial)
    });
    renew(&gateway, "bot", &second, &new_key());
    assert_ne!(gateway.state(&first.serial), "active");
}

#[test]
fn a_token_takes_no_agent_that_is_not_its_own_unless_it_was_minted_for_it() {
    let (_origin, gateway) = stage("");
    let (token, other) = (Token::mint(&gateway, ""), Token::mint(&gateway, ""));
    other.agent_key(&gateway, "theirs");
    gateway.revoke(&gateway.issue("issued"));
    for name in ["theirs", "Theirs", "issued"] {
        token.ask_key(&gateway, name).is_error(409, "agent_handle_taken");
    }
    let handover = Token::mint(&gateway, "--for-agent issued");
    handover.ask_key(&gateway, "theirs").is_refused("scope_denied");
    assert_eq!(handover.redeem(&gateway, json!({})).is_ok().json()["agent_id"], "issued");
}

#[test]
fn a_copy_cannot_bring_back_a_revoked_agent_and_the_others_go_on() {
    let (_origin, mut gateway) = stage("");
    let (token, key) = (Token::mint(&gateway, ""), new_key());
    let sibling = token.enroll(&gateway, "sibling", &new_key());
    gateway.revoke(&token.enroll(&gateway, "by-serial", &key));
    token.agent_key(&gateway, "by-name");
    gateway.run("revoke --agent by-name").succeeds();
    gateway.run("unban --agent by-name").succeeds();
    gateway.restart();
    for name in ["by-serial", "by-name"] {
        token.ask_certificate(&gateway, name, &key).is_refused("agent_revoked");
        token.ask_key(&gateway, name).is_refused("agent_revoked");
    }
    gateway.client(&sibling).get("/x").is_ok();
    token.agent_key(&gateway, "newcomer");
}

#[test]
fn a_revocation_after_expiry_holds_even_when_the_record_is_purged() {
    let (_origin, gateway) = stage("retention = '5s'");
    let (token, key) = (Token::mint(&gateway, "--ttl 1s"), new_key());
    let agent = token.enroll(&gateway, "bot", &key);
    wait_expired(&gateway, &agent.serial);
    gateway.revoke(&agent);
    crate::kit::wait_until("the record is purged", || {
        gateway.run(&format!("show {}", agent.serial)).status == Some(1)
    });
    token.ask_certificate(&gateway, "bot", &key).is_refused("agent_revoked");
}

#[test]
fn a_copy_cannot_lift_a_suspension() {
    let (_origin, mut gateway) = stage("");
    let token = Token::mint(&gateway, "");
    let serial = crate::enrollment::steps::text(&token.ask_key(&gateway, "bot").json()["serial"]);
    gateway.run(&format!("suspend {serial}")).succeeds();
    gateway.restart();
    token.ask_key(&gateway, "bot").is_refused("agent_suspended");
    gateway.run(&format!("resume {serial}")).succeeds();
    token.agent_key(&gateway, "bot");
}

#[test]
fn a_copy_cannot_widen_scopes_that_were_narrowed() {
    let (_origin, mut gateway) = stage("");
    let token = Token::mint(&gateway, "--scope read --scope send");
    let serial = crate::enrollment::steps::text(&token.ask_key(&gateway, "bot").json()["serial"]);
    gateway.run(&format!("set-scopes {serial} --scope read")).succeeds();
    gateway.restart();
    let key = token.agent_key(&gateway, "bot");
    gateway.anonymous().send(with_key(call("send"), &key)).is_refused("scope_denied");
    gateway.anonymous().send(with_key(call("read_mail"), &key)).is_ok();

    gateway.run(&format!("set-scopes {} --scope send", token.id)).succeeds();
    gateway.anonymous().send(with_key(call("read_mail"), &key)).is_refused("scope_denied");
    assert_eq!(token.ask_key(&gateway, "next").json()["scopes"], json!(["send"]));
}
