//! Several gateways on real members of etcd. It needs `etcd` and `etcdctl` on the path.

#![cfg(test)]
#![cfg(feature = "fleet")]

#[path = "../restart/browser.rs"]
mod browser;
#[path = "../oidc/issuer.rs"]
#[allow(dead_code, reason = "the OIDC tests use the rest")]
mod issuer;
#[path = "../api/kit/mod.rs"]
mod kit;
#[path = "../enrollment/steps.rs"]
#[allow(dead_code, reason = "this suite takes a few of the steps")]
mod steps;

mod etcd;
mod fleet;
mod link;
mod site;

mod access;
mod doctor;
mod faults;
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
