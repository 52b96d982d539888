//! Whatever is altered, swapped, reordered or replayed is refused.

use std::sync::LazyLock;

use drawbridge_certs::AgentName;
use drawbridge_certs::vault::{
    AgentKey, Base64, Checkpoint, DataKey, Fields, Grantee, KeyBits, Listing, Operator, Operators,
    Pins, Policy, Recipient, Signed, SignerType, Step, Succession, VaultError, VaultId, VaultKey,
    WrappedKey,
};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use serde_json::{Value, json};

static KEYS: LazyLock<[VaultKey; 4]> =
    LazyLock::new(|| std::array::from_fn(|_| VaultKey::generate(KeyBits::Rsa2048).unwrap()));

#[track_caller]
fn name<T: std::str::FromStr<Err: std::fmt::Debug>>(text: impl std::fmt::Display) -> T {
    text.to_string().parse().unwrap()
}

fn add(chain: &mut Vec<Signed<Succession>>, new: usize, signer: usize) {
    let operator = Operator { name: name(new), public_key: KEYS[new].public().clone() };
    append(chain, Step::Add(operator), signer);
}

fn append(chain: &mut Vec<Signed<Succession>>, step: Step, signer: usize) {
    chain.push(
        Succession::sign(Operators::follow(chain).ok().as_ref(), step, &KEYS[signer]).unwrap(),
    );
}

fn founded_by(founder: usize) -> Vec<Signed<Succession>> {
    let mut chain = Vec::new();
    add(&mut chain, founder, founder);
    chain
}

/// Each of the four keys has signed for the next.
fn history(agent: &AgentName) -> Vec<AgentKey> {
    let mut keys: Vec<_> =
        KEYS.iter().map(|key| AgentKey::new(None, key.public().clone())).collect();
    for at in 1..keys.len() {
        let signature =
            KEYS[at - 1].sign(&keys[at - 1].rotation_message(agent, &keys[at])).unwrap();
        keys[at].previous_encryption_key_id = Some(keys[at - 1].encryption_key_id.clone());
        keys[at].rotation_signature = Some(signature);
    }
    keys
}

fn flipped(text: &Value, bit: Index) -> Value {
    let Base64(mut bytes) = name(text.as_str().unwrap());
    let bit = bit.index(8 * bytes.len());
    bytes[bit / 8] ^= 1 << (bit % 8);
    json!(Base64(bytes))
}

proptest! {
    #![proptest_config(crate::seeded(96))]

    #[test]
    fn a_field_opens_only_unaltered_and_under_its_own_name(
        value in vec(any::<u8>(), 1..300), part in "iv|t|d", bit: Index,
    ) {
        let key = DataKey::generate(VaultId::random(), 1);
        let sealed = key.seal(&name("A"), &value).unwrap();
        prop_assert_eq!(&*key.open(&name("A"), &sealed).unwrap(), &value);
        prop_assert!(key.open(&name("B"), &sealed).is_err());
        let mut altered: Value = serde_json::from_str(&sealed).unwrap();
        altered[&part] = flipped(&altered[&part], bit);
        prop_assert!(key.open(&name("A"), &altered.to_string()).is_err());
    }

    #[test]
    fn every_part_of_a_wrapped_key_is_signed(part in 0..7_usize, bit: Index) {
        let (key, to) = (&KEYS[1], Recipient::Agent(name("bot")));
        let data_key = DataKey::generate(VaultId::random(), 1);
        let reader = (&to, name("k"), key.public());
        let wrapped = WrappedKey::new(&data_key, reader, (SignerType::Agent, key)).unwrap();
        prop_assert!(wrapped.is_signed_by(key.public(), &to));
        prop_assert!(!wrapped.is_signed_by(key.public(), &Recipient::Agent(name("other"))));
        let mut altered = json!(wrapped);
        let (field, value) = [
            ("vaultId", json!("other")),
            ("encryptionKeyId", json!("other")),
            ("signerEncryptionKeyId", json!("other")),
            ("signerType", json!(SignerType::Operator)),
            ("dekVersion", json!(2)),
            ("wrappedDek", flipped(&altered["wrappedDek"], bit)),
            ("wrappedDekSignature", flipped(&altered["wrappedDekSignature"], bit)),
        ][part].clone();
        altered[field] = value;
        let altered: WrappedKey = serde_json::from_value(altered).unwrap();
        prop_assert!(!altered.is_signed_by(key.public(), &to));
    }

    #[test]
    fn a_history_is_followed_only_unbroken_from_the_pin(shown in vec(0..4_usize, 0..5), pin in 0..4_usize) {
        let agent = name("bot");
        let keys = history(&agent);
        let followed = AgentKey::follow(&agent, keys[pin].fingerprint, shown.iter().map(|at| &keys[*at]));
        let from_pin: Vec<_> = shown.iter().copied().skip_while(|at| *at != pin).collect();
        let is_unbroken = from_pin.iter().copied().eq(pin..pin + from_pin.len());
        prop_assert_eq!(followed.ok(), from_pin.last().filter(|_| is_unbroken).map(|at| &keys[*at]));
    }

    #[test]
    fn pins_never_go_back_or_sideways(shown in vec((1..3_u64, 1..4_u64, 1..3_u64), 1..10)) {
        let (operators, mut pins) = (Operators::follow(&founded_by(0)).unwrap(), Pins::default());
        let first = Checkpoint::first(name("v"), 1, &DataKey::generate(VaultId::random(), 1));
        let mut last = (0, 0, 0);
        for this @ (generation, revision, dek_version) in shown {
            let checkpoint = Checkpoint { generation, revision, dek_version, ..first.clone() };
            let signed = Signed::new(&checkpoint, &KEYS[0]).unwrap();
            let follows = this == last || (generation, revision) > (last.0, last.1);
            prop_assert_eq!(pins.accept_checkpoint(&name("v"), &signed, &operators).is_ok(), follows);
            prop_assert!(pins.accept_checkpoint(&name("w"), &signed, &operators).is_err());
            last = if follows { this } else { last };
        }
    }

    #[test]
    fn both_ways_of_asking_the_policy_agree(
        grants in vec((any::<bool>(), any::<bool>(), 0..3_u8), 0..6),
        members in vec((0..3_u8, 0..3_u8), 0..5),
    ) {
        let mut vault = Listing { name: name("v"), project: Some(name("p")), grants: [].into() };
        let mut policy = Policy::default();
        for (group, agent) in members {
            policy.groups.entry(name(group)).or_default().insert(name(agent));
        }
        for (is_direct, is_agent, who) in grants {
            let grants = if is_direct { &mut vault.grants } else { policy.projects.entry(name("p")).or_default() };
            grants.insert(if is_agent { Grantee::Agent(name(who)) } else { Grantee::Group(name(who)) });
        }
        let id = VaultId::random();
        policy.vaults.insert(id.clone(), vault.clone());
        for agent in (0..3).map(name::<AgentName>) {
            prop_assert_eq!(policy.allows(&vault, &agent), policy.readers(&vault).contains(&agent));
            let mut without = policy.clone();
            without.forget(&agent);
            prop_assert!(!without.allows(&without.vaults[&id], &agent));
        }
    }
}

#[test]
fn a_reader_cannot_pass_off_its_own_field_or_data_key() {
    let (operators, id) = (Operators::follow(&founded_by(0)).unwrap(), VaultId::random());
    let data_key = DataKey::generate(id.clone(), 1);
    let fields =
        |value: &[u8]| Fields::from([(name("A"), data_key.seal(&name("A"), value).unwrap())]);
    let written = fields(b"the operator's");
    let checkpoint = Checkpoint::first(name("v"), 1, &data_key).next(&data_key, &written);
    assert!(checkpoint.open(&data_key, &written).is_ok());
    assert!(checkpoint.open(&data_key, &fields(b"a reader's")).is_err());
    assert!(checkpoint.open(&data_key, &Fields::new()).is_err());

    let to = Recipient::Agent(name("bot"));
    let opened = |data_key: &DataKey, signer: usize| {
        let reader = (&to, name("k"), KEYS[1].public());
        let wrapped = WrappedKey::new(data_key, reader, (SignerType::Operator, &KEYS[signer]));
        wrapped.unwrap().open((&to, &KEYS[1]), &operators, &checkpoint).map(drop)
    };
    assert_eq!(opened(&data_key, 0), Ok(()));
    assert!(matches!(opened(&data_key, 2), Err(VaultError::Forged(_))));
    assert!(matches!(opened(&DataKey::generate(id, 1), 0), Err(VaultError::Altered(_))));
}

#[test]
fn only_a_present_operator_extends_the_chain_and_no_link_can_be_dropped() {
    let mut chain = founded_by(0);
    add(&mut chain, 1, 0);
    append(&mut chain, Step::Remove(KEYS[0].public().default_id()), 1);
    let mut pins = Pins::default();
    assert_eq!(pins.accept_operators(&chain).unwrap().members.len(), 1);
    assert!(matches!(pins.accept_operators(&chain[..2]), Err(VaultError::RolledBack(_))));
    assert!(matches!(pins.accept_operators(&founded_by(2)), Err(VaultError::SwappedOperators)));
    assert!(Operators::follow(&[chain[0].clone(), chain[1].clone(), chain[1].clone()]).is_err());
    for signer in [0, 2] {
        let mut longer = chain.clone();
        add(&mut longer, 2, signer);
        assert!(matches!(Operators::follow(&longer), Err(VaultError::Forged(_))));
    }
}

#[test]
fn a_policy_is_refused_beyond_what_one_commit_can_rewrap() {
    let vault = |number: usize, agents: usize| {
        let grants = (0..agents).map(|agent| Grantee::Agent(name(agent))).collect();
        (VaultId::random(), Listing { name: name(number), project: None, grants })
    };
    for (vaults, agents, is_allowed) in
        [(1, 200, true), (1, 201, false), (100, 1, true), (101, 1, false)]
    {
        let vaults = (0..vaults).map(|number| vault(number, agents)).collect();
        assert_eq!(
            Policy { vaults, ..Policy::default() }.ensure_within_limits().is_ok(),
            is_allowed
        );
    }
}
