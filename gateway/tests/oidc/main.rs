//! Identity from OpenID Connect: the real binary, against an issuer whose every answer a test sets.

#![cfg(test)]

mod issuer;
#[path = "../api/kit/mod.rs"]
mod kit;
mod steps;

mod commands;
mod configuration;
mod exchange;
mod keys;
mod login;
mod replay;
