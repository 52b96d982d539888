//! The gateway as its users meet it: the real binary, over real TLS on loopback.

#![cfg(test)]

mod kit;

mod promises;
