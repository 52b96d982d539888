//! An identity directory always holds a matching pair, wherever a save was cut off.

use std::fs;
use std::path::Path;

use drawbridge_certs::{Identity, IdentityMeta, Serial};

use crate::{Fixture, HOUR};

fn identity(fixture: &Fixture) -> Identity {
    let (issued, key) = fixture.issue(fixture.now, HOUR).unwrap();
    Identity {
        key: Some(key),
        chain: vec![issued.leaf, issued.intermediate],
        roots: vec![fixture.authority.root().clone()],
        meta: IdentityMeta {
            agent: "agent".parse().unwrap(),
            scopes: Vec::new(),
            gateway_url: "https://localhost".to_owned(),
        },
    }
}

fn loaded(directory: &Path) -> Serial {
    let Identity { key, chain, .. } = Identity::load(directory).unwrap();
    assert_eq!(key.unwrap().fingerprint(), chain[0].key_fingerprint());
    chain[0].serial()
}

#[test]
fn an_interrupted_save_leaves_the_old_pair_or_the_new() {
    let fixture = Fixture::new();
    let directory = fixture.directory.path().join("agent");
    let [old, new, newest] = [(); 3].map(|()| identity(&fixture));
    old.save(&directory).unwrap();

    fs::write(directory.join("agent.key.next"), new.key.unwrap().to_pem()).unwrap();
    assert_eq!(loaded(&directory), old.chain[0].serial());
    fs::write(directory.join(Identity::CHAIN), new.chain[0].to_pem()).unwrap();
    assert_eq!(loaded(&directory), new.chain[0].serial());

    // A directory in the way fails the next save after it has written its own waiting key.
    let roots = directory.join(Identity::ROOTS);
    fs::remove_file(&roots).and_then(|()| fs::create_dir(&roots)).unwrap();
    assert!(newest.save(&directory).is_err());
    fs::remove_dir(&roots).and_then(|()| fs::write(&roots, old.roots[0].to_pem())).unwrap();
    assert_eq!(loaded(&directory), new.chain[0].serial());
}

#[test]
fn a_key_of_another_certificate_is_named() {
    let fixture = Fixture::new();
    let directory = fixture.directory.path().join("agent");
    Identity { key: identity(&fixture).key, ..identity(&fixture) }.save(&directory).unwrap();
    let message = Identity::load(&directory).err().unwrap().to_string();
    assert!(message.contains("agent.key: the key does not match"), "{message}");
}
