//! Whether a connection has shown an admitted credential, and if not, how much memory it holds.
//!
//! hyper and rustls do not tell what they have buffered, so that is estimated from what went in
//! and what came out.

use std::sync::Arc;

use drawbridge_revocation::{Kind, Live};
use http::Request;

use super::{Connection, coalesce, http1, http2};
use crate::net::exchange::{Delivery, Exchange};
use crate::net::strangers::{CONNECTION_BYTES, Presence};

/// What rustls buffers at most of records that wait for the socket, and the next one's frames.
const TLS_BYTES: usize = (64 << 10) + coalesce::RECORD_BYTES;
/// The frame buffers and header tables of HTTP/2.
const MULTIPLEXING_BYTES: usize = 32 << 10;
/// A request's futures, and its link to the origin.
const EXCHANGE_BYTES: usize = 24 << 10;
/// A header's entry in its map. HTTP/2 can name a header in a single byte.
const FIELD_BYTES: usize = 128;

pub(super) fn of_handshake(received: usize) -> Presence {
    Presence::Stranger(CONNECTION_BYTES + received)
}

pub(super) fn head_bytes<B>(request: &Request<B>) -> usize {
    let target = request.uri().path_and_query().map_or(0, |target| target.as_str().len());
    let fields = request.headers().iter();
    fields.fold(target, |sum, (name, value)| sum + FIELD_BYTES + name.as_str().len() + value.len())
}

/// The request's credential, unless it is of a kind that anyone can make for themselves.
pub(super) fn vouched_for(exchange: &Exchange) -> Option<&Arc<Live>> {
    exchange.credential.get().map(|credential| &credential.live).filter(|live| {
        match live.terms.kind {
            Kind::Bridge
            | Kind::Workload
            | Kind::Outside { .. }
            | Kind::AgentKey
            | Kind::Aauth
            | Kind::SelfIssued => true,
            Kind::EnrollmentToken | Kind::Work | Kind::Pseudonym => false,
        }
    })
}

impl Connection {
    /// For a parked connection, whose buffers are gone and held nothing.
    pub(super) fn note_all_consumed(&self) {
        self.consumed.set(self.wire.received());
    }

    /// `last` is the credential that a request brought along, such as an agent key. It speaks for
    /// the connection between requests too, until it changes.
    pub(super) fn presence(&self, last: &mut Option<Arc<Live>>) -> Presence {
        let is_known = self.is_watched.get() || last.as_ref().is_some_and(|live| !live.is_stale());
        if is_known && self.is_charged() {
            return Presence::Admitted;
        }
        let header_size = self.worker.config().limits.header_size.as_usize();
        let mut unread = header_size.max(http1::BUFFER_BYTES);
        let mut held = CONNECTION_BYTES + self.chain_bytes + self.backlog.get();
        for exchange in self.exchanges.borrow().iter().filter_map(|(_, open)| open.upgrade()) {
            if let (Some(live), true) = (vouched_for(&exchange), self.is_charged()) {
                *last = Some(Arc::clone(live));
                return Presence::Admitted;
            }
            held += bytes_of(&exchange);
            if self.is_multiplexed && !exchange.is_uploaded() {
                unread += http2::STREAM_WINDOW as usize;
            }
        }
        held += if self.is_multiplexed { MULTIPLEXING_BYTES } else { 0 };
        held += if self.flushed.get() { 0 } else { TLS_BYTES };
        Presence::Stranger(
            held + unread.min(self.wire.received().saturating_sub(self.consumed.get())),
        )
    }
}

fn bytes_of(exchange: &Exchange) -> usize {
    // An origin is read ahead of a client that is slow to take its response.
    let ahead =
        if exchange.delivery.get() == Delivery::AwaitsClient { http1::BUFFER_BYTES } else { 0 };
    EXCHANGE_BYTES + exchange.buffered_bytes() + ahead
}
