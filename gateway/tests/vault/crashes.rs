//! Races and crashes leave access whole.

use std::collections::BTreeSet;
use std::time::Instant;

use rustix::process::Signal;

use crate::kit::Background;
use crate::vault::steps::{Stage, new_key};

/// Kills are spread over the time that a whole rotation takes, in this many steps.
const MOMENTS: u32 = 8;

/// With the new key made beforehand, so that all of its time goes to the steps that matter.
fn start_rotation(stage: &Stage) -> Background {
    if !stage.path("bot/vault.key.next").exists() {
        stage.write("bot/vault.key.next", new_key().to_pem().unwrap());
    }
    Background::start(&mut stage.agent_command("bot", "rotate-key --bits 2048"))
}

fn with_two_vaults() -> Stage {
    let stage = Stage::granted();
    stage.fill("mail");
    stage.vault("grant mail --agent bot").succeeds();
    stage
}

fn kill_rotations(kill: impl Fn(&mut Stage, &mut Background)) {
    let mut stage = with_two_vaults();
    let mut whole = start_rotation(&stage);
    let began = Instant::now();
    whole.finish().succeeds();
    let length = began.elapsed();
    // The machine's pace may change, so the kills go on until both outcomes have been seen.
    let mut outcomes = BTreeSet::new();
    for moment in 0..8 * MOMENTS {
        if moment >= MOMENTS && outcomes.len() == 2 {
            break;
        }
        let before = stage.read("bot/vault.key");
        let mut rotation = start_rotation(&stage);
        std::thread::sleep(length * moment / MOMENTS * u32::from(moment % MOMENTS != 0));
        kill(&mut stage, &mut rotation);
        stage.assert_reads("bot", "db");
        stage.assert_reads("bot", "mail");
        outcomes.insert(stage.read("bot/vault.key") == before);
    }
    assert_eq!(outcomes.len(), 2, "every kill fell on one side of the commit");
    start_rotation(&stage).finish().succeeds();
    stage.vault("wrap").succeeds();
    assert!(stage.flags("db").is_empty());
    stage.run("audit verify").succeeds();
}

#[test]
fn killing_the_agent_during_a_rotation() {
    kill_rotations(|_, rotation| {
        rotation.signal(Signal::KILL);
        drop(rotation.finish());
    });
}

#[test]
fn killing_the_gateway_during_a_rotation() {
    kill_rotations(|stage, rotation| {
        drop(stage.stop(Signal::KILL));
        drop(rotation.finish());
        stage.start_again();
    });
}

#[test]
fn a_rotation_that_lands_after_its_command_died_is_taken_up() {
    let mut stage = with_two_vaults();
    let (old, new) = (stage.key_in("bot/vault.key"), new_key());
    stage.write("bot/vault.key.next", new.to_pem().unwrap());
    let request = stage.caller("bot").rotation(&old, &new);
    stage.assert_reads("bot", "db");
    stage.caller("bot").created(&request);
    drop(stage.stop(Signal::KILL));
    stage.start_again();
    stage.assert_reads("bot", "mail");
    assert_eq!(stage.key_in("bot/vault.key").public(), new.public());
    assert!(!stage.path("bot/vault.key.next").exists());
}

#[test]
fn a_registration_that_was_cut_short_is_finished_with_the_same_key() {
    let stage = Stage::new();
    for (agent, has_arrived) in [("early", false), ("late", true)] {
        let key = new_key();
        stage.enroll(agent);
        stage.write(&format!("{agent}/vault.key.next"), key.to_pem().unwrap());
        if has_arrived {
            stage.caller(agent).register(&key);
        }
        stage.agent(agent, "register").prints(&key.public().fingerprint().to_string());
        assert_eq!(stage.key_in(&format!("{agent}/vault.key")).public(), key.public());
    }
}

#[test]
fn a_rotation_racing_a_grant_and_a_new_data_key() {
    let stage = Stage::granted();
    for round in 0..4 {
        let vault = format!("vault-{round}");
        stage.fill(&vault);
        let rotation = start_rotation(&stage);
        let changes = [format!("grant {vault} --agent bot"), "rekey db".to_owned()];
        let changes = changes.map(|line| Background::start(&mut stage.operator_command(&line)));
        for mut command in changes.into_iter().chain([rotation]) {
            command.finish().succeeds();
        }
        for vault in [&vault, "db"] {
            stage.assert_reads("bot", vault);
            assert!(stage.flags(vault).is_empty());
        }
    }
}

#[test]
fn a_grant_that_comes_first_voids_the_batch() {
    let stage = Stage::granted();
    stage.fill("mail");
    let (caller, old, new) = (stage.caller("bot"), stage.key_in("bot/vault.key"), new_key());
    let request = caller.rotation(&old, &new);
    stage.vault("grant mail --agent bot").succeeds();
    caller.post(&request).is_error(400, "rewrap_mismatch");
    stage.assert_reads("bot", "mail");
}

#[test]
fn a_rotation_that_comes_first_voids_a_key_wrapped_for_the_old_one() {
    use drawbridge_authority::vault::{Action, Change, Contents, Snapshot, Wrap};
    use drawbridge_certs::vault::{Recipient, Signed, SignerType, WrappedKey};

    let stage = Stage::granted();
    let (operator, old) = (stage.key_in("operator/operator.key"), stage.key_in("bot/vault.key"));
    let data_key = stage.caller("bot").data_keys(&old).remove(0);
    let snapshot = stage.admin("GET", "/v1/vault?name=db", "").json();
    let Snapshot { basis, contents, .. } = crate::vault::steps::parsed(snapshot);
    let checkpoint = contents.checkpoint.unverified().unwrap().next(&data_key, &contents.fields);
    let recipient = Recipient::Agent("bot".parse().unwrap());
    let reader = (&recipient, old.public().default_id(), old.public());
    let key = WrappedKey::new(&data_key, reader, (SignerType::Operator, &operator)).unwrap();
    let change = Change {
        contents: Some(Contents {
            checkpoint: Signed::new(&checkpoint, &operator).unwrap(),
            ..contents
        }),
        wraps: vec![Wrap { recipient, key }],
        ..Change::new(Action::Wrap, "late", basis)
    };
    start_rotation(&stage).finish().succeeds();
    let reply = stage.admin("POST", "/v1/vault/change", &serde_json::json!(change).to_string());
    assert_eq!(reply.json()["error"]["code"], "vault_conflict");
    crate::kit::assert_contains(&reply.text(), "the key of bot has changed");
    let last_attempt = serde_json::json!(Change { skips_changed_keys: true, ..change });
    stage.admin("POST", "/v1/vault/change", &last_attempt.to_string()).is_ok();
    assert!(stage.flags("db").is_empty());
    stage.assert_reads("bot", "db");
}

#[test]
fn two_operators_at_once_lose_no_change() {
    let stage = Stage::granted();
    stage.write("copy/operator.key", stage.read("operator/operator.key"));
    let commands = (0..8).map(|number| {
        stage.write(&format!("{number}.env"), format!("F{number}=1"));
        let directory = ["operator", "copy"][number % 2];
        let line = format!("put db --env-file {number}.env --key-dir {directory}");
        Background::start(&mut stage.operator_command(&line))
    });
    for mut command in commands.collect::<Vec<_>>() {
        command.finish().succeeds();
    }
    assert_eq!(stage.agent("bot", "get db").succeeds().stdout.lines().count(), 9);
}
