//! A team's day: inviting, joining, roles, sleeping past expiry, and the command line for it.

pub(crate) mod steps;

mod clients;
mod commands;
mod joining;
mod returning;
mod roles;
mod sleeping;
