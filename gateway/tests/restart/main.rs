//! What must not live in one process's memory: the real binary, with a restart between the steps of
//! each flow. The flows know only [`site::Site`], so another one can spread them over a fleet.

#![cfg(test)]

#[path = "../oidc/issuer.rs"]
#[allow(dead_code, reason = "the OIDC tests use the rest")]
mod issuer;
#[path = "../api/kit/mod.rs"]
mod kit;
#[path = "../enrollment/steps.rs"]
#[allow(dead_code, reason = "the enrollment tests use the rest")]
mod steps;

mod browser;
mod site;

mod console;
mod login;
mod one_node;
mod proofs;
