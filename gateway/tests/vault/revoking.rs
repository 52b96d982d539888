//! However an agent is revoked, its access ends at once and its vaults are flagged.

use drawbridge_certs::vault::PATH;
use serde_json::json;

use crate::kit::{Call, Outcome, wait_until};
use crate::vault::steps::{Caller, Stage, new_key, parsed};

const FLAG: [&str; 1] = ["bot was revoked"];

/// `bot` has enrolled with a token, whose id is returned, and reads `db` with its agent key.
fn enrolled(settings: &str) -> (Stage, Caller, String) {
    let stage = Stage::with(settings);
    stage.fill("db");
    let (id, token) = stage.mint();
    let caller = stage.caller_with_key("bot", &token);
    caller.register(&new_key());
    stage.vault("grant db --agent bot").succeeds();
    (stage, caller, id)
}

fn serial(caller: &Caller) -> &str {
    caller.api_key.as_ref().unwrap().split('_').nth(2).unwrap()
}

#[test]
fn every_way_of_revoking_ends_access_and_flags_the_vault() {
    for way in ["SERIAL", "--agent bot", "--sponsor ALICE", "--token TOKEN", "TOKEN", "--all"] {
        let (stage, caller, token) = enrolled("");
        let path = format!("/{}/wrapped-key", parsed::<String>(stage.report("db")["id"].clone()));
        let way = way.replace("SERIAL", serial(&caller)).replace("TOKEN", &token);
        stage.run(&format!("revoke {way} --dry-run")).succeeds();
        caller.get(&path).is_ok();
        assert!(stage.flags("db").is_empty(), "{way}");
        stage.run(&format!("revoke {way}")).succeeds();
        caller.get(&path).is_refused("certificate_revoked");
        assert_eq!(stage.flags("db"), FLAG, "{way}");
        stage.vault("rekey db").succeeds();
        assert!(stage.flags("db").is_empty(), "{way}");
        assert_eq!(stage.report("db")["agents"], json!([]));
    }
}

#[test]
fn a_renewed_certificate_that_never_used_the_vault_takes_the_key_with_it() {
    let stage = Stage::granted();
    stage.join("other");
    stage.vault("grant db --agent other").succeeds();
    stage.run("renew --identity bot").succeeds();
    stage.run("revoke --cert bot/agent.crt").succeeds();
    stage.agent("bot", "get db").fails("certificate_revoked");
    assert_eq!(stage.flags("db"), FLAG);
    stage.assert_reads("other", "db");
    stage.vault("rekey db").succeeds();
    stage.assert_reads("other", "db");
}

#[test]
fn the_flag_survives_the_purge_and_a_restart() {
    let mut stage = Stage::with("retention = '1s'");
    stage.fill("db");
    stage.join("bot");
    stage.vault("grant db --agent bot").succeeds();
    let brief = stage.issue_with("bot --sponsor alice --ttl 2s");
    stage.revoke(&brief);
    wait_until("the record is purged", || {
        stage.run(&format!("show {}", brief.serial)).status == Some(1)
    });
    stage.restart();
    assert_eq!(stage.flags("db"), FLAG);
    stage.agent("bot", "get db").fails("key_revoked");
}

#[test]
fn an_agent_is_reached_after_its_credentials_have_expired_or_been_purged() {
    revoke_once_expired("", "--token TOKEN", |shown| shown.json()["state"] == "expired");
    revoke_once_expired("retention = '1s'", "--agent bot", |shown| shown.status == Some(1));
}

fn revoke_once_expired(settings: &str, way: &str, is_over: fn(Outcome) -> bool) {
    let stage = Stage::with(settings);
    stage.fill("db");
    let minted = stage.json("token mint --label brief --sponsor alice --ttl 5s");
    let [id, token] = ["id", "token"].map(|field| parsed::<String>(minted[field].clone()));
    let (url, key) = (format!("https://localhost:{}", stage.address.port()), new_key());
    // On a slow machine a certificate may end before it is used. The token then gives another.
    wait_until("the key is registered", || {
        let enroll = format!("enroll {url} --ca data/ca.crt --out bot --name bot --token {token}");
        stage.run(&enroll).succeeds();
        let call = crate::vault::steps::registration(&json!({ "publicKey": key.public() }));
        stage.caller("bot").client.connect().try_send(call).is_ok_and(|reply| reply.status == 201)
    });
    stage.vault("grant db --agent bot").succeeds();
    wait_until("the certificate expires", || {
        is_over(stage.run(&format!("show {} --json", stage.identity("bot").serial)))
    });
    assert!(stage.flags("db").is_empty());
    stage.run(&format!("revoke {}", way.replace("TOKEN", &id))).succeeds();
    assert_eq!(stage.flags("db"), FLAG);
}

#[test]
fn suspension_pauses_access_and_a_token_revoked_alone_leaves_it() {
    let (stage, caller, token) = enrolled("");
    stage.run(&format!("suspend {}", serial(&caller))).succeeds();
    caller.get("").is_refused("certificate_suspended");
    stage.run(&format!("resume {}", serial(&caller))).succeeds();
    stage.run(&format!("revoke --token {token} --keep-agents")).succeeds();
    assert_eq!(caller.get("").is_ok().json()["vaults"][0]["dekVersion"], 1);
    assert!(stage.flags("db").is_empty());
}

#[test]
fn whoever_gets_the_name_next_inherits_nothing() {
    let stage = Stage::granted();
    stage.run("revoke --agent bot").succeeds();
    stage.run("unban --agent bot").succeeds();
    stage.run("issue bot --sponsor alice --out next").succeeds();
    stage.agent("next", "get db --key-dir bot").fails("key_revoked");
    stage.agent("next", "register").fails("vault reset bot");
    stage.vault("grant db --agent bot").fails("bot has been revoked");

    stage.vault("reset bot").succeeds();
    stage.agent("next", "register --bits 2048").succeeds();
    stage.vault("wrap").succeeds();
    stage.agent("next", "get db").fails("no access");
    stage.vault("grant db --agent bot").succeeds();
    stage.assert_reads("next", "db");
    assert_eq!(stage.flags("db").len(), 1);
}

#[test]
fn a_reset_neither_hides_a_revocation_nor_frees_the_name_unless_it_is_repeated() {
    let stage = Stage::granted();
    stage.join("moved");
    for agent in ["bot", "moved"] {
        stage.vault(&format!("reset {agent}")).succeeds();
    }
    stage.run("revoke --cert bot").succeeds();
    assert_eq!(stage.flags("db"), FLAG);
    stage.vault("rekey db").succeeds();
    assert_eq!(stage.report("db")["agents"], json!([]));

    stage.run("issue moved --sponsor bob --out namesake").succeeds();
    stage.agent("namesake", "register").fails("agent_not_found");
    stage.vault("reset moved").succeeds();
    stage.agent("namesake", "register --bits 2048").succeeds();
}

#[test]
fn a_request_that_is_under_way_gets_nothing_once_revoke_returns() {
    let stage = Stage::new();
    stage.enroll("bot");
    let token = stage.mint().1;
    let keyed = |name| stage.caller_with_key(name, &token);
    let over_http2 = Caller { client: stage.anonymous().http2(), ..keyed("second") };
    for caller in [stage.caller("bot"), keyed("first"), over_http2] {
        let (call, upload) = Call::upload(&format!("{PATH}/public-key"));
        let mut connection = caller.client.connect();
        let answer = connection.begin(caller.authorised(call));
        upload.send("{");
        wait_until("the request holds its credential", || {
            stage.json(&format!("revoke --agent {} --dry-run", caller.name))["connections_closed"]
                == 1
        });
        stage.run(&format!("revoke --agent {}", caller.name)).succeeds();
        upload.send(format!(r#""publicKey": {}}}"#, json!(new_key().public())));
        drop(upload);
        assert!(answer().map_or(true, |stream| stream.head.status == 403));
    }
    assert_eq!(stage.json("vault keys"), json!([]));
}

#[test]
fn revoking_an_authority_takes_the_keys_of_those_who_have_not_left_it() {
    let stage = Stage::granted();
    stage.join("other");
    stage.vault("grant db --agent other").succeeds();
    let old: String = parsed(stage.json("ca rotate")["replaced"].clone());
    stage.run("renew --identity other").succeeds();
    stage.run(&format!("ca revoke {old}")).succeeds();
    assert_eq!(stage.flags("db"), FLAG);
    stage.assert_reads("other", "db");
}
