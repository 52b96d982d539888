//! Reads the server-sent events of a reply.

use bytes::Bytes;
use bytes::buf::IntoIter;
pub(crate) use drawbridge_certs::sse::Event;
use drawbridge_certs::sse::Splitter;

use crate::error::Error;
use crate::jsonrpc::too_large;
use crate::reply::Reply;

pub(crate) struct Events {
    reply: Reply,
    /// What the splitter has yet to see of the last chunk.
    unread: IntoIter<Bytes>,
    splitter: Splitter,
    limit: usize,
}

impl Events {
    pub(crate) fn new(reply: Reply, limit: usize) -> Self {
        Self { reply, unread: Bytes::new().into_iter(), splitter: Splitter::default(), limit }
    }

    /// Safe to cancel. An event that the stream ends in the middle of is dropped.
    pub(crate) async fn next(&mut self) -> Result<Option<Event>, Error> {
        loop {
            let event = self.splitter.next(&mut self.unread);
            if event.as_ref().map_or(self.splitter.held(), |it| it.data.len()) > self.limit {
                return Err(Error::BadReply(too_large("an event", self.limit)));
            }
            if event.is_some() {
                return Ok(event);
            }
            let Some(chunk) = self.reply.chunk().await? else { return Ok(None) };
            self.unread = chunk.into_iter();
        }
    }
}
