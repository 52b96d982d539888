//! Backup and restore, audit checkpoints, webhooks and `doctor`: the real binary, on loopback.

#![cfg(test)]

#[path = "../enrollment/steps.rs"]
#[allow(dead_code, reason = "these tests take only some of the steps")]
mod agents;
#[path = "../restart/browser.rs"]
#[allow(dead_code, reason = "these tests press one button")]
mod browser;
#[path = "../oidc/issuer.rs"]
#[allow(dead_code, reason = "these tests need only its tokens")]
mod issuer;
#[path = "../api/kit/mod.rs"]
mod kit;
#[path = "../aauth/steps.rs"]
#[allow(dead_code, reason = "the AAuth tests use the rest")]
mod provider;
#[path = "../aauth/signer.rs"]
#[allow(dead_code, reason = "the AAuth tests use the rest")]
mod signer;
mod steps;
#[path = "../vault/steps.rs"]
#[allow(dead_code, reason = "the vault's tests use the rest")]
mod vault;

mod aauth;
mod authorities;
mod backups;
mod carrying;
mod checkpoints;
mod doctor;
mod format_1;
mod online;
mod replaying;
mod restoring;
mod vaults;
mod webhooks;
