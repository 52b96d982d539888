//! Signed work: the real binary, driven by real git.

#![cfg(test)]

#[path = "../api/kit/mod.rs"]
mod kit;
mod steps;

mod attestations;
mod commits;
mod compromise;
mod endpoints;
mod post_quantum;
mod resigning;
