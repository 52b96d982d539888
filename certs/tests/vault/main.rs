//! The vault's formats: the published vectors, and properties under a fixed seed.

#![cfg(test)]

mod env_files;
mod properties;
mod vectors;

use proptest::test_runner::{Config, RngSeed};

fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(0x7661_756c),
        failure_persistence: None,
        ..Config::default()
    }
}
