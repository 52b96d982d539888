//! A restored vault can be read, and not with a key that was revoked after the backup.

use crate::enrollment::steps::{Token, new_key, text};
use crate::kit::{assert_contains, wait_until};
use crate::recovery::steps::{Left, run_all};
use crate::vault::steps::{self as vault, Stage};

#[test]
fn a_vault_stays_readable_and_a_revoked_agents_key_stays_ended() {
    let key = vault::new_key();
    for left in Left::ALL {
        let mut stage = Stage::granted();
        let (token, agent_key) = (Token::mint(&stage, "--ttl 5s"), new_key());
        let fallen = Token::mint(&stage, "--ttl 5s");
        let mut serials = Vec::new();
        for (name, token) in [("renewed", &token), ("banned", &token), ("fallen", &fallen)] {
            let identity = token.enroll(&stage, name, &agent_key);
            let client = stage.client(&identity);
            vault::Caller { name: name.to_owned(), client, api_key: None }.register(&key);
            stage.vault(&format!("grant db --agent {name}")).succeeds();
            serials.push(identity.serial);
        }
        stage.run("backup backup").succeeds();
        wait_until("the backup's certificates end", || {
            serials.iter().all(|serial| stage.state(serial) == "expired")
        });
        stage.revoke(&token.enroll(&stage, "renewed", &agent_key));
        let whole = format!("revoke --token {}", fallen.id);
        run_all(&stage, &["revoke --agent banned", "unban --agent banned", &whole]);
        let flags = stage.flags("db");
        assert_eq!(flags.len(), 3, "{flags:?}");

        left.recover(&mut stage);
        stage.assert_reads("bot", "db");
        assert_eq!(stage.flags("db"), flags, "{left:?}");
        stage.enroll("renewed");
        stage.agent("renewed", "register --bits 2048").fails("key_revoked");
    }
}

#[test]
fn a_withdrawn_grant_stays_so_or_is_reported_as_lost() {
    for left in Left::ALL {
        let mut stage = Stage::granted();
        stage.run("backup backup").succeeds();
        stage.vault("withdraw db --agent bot").succeeds();
        let report = left.recover(&mut stage);
        match left {
            Left::SoundStore => assert_eq!(stage.agent("bot", "get db PASSWORD").status, Some(1)),
            Left::DoubtedStore => assert_contains(&text(&report["warnings"][0]), "vault-withdraw"),
            Left::Log => assert_eq!(report["skipped"]["vault-withdraw"], 1),
        }
    }
}
