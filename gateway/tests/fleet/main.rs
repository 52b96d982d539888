//! Several gateways on real members of etcd. It needs `etcd` and `etcdctl` on the path.

#![cfg(test)]
#![cfg(feature = "fleet")]

#[path = "../aauth/steps.rs"]
#[allow(dead_code, reason = "this suite takes a few of the steps")]
mod aauth_steps;
#[path = "../restart/browser.rs"]
mod browser;
#[path = "../oidc/issuer.rs"]
#[allow(dead_code, reason = "the OIDC tests use the rest")]
mod issuer;
#[path = "../api/kit/mod.rs"]
mod kit;
#[path = "../aauth/signer.rs"]
#[allow(dead_code, reason = "the AAuth tests use the rest")]
mod signer;
#[path = "../enrollment/steps.rs"]
#[allow(dead_code, reason = "this suite takes a few of the steps")]
mod steps;
#[path = "../vault/steps.rs"]
#[allow(dead_code, reason = "this suite takes a few of the steps")]
mod vault_steps;

mod etcd;
mod fleet;
mod link;
mod site;

mod access;
mod authorities;
mod doctor;
mod faults;
mod features;
mod fencing;
mod joining;
mod restoring;
mod sharing;

#[path = "../restart/console.rs"]
mod console;
#[path = "../restart/login.rs"]
mod login;
#[path = "../restart/proofs.rs"]
mod proofs;
