//! Backup and restore, audit checkpoints, webhooks and `doctor`: the real binary, on loopback.

#![cfg(test)]

#[path = "../enrollment/steps.rs"]
#[allow(dead_code, reason = "these tests take only some of the steps")]
mod agents;
#[path = "../oidc/issuer.rs"]
#[allow(dead_code, reason = "these tests need only its tokens")]
mod issuer;
#[path = "../api/kit/mod.rs"]
mod kit;
mod steps;

mod backups;
mod checkpoints;
mod doctor;
mod format_1;
mod replaying;
mod restoring;
mod webhooks;
