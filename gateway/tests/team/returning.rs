//! Past its window, an agent comes back under its own name, and only by its own sponsor.

use super::steps::{Laptop, invite, sleep, stage};
use crate::enrollment::steps::{Asked, Token, new_key};
use crate::kit::assert_contains;

#[test]
fn the_command_in_the_error_brings_a_colleague_back() {
    let (origin, gateway) = stage("");
    let laptop = Laptop::joined(&gateway, "kim@example.com --ttl 5s --offline none");
    sleep(&gateway, [&laptop.identity()]);
    let refused = laptop.run("renew");
    let command = refused.fails("certificate_expired").stderr.split('`').nth(1).unwrap();
    assert_eq!(command, "drawbridge invite kim@example.com --name kim");
    assert!(!laptop.0.path(".config/drawbridge/identity/renewing.key").exists());

    assert_eq!(gateway.json("invite kim@other.test")["agent"], "kim-2");
    assert_eq!(gateway.json("invite kim@example.com")["agent"], "kim");
    laptop.run(&format!("join {}", invite(&gateway, "kim@example.com --name kim"))).succeeds();
    gateway.client(&laptop.identity()).get("/x").is_ok();
    assert_eq!(origin.last().header("drawbridge-agent"), Some("kim"));
}

#[test]
fn a_new_token_of_the_same_sponsor_brings_back_only_what_has_lapsed() {
    let (_origin, gateway) = stage("");
    let (own, older) = (Token::mint(&gateway, "--ttl 2s"), Token::mint(&gateway, ""));
    let [lapsed, revoked, suspended] =
        ["lapsed", "revoked", "suspended"].map(|name| own.enroll(&gateway, name, &new_key()));
    let sleeping = gateway.issue_with("sleeping --sponsor alice --ttl 2s --offline 1h");
    gateway.issue("live");
    sleep(&gateway, [&lapsed, &revoked, &suspended, &sleeping]);
    gateway.revoke(&revoked);
    gateway.run("suspend --agent suspended").succeeds();

    let ask = |token: &Token, name| token.ask_certificate(&gateway, name, &new_key());
    let refused = ask(&own, "lapsed");
    assert_contains(
        &refused.is_error(409, "agent_key_mismatch").text(),
        "invite alice --name lapsed",
    );
    let others = Token::of(&gateway.json("token mint --label l --sponsor bob"));
    for token in [&older, &others] {
        assert_contains(&ask(token, "lapsed").is_error(409, "agent_handle_taken").text(), "invite");
    }
    let new = Token::mint(&gateway, "");
    for name in ["revoked", "suspended", "sleeping", "live"] {
        ask(&new, name).is_error(409, "agent_handle_taken");
    }
    ask(&new, "lapsed").is_ok();
}

#[test]
fn an_approval_for_the_same_sponsor_brings_an_expired_agent_back() {
    let (_origin, gateway) = stage("");
    sleep(&gateway, [&Asked::new(&gateway).approve(&gateway, "bot --sponsor ada --ttl 2s")]);
    let asked = Asked::new(&gateway);
    let approve = format!("enrollments approve {} --agent bot --sponsor", asked.id);
    gateway.run(&format!("{approve} bob")).fails("--sponsor");
    gateway.client(&asked.approve(&gateway, "bot --sponsor ADA")).get("/x").is_ok();
    let again =
        format!("enrollments approve {} --agent bot --sponsor ada", Asked::new(&gateway).id);
    gateway.run(&again).fails("is taken");
}
