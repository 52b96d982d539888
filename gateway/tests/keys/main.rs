//! The CA: rotating and revoking it, putting it under another root, and what it publishes.

#![cfg(test)]

#[path = "../signing/steps.rs"]
#[allow(dead_code, reason = "the tests of signing use the rest")]
mod git;
#[path = "../api/kit/mod.rs"]
mod kit;
mod steps;

mod crl;
mod expiry;
mod ocsp;
mod own_root;
mod restoring;
mod revoking;
mod rotation;
mod signatures;
mod token_uris;
