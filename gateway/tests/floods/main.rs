//! Bad input in bulk, against the real binary under a cap on its memory and its open files.
//!
//! Each test checks how the flood is refused, and ends with [`siege::Siege::holds`].

#![cfg(test)]
#![cfg(target_os = "linux")]

#[path = "../api/kit/mod.rs"]
mod kit;
mod siege;
#[expect(dead_code, reason = "the floods take a few of the steps")]
#[path = "../enrollment/steps.rs"]
mod steps;

mod bodies;
mod descriptors;
mod enrollment;
mod http2;
mod stalls;
