//! A WebSocket: bytes in both directions, until either side ends or the supervisor does.

use std::io;
use std::rc::Rc;

use bytes::Bytes;
use tokio::io::AsyncWriteExt as _;
use tokio_util::io::InspectReader;

use super::socket::ClientSocket;
use crate::net::OriginStream;
use crate::net::exchange::{Delivery, Exchange};

pub(crate) struct Tunnel {
    pub(crate) origin: OriginStream,
    /// What the origin sent right behind its `101`.
    pub(crate) early: Bytes,
    pub(crate) exchange: Rc<Exchange>,
}

impl Tunnel {
    pub(super) async fn run(mut self: Box<Self>, mut client: ClientSocket) -> io::Result<()> {
        self.exchange.delivery.set(Delivery::AwaitsUpstream);
        client.write_all(&self.early).await?;
        client.flush().await?;
        self.origin.write_all(&client.unread).await?;
        self.origin.flush().await?;
        // Counted as it passes, so that a tunnel that is cut is logged with its size.
        let sent = &self.exchange.bytes_sent;
        sent.set(self.early.len() as u64);
        let count = |data: &[u8]| sent.update(|sum| sum + data.len() as u64);
        let mut origin = InspectReader::new(&mut self.origin, count);
        tokio::io::copy_bidirectional(&mut *client.tls, &mut origin).await?;
        self.origin.handle().set_reset_on_drop(false);
        self.exchange.delivery.set(Delivery::Complete);
        Ok(())
    }
}
