//! The crate's public interface, where the gateway's own tests cannot see or set the time.

#![cfg(test)]

mod authority;
mod crl;
mod identity;

use std::time::Duration;

use drawbridge_certs::{
    Authority, AuthorityError, BridgeProfile, IssuedCertificate, KeyType, PrivateKey, Realm,
    Timestamp,
};
use tempfile::TempDir;

const HOUR: Duration = Duration::from_hours(1);

/// A CA in `ca` under a temporary directory, made at a whole second.
struct Fixture {
    directory: TempDir,
    authority: Authority,
    now: Timestamp,
}

impl Fixture {
    fn new() -> Self {
        let (directory, now) =
            (tempfile::tempdir().unwrap(), Timestamp::from_seconds(1_800_000_000));
        let authority =
            Authority::create(&directory.path().join("ca"), KeyType::Ed25519, now).unwrap();
        Self { directory, authority, now }
    }

    fn issue(
        &self,
        at: Timestamp,
        lifetime: Duration,
    ) -> Result<(IssuedCertificate, PrivateKey), AuthorityError> {
        let key = PrivateKey::generate(KeyType::Ed25519)?;
        let profile = BridgeProfile {
            build: &[],
            realm: &Realm::new("example.test", "acme")?,
            agent: &"agent".parse()?,
            sponsor: &"alice".parse()?,
            key: &key.public_key()?,
            not_after: at + lifetime,
        };
        Ok((self.authority.issue_bridge(&profile, at)?, key))
    }
}
