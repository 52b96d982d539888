//! The client side: the key store, enrollment, renewal, and connecting an MCP client.
//!
//! [`Enrollment`] puts an identity in a [`KeyStore`]. An [`Agent`] presents it and keeps it
//! renewed, and [`stdio`] and [`Proxy`] lend it to an MCP client that cannot hold a certificate.
//! A [`Signer`] signs commits and attestations with it.

pub mod aauth;
mod agent;
mod credential;
mod dial;
pub mod doctor;
mod enroll;
mod error;
pub mod git;
mod jsonrpc;
mod listener;
mod notice;
mod pass;
mod proxy;
mod renew;
mod reply;
mod servers;
mod signing;
mod sse;
pub mod stdio;
pub mod store;
mod transport;
mod url;
pub mod vault;

pub use agent::Agent;
pub use enroll::{Enrollment, Method, Requester, Wish, issuing_roots, pinned_roots};
pub use error::{Error, Refusal};
pub use notice::{Notice, Reporter, Summary};
pub use proxy::{Loopback, Proxy};
pub use renew::KeyPolicy;
pub use servers::Server;
pub use signing::{Signer, signing_status};
pub use store::KeyStore;
pub use url::GatewayUrl;
