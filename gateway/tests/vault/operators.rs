//! The operator's key, and further operators.

use rustix::process::Signal;

use crate::kit::{Gateway, Home, Outcome, column};
use crate::vault::steps::{Stage, new_key, parsed};

fn anchor(stage: &Stage) -> String {
    parsed(stage.vault("operator list --json").json()["anchor"].clone())
}

#[test]
fn the_first_vault_makes_a_key_outside_the_data_directory() {
    let gateway = Gateway::serve(Home::new(), "--demo");
    let create = |home: &str, flags: &str| {
        let mut command = gateway.command(&format!("vault create db {flags}"));
        command.env_remove("XDG_CONFIG_HOME").env_remove("DRAWBRIDGE_OPERATOR_DIR");
        Outcome::of(command.env("HOME", gateway.path(home)))
    };
    std::os::unix::fs::symlink(gateway.path("data"), gateway.path("link")).unwrap();
    for (home, flags) in [("data", ""), ("link", ""), ("home", "--key-dir new/../data/keys")] {
        create(home, flags).fails("inside the data directory");
    }
    create("home", "").succeeds();
    assert!(gateway.path("home/.config/drawbridge/operator/operator.key").exists());
    create("other", "").fails("there is no operator key");
}

#[test]
fn a_second_operator_joins_and_can_replace_the_first() {
    let stage = Stage::granted();
    stage.assert_reads("bot", "db");
    stage.write("second/operator.key", new_key().to_pem().unwrap());
    let second = |line: &str| stage.vault(&format!("{line} --key-dir second"));
    stage.write("second.pem", &second("operator key").succeeds().stdout);
    second("rekey db").fails("not pinned here");
    second(&format!("trust {}", anchor(&stage))).succeeds();
    second("rekey db").fails("is not the key of an operator");

    let listed = stage.vault("operator add second second.pem --json").succeeds().json();
    stage.vault("operator add third second.pem").fails("already has this name or key");
    stage.put("db NEW --key-dir second", "by the second").succeeds();
    stage.agent("bot", "get db NEW").prints("by the second");

    second("operator remove second").fails("cannot remove yourself");
    second(&format!("operator remove {}", column(&listed["operators"], "name")[0])).succeeds();
    assert_eq!(stage.report("db")["dek_version"], 2);
    stage.put("db NEW", "by the first").fails("is not the key of an operator");
    stage.assert_reads("bot", "db");
}

#[test]
fn after_starting_over_agents_must_be_told_the_new_anchor() {
    let stage = Stage::granted();
    stage.assert_reads("bot", "db");
    stage.vault("operator start-over").is_misuse("--destroy-all-vaults");
    stage.vault("operator start-over --destroy-all-vaults").succeeds();
    stage.vault("list").prints("No vaults.");
    stage.write("operator/operator.key", new_key().to_pem().unwrap());
    stage.fill("db");
    stage.vault("grant db --agent bot").succeeds();
    stage.agent("bot", "get db").fails("other operators than the pinned ones");
    stage.vault(&format!("trust {} --identity bot", anchor(&stage))).succeeds();
    stage.assert_reads("bot", "db");
}

#[test]
fn an_anchor_given_beforehand_guards_the_first_read() {
    let stage = Stage::granted();
    stage.vault(&format!("trust {} --identity bot", "0".repeat(64))).succeeds();
    stage.agent("bot", "get db").fails("other operators than the pinned ones");
    stage.write("bot/vault-pins.json", "{ damaged");
    stage.agent("bot", "get db").fails("vault-pins.json");
}

#[test]
fn a_gateway_cannot_pass_for_an_empty_one_or_for_another_of_the_same_operator() {
    let (mut staging, mut production) = (Stage::new(), Stage::new());
    let shared = format!("--key-dir {}", production.path("operator").display());
    for stage in [&mut staging, &mut production] {
        stage.vault(&format!("create db {shared}")).succeeds();
        stage.stop(Signal::TERM).succeeds();
    }
    std::fs::copy(staging.path("data/store.redb"), production.path("data/store.redb")).unwrap();
    production.start_again();
    production.put("db A", "1").fails("other operators than the pinned ones");

    production.stop(Signal::TERM).succeeds();
    std::fs::remove_dir_all(production.path("data")).unwrap();
    production.start_again();
    production.vault("create db").fails("shows no operators");
    production.vault("operator start-over --destroy-all-vaults").succeeds();
    production.fill("db");
}
