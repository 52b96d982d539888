//! The vault: the real binary, over real TLS on loopback.

#![cfg(test)]

#[path = "../api/kit/mod.rs"]
mod kit;
mod steps;

mod commands;
mod crashes;
mod lies;
mod model;
mod operators;
mod registration;
mod revoking;
