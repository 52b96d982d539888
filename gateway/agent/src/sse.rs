//! Reads the server-sent events of a reply.

use bytes::Bytes;
use bytes::buf::IntoIter;
pub(crate) use drawbridge_certs::sse::Event;
use drawbridge_certs::sse::Splitter;

use crate::error::Error;
use crate::jsonrpc::MAX_MESSAGE;
use crate::reply::Reply;

pub(crate) struct Events {
    reply: Reply,
    /// What the splitter has yet to see of the last chunk.
    unread: IntoIter<Bytes>,
    splitter: Splitter,
}

impl Events {
    pub(crate) fn new(reply: Reply) -> Self {
        Self { reply, unread: Bytes::new().into_iter(), splitter: Splitter::default() }
    }

    /// Safe to cancel. An event that the stream ends in the middle of is dropped.
    pub(crate) async fn next(&mut self) -> Result<Option<Event>, Error> {
        loop {
            if let Some(event) = self.splitter.next(&mut self.unread) {
                return Ok(Some(event));
            }
            if self.splitter.held() > MAX_MESSAGE {
                let limit = MAX_MESSAGE >> 20;
                return Err(Error::BadReply(format!("an event is larger than {limit} MiB")));
            }
            let Some(chunk) = self.reply.chunk().await? else { return Ok(None) };
            self.unread = chunk.into_iter();
        }
    }
}
