//! The vault: the real binary, over real TLS on loopback.

pub(crate) mod steps;

mod commands;
mod crashes;
mod lies;
mod model;
mod operators;
mod registration;
mod revoking;
