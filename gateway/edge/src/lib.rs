//! The data path. A request goes straight through: accept, handshake, normalise, route, admit,
//! MCP policy, forward, log. `pipeline` is that sequence, and the place to start reading.
//!
//! Each worker is one thread with its own runtime. One task owns a client's socket, all of its
//! streams and their origin sockets, so ending that task closes everything at once.

mod access_log;
mod activity;
mod admit;
mod bearer;
mod body;
mod client;
mod config;
mod connection;
mod diagnosis;
mod endpoints;
mod exchange;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod gate;
mod headers;
mod holder;
mod mcp;
mod memory;
mod metrics;
mod origin;
mod path;
mod pipeline;
mod proxy_protocol;
mod rate;
mod refusal;
mod route;
mod server;
mod session;
pub mod settings;
mod signed;
mod site;
mod sse;
mod strangers;
mod tls;
mod trace;
mod wire;
mod worker;

pub use access_log::{AccessLog, Destination};
pub use activity::{Activity, Tally};
pub use config::{Config, ConfigError, Inputs, OutsideDefaults};
pub use endpoints::{Answer, Endpoints, Proof, Verdict, Visitor};
pub use metrics::Metrics;
pub use origin::OriginAddress;
pub use server::{Edge, Lasting, Resources, StartError};
pub use site::host_matches;
pub use tls::{KeyedChain, NamedChain};
