//! Signed work: the real binary, driven by real git.

pub(crate) mod steps;

mod attestations;
mod commits;
mod compromise;
mod endpoints;
mod post_quantum;
mod resigning;
