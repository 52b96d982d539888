//! A backup is usually older than a certificate's life, so it knows few of today's credentials.

use serde_json::json;

use crate::enrollment::steps::{Token, call, new_key, renew, wait_expired};
use crate::recovery::steps::{Left, assert_admitted, assert_refused, run_all, stage, stage_with};

#[test]
fn a_tokens_agent_keeps_what_it_lost_after_the_backups_certificate_had_ended() {
    for left in Left::ALL {
        let (_origin, mut gateway, _) = stage_with("renewal.grace = '1s'");
        let (token, key) = (Token::mint(&gateway, "--scope read --scope send"), new_key());
        let names = ["revoked", "suspended", "narrowed"];
        let first = names.map(|name| (name, token.enroll(&gateway, name, &key)));
        gateway.run("backup backup").succeeds();
        let [revoked, suspended, narrowed] =
            first.each_ref().map(|(name, old)| renew(&gateway, name, old, &key).serial);
        for (_, old) in &first {
            wait_expired(&gateway, &old.serial);
        }
        let narrow = format!("set-scopes {narrowed} --scope read");
        run_all(
            &gateway,
            &[&format!("revoke {revoked}"), &format!("suspend {suspended}"), &narrow],
        );

        left.recover(&mut gateway);
        token.ask_certificate(&gateway, "revoked", &key).is_refused("agent_revoked");
        token.ask_certificate(&gateway, "suspended", &key).is_refused("agent_suspended");
        let again = token.enroll(&gateway, "narrowed", &key);
        gateway.client(&again).send(call("read_mail")).is_ok();
        gateway.client(&again).send(call("send")).is_refused("scope_denied");
    }
}

#[test]
fn a_revocation_is_carried_when_the_revoked_certificate_is_over_by_date_too() {
    let (_origin, mut gateway, _) = stage();
    let (token, key) = (Token::mint(&gateway, "--ttl 3s"), new_key());
    let first = token.enroll(&gateway, "old", &key);
    gateway.run("backup backup").succeeds();
    wait_expired(&gateway, &first.serial);
    for name in ["old", "young"] {
        gateway.revoke(&token.enroll(&gateway, name, &key));
    }
    wait_expired(&gateway, &token.enroll(&gateway, "last", &key).serial);

    Left::DoubtedStore.recover(&mut gateway);
    for name in ["old", "young"] {
        token.ask_certificate(&gateway, name, &key).is_refused("agent_revoked");
    }
    token.ask_certificate(&gateway, "last", &key).is_ok();
}

#[test]
fn a_key_that_was_rotated_away_is_not_bound_again() {
    let (_origin, mut gateway, _) = stage();
    let (token, old, new) = (Token::mint(&gateway, ""), new_key(), new_key());
    let first = token.enroll(&gateway, "agent", &old);
    gateway.run("backup backup").succeeds();
    renew(&gateway, "agent", &first, &new);
    Left::DoubtedStore.recover(&mut gateway);
    token.ask_certificate(&gateway, "agent", &old).is_error(409, "agent_key_mismatch");
    token.ask_certificate(&gateway, "agent", &new).is_ok();
}

#[test]
fn holders_that_the_backup_never_saw_return_with_what_they_had_lost() {
    let (_origin, mut gateway, ca) = stage();
    let (token, key) = (Token::mint(&gateway, "--scope read --scope send"), new_key());
    gateway.run("backup backup").succeeds();
    let [suspended, good] = ["suspended", "good"].map(|name| ca.issue(name));
    assert_admitted(&gateway, &suspended);
    assert_admitted(&gateway, &good);
    let narrow =
        format!("set-scopes {} --scope read", token.enroll(&gateway, "young", &key).serial);
    run_all(&gateway, &[&format!("suspend {}", suspended.serial), &narrow]);

    assert_eq!(Left::DoubtedStore.recover(&mut gateway)["held"], 3);
    assert_refused(&gateway, &suspended, "suspended");
    assert_admitted(&gateway, &good);
    token.ask_certificate(&gateway, "young", &new_key()).is_error(409, "agent_key_mismatch");
    assert_eq!(token.ask_certificate(&gateway, "young", &key).json()["scopes"], json!(["read"]));
    gateway.run(&format!("resume {}", suspended.serial)).succeeds();
    assert_admitted(&gateway, &suspended);
}

#[test]
fn a_tokens_suspension_is_carried_and_ends_for_its_agents_when_it_is_lifted() {
    let (_origin, mut gateway, _) = stage();
    let (token, key) = (Token::mint(&gateway, ""), new_key());
    gateway.run("backup backup").succeeds();
    token.enroll(&gateway, "young", &key);
    gateway.run(&format!("suspend {}", token.id)).succeeds();
    Left::DoubtedStore.recover(&mut gateway);
    token.ask_certificate(&gateway, "young", &key).is_error(401, "enrollment_token_suspended");
    gateway.run(&format!("resume {}", token.id)).succeeds();
    token.ask_certificate(&gateway, "young", &key).is_ok();
}

#[test]
fn what_the_backup_holds_against_a_token_reaches_the_agents_that_it_enrolled_later() {
    let (_origin, mut gateway, _) = stage();
    let token = Token::mint(&gateway, "--scope read");
    let resume = format!("resume {}", token.id);
    let widen = format!("set-scopes {} --scope read --scope send", token.id);
    run_all(&gateway, &[&format!("suspend {}", token.id), "backup backup", &resume, &widen]);
    let agent = token.enroll(&gateway, "agent", &new_key());
    Left::SoundStore.recover(&mut gateway);
    assert_refused(&gateway, &agent, "suspended");
    gateway.run(&resume).succeeds();
    gateway.client(&agent).send(call("send")).is_refused("scope_denied");
}
