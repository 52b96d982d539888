//! The data path. `pipeline` is the way of every request, and the place to start reading.
//!
//! Each module imports only those after it in this list: `server`, `pipeline`, `config`,
//! `upstream`, `policy`, `admit`, `request`, `net`, `observe`, `code`.

mod admit;
mod code;
mod compat;
mod config;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod net;
mod observe;
mod pipeline;
mod policy;
mod request;
mod server;
pub mod settings;
mod upstream;

pub use admit::chain::OutsideDefaults;
pub use compat::{Activity, Tally};
pub use config::{Config, ConfigError, Inputs, Lasting};
pub use net::tls::{KeyedChain, NamedChain, host_matches};
pub use observe::Metrics;
pub use observe::access_log::{AccessLog, Destination};
pub use request::{Answer, Endpoints, OriginAddress, Proof, Verdict, Visitor};
pub use server::{Edge, Resources, StartError};
