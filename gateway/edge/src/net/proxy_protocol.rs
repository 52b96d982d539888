//! The PROXY protocol, versions 1 and 2, in which a TCP balancer names the client behind it.
//!
//! The socket's address alone decides whether a header is due. Guessing from the bytes would let a
//! client behind a balancer that sends none name any address it likes.

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering};

use ppp::{PartialResult as _, v1, v2};
use tokio::io::AsyncReadExt as _;
use tokio::net::TcpStream;

use super::settings::Network;

/// The longest line of version 1, by its specification.
const MAX_LINE_BYTES: usize = 107;
/// Version 2 allows 64 KiB of extensions. Cloud balancers and HAProxy send a few hundred bytes.
pub(crate) const MAX_HEADER_BYTES: usize = 4096;

/// The addresses that must send a header.
pub(crate) struct Balancers {
    networks: Vec<Network>,
    /// A mistake in the set-up repeats with every connection, and is logged once.
    has_warned: AtomicBool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub(crate) length: usize,
    /// `None` if the balancer speaks for itself, as in a health check, or for a Unix socket.
    pub(crate) client: Option<IpAddr>,
}

impl Balancers {
    pub(crate) fn new(networks: &[Network]) -> Self {
        Self { networks: networks.to_vec(), has_warned: AtomicBool::new(false) }
    }

    pub(crate) fn lists(&self, peer: IpAddr) -> bool {
        self.networks.iter().any(|network| network.0.contains(&peer.to_canonical()))
    }

    /// Takes the header off the socket, and nothing behind it. Returns the client's address, which
    /// is the balancer's own if it names none or hangs up, and `None` for a bad header.
    pub(crate) async fn read_header(&self, tcp: &mut TcpStream, peer: IpAddr) -> Option<IpAddr> {
        let (mut buffer, mut taken) = ([0; MAX_HEADER_BYTES], 0);
        loop {
            let waiting = tcp.peek(&mut buffer[taken..]).await.unwrap_or(0);
            if waiting == 0 {
                return (taken == 0).then_some(peer);
            }
            let header = parse(&buffer[..taken + waiting])
                .inspect_err(|cause| self.warn(peer, cause))
                .ok()?;
            // While the header is incomplete, all that has come is part of it.
            let end = header.map_or(taken + waiting, |header| header.length);
            taken += tcp.read_exact(buffer.get_mut(taken..end)?).await.ok()?;
            if let Some(header) = header {
                return Some(header.client.unwrap_or(peer));
            }
        }
    }

    fn warn(&self, peer: IpAddr, cause: &str) {
        if !self.has_warned.swap(true, Ordering::Relaxed) {
            tracing::warn!(
                "{peer} is in proxy_protocol.from, but {cause}; such connections are closed"
            );
        }
    }
}

/// Reads the header at the start of `bytes`. `None` asks for more of them.
pub(crate) fn parse(bytes: &[u8]) -> Result<Option<Header>, &'static str> {
    let begins = |prefix: &[u8]| bytes.starts_with(prefix) || prefix.starts_with(bytes);
    if begins(v2::PROTOCOL_PREFIX) {
        parse_binary(bytes)
    } else if begins(v1::PROTOCOL_PREFIX.as_bytes()) {
        parse_line(bytes)
    } else {
        Err("sent no PROXY header")
    }
}

const MALFORMED: &str = "sent a malformed PROXY header";
const TOO_LONG: &str = "sent a PROXY header that is too long";

/// ppp takes some unfinished lines for malformed, so it is given only a whole one.
fn parse_line(bytes: &[u8]) -> Result<Option<Header>, &'static str> {
    let Some(end) = bytes.iter().take(MAX_LINE_BYTES).position(|byte| *byte == b'\n') else {
        return if bytes.len() < MAX_LINE_BYTES { Ok(None) } else { Err(TOO_LONG) };
    };
    let line = Some(&bytes[..=end]).filter(|line| line.ends_with(b"\r\n")).ok_or(MALFORMED)?;
    let client = match v1::Header::try_from(line).map_err(|_| MALFORMED)?.addresses {
        v1::Addresses::Tcp4(pair) => Some(pair.source_address.into()),
        v1::Addresses::Tcp6(pair) => Some(pair.source_address.into()),
        v1::Addresses::Unknown => None,
    };
    Ok(Some(Header { length: line.len(), client }))
}

fn parse_binary(bytes: &[u8]) -> Result<Option<Header>, &'static str> {
    const FIXED_BYTES: usize = 16;
    let header = match v2::Header::try_from(&bytes[..bytes.len().min(MAX_HEADER_BYTES)]) {
        Ok(header) => header,
        Err(v2::ParseError::Partial(_, rest)) if FIXED_BYTES + rest > MAX_HEADER_BYTES => {
            return Err(TOO_LONG);
        }
        Err(error) if error.is_incomplete() => return Ok(None),
        Err(_) => return Err(MALFORMED),
    };
    let client = match (header.command, header.addresses) {
        (v2::Command::Proxy, v2::Addresses::IPv4(pair)) => Some(pair.source_address.into()),
        (v2::Command::Proxy, v2::Addresses::IPv6(pair)) => Some(pair.source_address.into()),
        _ => None,
    };
    Ok(Some(Header { length: header.len(), client }))
}
