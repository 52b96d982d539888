//! AAuth: the real binary as provider and as resource, against a signer that shares no code with it.

#![cfg(test)]

#[path = "../oidc/issuer.rs"]
#[allow(dead_code, reason = "only its server is used here")]
mod issuer;
#[path = "../api/kit/mod.rs"]
mod kit;
mod signer;
mod steps;

mod admission;
mod commands;
mod configuration;
mod issuers;
mod legacy;
mod provider;
mod pseudonyms;
mod resource;
mod revoking;
