//! A gateway that lies. Each test edits the store of its own gateway, which then serves the result.

use std::collections::BTreeMap;

use drawbridge_certs::vault::{
    AgentKey, DataKey, Operator, Operators, Recipient, SignerType, Step, Succession, WrappedKey,
};
use drawbridge_revocation::{Caller, Document, Registry, Store, StoreError};
use rustix::process::Signal;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::kit::block_on;
use crate::vault::steps::{Stage, new_key, parsed};

const COLLECTIONS: [&str; 5] =
    ["vault_operators", "vault_policy", "vault_contents", "vault_wrapped_keys", "vault_agents"];
const OPERATORS: usize = 0;
const POLICY: usize = 1;
const CONTENTS: usize = 2;
const WRAPPED_KEYS: usize = 3;
const AGENTS: usize = 4;

#[derive(Serialize, Deserialize)]
struct Raw<const N: usize>(Value);

impl<const N: usize> Document for Raw<N> {
    const COLLECTION: &'static str = COLLECTIONS[N];
}

/// Changes every document of a collection, and returns a function that undoes that.
fn edit<const N: usize>(
    stage: &mut Stage,
    change: impl Fn(&mut Value),
) -> Box<dyn FnOnce(&mut Stage)> {
    let before = rewrite::<N>(stage, |_, document| change(document));
    Box::new(move |stage| {
        drop(rewrite::<N>(stage, |name, document| *document = before[name].clone()));
    })
}

fn rewrite<const N: usize>(
    stage: &mut Stage,
    change: impl Fn(&str, &mut Value),
) -> BTreeMap<String, Value> {
    stage.stop(Signal::TERM).succeeds();
    let registry = Registry::start(Store::open(&stage.path("data/store.redb")).unwrap()).unwrap();
    let before = block_on(registry.documents::<Raw<N>>("")).unwrap();
    let before: BTreeMap<_, _> = before.into_iter().map(|(name, Raw(json))| (name, json)).collect();
    let mut after = before.clone();
    for (name, document) in &mut after {
        change(name, document);
    }
    assert_ne!(after, before, "the edit changed nothing");
    let written = registry.grant(Caller::new("test", "edit").into(), move |draft| {
        for (name, document) in &after {
            draft.put_document(name, &Raw::<N>(document.clone()));
        }
        Ok::<_, StoreError>(())
    });
    block_on(written).unwrap();
    registry.stop();
    drop(registry);
    stage.start_again();
    before
}

fn edit_payload(signed: &mut Value, change: impl FnOnce(&mut Value)) {
    let mut payload = serde_json::from_str(signed["payload"].as_str().unwrap()).unwrap();
    change(&mut payload);
    signed["payload"] = json!(payload.to_string());
}

#[test]
fn a_swapped_agent_key_is_caught_by_both_sides() {
    let mut stage = Stage::granted();
    stage.fill("mail");
    let swapped = json!(AgentKey::new(None, new_key().public().clone()));
    for is_rotated in [false, true] {
        if is_rotated {
            stage.agent("bot", "rotate-key --bits 2048").succeeds();
        }
        let undo = edit::<AGENTS>(&mut stage, |agent| {
            agent["active"]["record"]["key"]["publicKey"] = swapped["publicKey"].clone();
        });
        for line in ["grant mail --agent bot", "rekey db", "wrap"] {
            stage.vault(line).fails("does not follow from the pinned one");
        }
        stage.agent("bot", "get db").fails("not one that is kept here");
        assert_eq!(
            (&stage.report("mail")["agents"], &stage.report("db")["dek_version"]),
            (&json!([]), &json!(1))
        );
        undo(&mut stage);
    }
    stage.vault("grant mail --agent bot").succeeds();
    stage.assert_reads("bot", "mail");
}

#[test]
fn swapped_or_added_operators_are_caught_by_both_sides() {
    let mut stage = Stage::granted();
    stage.assert_reads("bot", "db");
    let (stranger, real) = (new_key(), stage.key_in("operator/operator.key"));
    let add = |after: Option<&Operators>, name: &str, key: &drawbridge_certs::vault::VaultKey| {
        let operator = Operator { name: name.parse().unwrap(), public_key: key.public().clone() };
        Succession::sign(after, Step::Add(operator), &stranger).unwrap()
    };
    let founded = [add(None, "stranger", &stranger)];
    let chain = json!([founded[0], add(Operators::follow(&founded).ok().as_ref(), "real", &real)]);
    let undo = edit::<OPERATORS>(&mut stage, |roster| roster["chain"] = chain.clone());
    stage.agent("bot", "get db").fails("other operators than the pinned ones");
    stage.put("db A", "1").fails("other operators than the pinned ones");
    undo(&mut stage);

    drop(edit::<OPERATORS>(&mut stage, |roster| {
        let link = add(Some(&parsed(roster["operators"].clone())), "stranger", &stranger);
        roster["chain"].as_array_mut().unwrap().push(json!(link));
    }));
    stage.agent("bot", "get db").fails("the list of operators is not signed");
    stage.vault("wrap").fails("the list of operators is not signed");
}

#[test]
fn a_forged_wrapped_key_is_caught() {
    let mut stage = Stage::granted();
    let (stranger, id) = (new_key(), parsed(stage.report("db")["id"].clone()));
    let keys = ["bot/vault.key", "operator/operator.key"].map(|file| stage.key_in(file));
    let data_key = DataKey::generate(id, 1);
    drop(edit::<WRAPPED_KEYS>(&mut stage, |wrap| {
        let recipient: Recipient = parsed(wrap["recipient"].clone());
        let key = keys[usize::from(recipient == Recipient::Operator)].public();
        let reader = (&recipient, key.default_id(), key);
        let signer = wrap["key"]["signerEncryptionKeyId"].clone();
        wrap["key"] =
            json!(WrappedKey::new(&data_key, reader, (SignerType::Operator, &stranger)).unwrap());
        wrap["key"]["signerEncryptionKeyId"] = signer;
    }));
    for outcome in [
        stage.agent("bot", "get db"),
        stage.agent("bot", "rotate-key --bits 2048"),
        stage.put("db A", "1"),
    ] {
        outcome.fails("the wrapped key of the vault db is not signed");
    }
}

#[test]
fn a_swapped_dropped_or_forged_field_is_caught() {
    let mut stage = Stage::granted();
    stage.put("db OTHER", "other").succeeds();
    // Another reader has the data key, and works with the gateway.
    let data_key = stage.caller("bot").data_keys(&stage.key_in("bot/vault.key")).remove(0);
    let sealed = |name: &str| data_key.seal(&name.parse().unwrap(), b"forged").unwrap();
    let lies: [&dyn Fn(&mut Value); 4] = [
        &|fields| fields["PASSWORD"] = fields["OTHER"].clone(),
        &|fields| drop(fields.as_object_mut().unwrap().remove("OTHER")),
        &|fields| fields["PASSWORD"] = json!(sealed("PASSWORD")),
        &|fields| fields["LD_PRELOAD"] = json!(sealed("LD_PRELOAD")),
    ];
    for lie in lies {
        let undo = edit::<CONTENTS>(&mut stage, |vault| lie(&mut vault["fields"]));
        for outcome in [stage.agent("bot", "get db PASSWORD"), stage.vault("rekey db")] {
            assert!(
                outcome
                    .fails("a field of the vault db is not what an operator signed")
                    .stdout
                    .is_empty()
            );
        }
        undo(&mut stage);
    }
    drop(edit::<CONTENTS>(&mut stage, |vault| {
        drop(vault["fields"].as_object_mut().unwrap().remove("OTHER"));
        edit_payload(&mut vault["checkpoint"], |it| {
            drop(it["fields"].as_object_mut().unwrap().remove("OTHER"));
        });
    }));
    stage.agent("bot", "get db").fails("the vault's checkpoint is not signed");
}

#[test]
fn nothing_is_wrapped_for_a_grant_or_member_that_no_operator_made() {
    let mut stage = Stage::granted();
    stage.join("spy");
    stage.vault("group add staff bot").succeeds();
    stage.vault("grant db --group staff").succeeds();
    let id: String = parsed(stage.report("db")["id"].clone());
    let lies: [&dyn Fn(&mut Value); 2] =
        [&|policy| policy["groups"]["staff"] = json!(["bot", "spy"]), &|policy| {
            policy["vaults"][&id]["grants"] = json!([{ "agent": "spy" }]);
        }];
    for lie in lies {
        let undo = edit::<POLICY>(&mut stage, |signed| edit_payload(signed, lie));
        for line in ["wrap", "rekey db", "grant db --agent bot"] {
            stage.vault(line).fails("the list of vaults and grants is not signed");
        }
        stage.agent("spy", "get db").fails("pending");
        undo(&mut stage);
    }
}

#[test]
fn a_rollback_is_caught_until_both_sides_accept_it() {
    let mut stage = Stage::granted();
    let copy = |stage: &mut Stage, from: &str, to: &str| {
        stage.stop(Signal::TERM).succeeds();
        std::fs::copy(stage.path(from), stage.path(to)).unwrap();
        stage.start_again();
    };
    let anchor: String = parsed(stage.vault("operator list --json").json()["anchor"].clone());
    copy(&mut stage, "data/store.redb", "backup");
    stage.vault("rekey db").succeeds();
    stage.assert_reads("bot", "db");
    copy(&mut stage, "backup", "data/store.redb");
    for flags in ["", "--identity bot"] {
        stage.vault(&format!("trust {anchor} {flags}")).succeeds();
    }
    stage.agent("bot", "get db").fails("the vault db has been rolled back");
    stage.put("db A", "1").fails("the vault db has been rolled back");
    for flags in ["", "--identity bot"] {
        stage.vault(&format!("trust {anchor} --forget {flags}")).succeeds();
    }
    stage.assert_reads("bot", "db");

    stage.vault("withdraw db --agent bot").succeeds();
    copy(&mut stage, "backup", "data/store.redb");
    stage.vault("rekey db").fails("the list of vaults and grants has been rolled back");
}
