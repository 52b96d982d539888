//! The listener's settings and limits, as the configuration file writes them.

use std::net::IpAddr;
use std::num::{NonZeroU32, NonZeroUsize};

use drawbridge_certs::Span;
use drawbridge_certs::text::quoted;
use ipnet::IpNet;
use serde::{Deserialize, Deserializer, de};

use super::memory;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ClientAuth {
    /// Asked for. A missing or bad certificate gets its answer over HTTP.
    #[default]
    Optional,
    /// The handshake fails without a good certificate, so no path is public.
    Required,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [proxy_protocol] table with `from`")]
pub struct ProxyProtocol {
    /// The balancers. They must send a header, and nobody else may.
    pub from: Vec<Network>,
}

/// An address, or a range like `10.0.0.0/8`.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Network(pub(crate) IpNet);

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [limits] table")]
pub struct Limits {
    pub connections: NonZeroUsize,
    /// What the connections without an admitted credential may hold together.
    pub anonymous_memory: ByteSize,
    /// Per HTTP/2 connection.
    pub streams: NonZeroU32,
    pub header_size: ByteSize,
    pub body_size: ByteSize,
    /// Of a body that is read whole, as on a route with rules.
    pub inspected_body_size: ByteSize,
    pub handshake_timeout: Span,
    pub header_timeout: Span,
    /// The longest pause in a request body.
    pub body_timeout: Span,
    /// The longest that a client may leave a response unread.
    pub send_timeout: Span,
    pub idle_timeout: Span,
    pub connect_timeout: Span,
    /// Until the origin's response headers. A response body has no deadline.
    pub response_timeout: Span,
    pub origin_idle_timeout: Span,
    pub drain_timeout: Span,
}

/// What one agent may hold at a time, over all of its credentials and connections.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "an [agent_limits] table")]
pub struct AgentLimits {
    /// By default a third of what the gateway can have.
    pub connections: Option<NonZeroUsize>,
    /// Requests whose response has not ended.
    pub streams: NonZeroUsize,
    /// By default a third of the gateway's sockets.
    pub origin_sockets: Option<NonZeroUsize>,
    /// Of requests and responses that are held whole.
    pub buffered: ByteSize,
    /// The same for all agents together.
    pub buffered_total: ByteSize,
}

/// A number of bytes, or text like `64KiB`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ByteSize(pub u64);

impl Default for Limits {
    fn default() -> Self {
        Self {
            connections: const { NonZeroUsize::new(50_000).unwrap() },
            anonymous_memory: ByteSize(memory::default_anonymous_memory()),
            streams: const { NonZeroU32::new(256).unwrap() },
            header_size: ByteSize(64 << 10),
            // Bodies are streamed, so this bounds the origin's work and not our memory.
            body_size: ByteSize(2 << 30),
            // Twice what the official SDKs' servers take.
            inspected_body_size: ByteSize(8 << 20),
            handshake_timeout: Span::from_secs(10),
            header_timeout: Span::from_secs(15),
            body_timeout: Span::from_secs(60),
            send_timeout: Span::from_secs(300),
            idle_timeout: Span::from_secs(300),
            connect_timeout: Span::from_secs(5),
            // A tool that answers in plain JSON sends nothing until it has finished.
            response_timeout: Span::from_secs(600),
            // Node and Uvicorn close after 5 s. Closing first avoids writing into that close.
            origin_idle_timeout: Span::from_secs(4),
            drain_timeout: Span::from_secs(5),
        }
    }
}

impl Default for AgentLimits {
    fn default() -> Self {
        /// What flow control lets one stream have in our buffers, in both directions.
        const STREAM_BYTES: u64 = 512 << 10;
        let memory = memory::cap();
        let streams = usize::try_from((memory / 4 / STREAM_BYTES).clamp(64, 20_000));
        Self {
            connections: None,
            streams: streams.ok().and_then(NonZeroUsize::new).unwrap_or(NonZeroUsize::MIN),
            origin_sockets: None,
            buffered: ByteSize((memory / 8).clamp(16 << 20, 256 << 20)),
            buffered_total: ByteSize((memory / 4).clamp(32 << 20, 2 << 30)),
        }
    }
}

impl TryFrom<String> for Network {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let single = text.parse::<IpAddr>().map(|address| address.to_canonical().into());
        match single.or_else(|_| text.parse::<IpNet>()) {
            Ok(range) if range == range.trunc() => Ok(Self(range)),
            // Either reading could be meant, and the wider one trusts more hosts.
            Ok(range) => Err(format!(
                "{range} is not the start of its range; write {} or {}",
                range.addr(),
                range.trunc()
            )),
            Err(_) => {
                Err(format!("{} is not an IP address, or a range like 10.0.0.0/8", quoted(&text)))
            }
        }
    }
}

impl ByteSize {
    pub(crate) fn as_usize(self) -> usize {
        usize::try_from(self.0).unwrap_or(usize::MAX)
    }
}

impl<'de> Deserialize<'de> for ByteSize {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        const EXPECTED: &str =
            "expected a number of bytes above zero, or a size like \"64KiB\" (KiB, MiB, GiB)";
        #[derive(Deserialize)]
        #[serde(untagged)]
        enum Written {
            Bytes(u64),
            Text(String),
        }
        let bytes = match Written::deserialize(from) {
            Ok(Written::Bytes(bytes)) => Some(bytes),
            Ok(Written::Text(text)) => [("KiB", 10), ("MiB", 20), ("GiB", 30), ("B", 0)]
                .into_iter()
                .find_map(|(unit, shift)| {
                    text.strip_suffix(unit)?.trim().parse::<u64>().ok()?.checked_mul(1 << shift)
                }),
            Err(_) => None,
        };
        bytes.filter(|bytes| *bytes > 0).map(Self).ok_or_else(|| de::Error::custom(EXPECTED))
    }
}
