//! How agents get in and what they may then do: the real binary, over real TLS on loopback.

#![cfg(test)]

#[path = "../api/kit/mod.rs"]
mod kit;
mod steps;

mod agent_keys;
mod approval;
mod copies;
mod dpop;
mod lists;
mod quotas;
mod renewal;
mod rules;
mod tokens;
