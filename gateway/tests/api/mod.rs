//! The gateway as its users meet it: the real binary, over real TLS on loopback.

mod access_log;
mod audit;
mod calls;
mod client_ca;
mod configuration;
mod crl;
mod demo;
mod durability;
mod framing;
mod handshake;
mod headers;
mod issuing;
mod limits;
mod monitoring;
mod origins;
mod promises;
mod proxy_protocol;
mod reload;
mod revoking;
mod routing;
mod server_certificate;
mod sessions;
mod shutdown;
mod sni;
mod streaming;
mod trace;
