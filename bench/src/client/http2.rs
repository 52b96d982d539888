//! An HTTP/2 connection to a proxy.

use std::future::poll_fn;
use std::sync::Arc;

use anyhow::{Context, Result};
use bytes::Bytes;
use h2::client::{Builder, SendRequest};
use http::header;

use super::request::ACCEPT;
use super::{Agent, Request, tls};

/// Large enough that flow control does not set the pace.
const WINDOW: u32 = 1 << 20;

#[derive(Clone)]
pub(crate) struct Http2 {
    sender: SendRequest<Bytes>,
    agent: Arc<str>,
}

impl Http2 {
    pub(super) async fn connect(port: u16, agent: &Agent) -> Result<Self> {
        let stream = tls::connect(port, agent, b"h2").await?;
        let mut builder = Builder::new();
        builder.initial_window_size(WINDOW).initial_connection_window_size(WINDOW);
        let (sender, connection) = builder.handshake(stream).await?;
        // A connection error also fails the requests, where it is reported.
        tokio::spawn(connection);
        Ok(Self { sender, agent: Arc::clone(&agent.name) })
    }

    pub(super) async fn send(&mut self, request: &Request) -> Result<()> {
        let head = http::Request::builder()
            .method(request.method.clone())
            .uri(request.uri.clone())
            .header(header::ACCEPT, ACCEPT)
            .header(header::CONTENT_TYPE, request.content_type)
            .header(header::CONTENT_LENGTH, request.length())
            .body(())?;
        poll_fn(|context| self.sender.poll_ready(context)).await?;
        let (response, mut upload) = self.sender.send_request(head, request.pieces == 0)?;
        for remaining in (0..request.pieces).rev() {
            upload.send_data(Bytes::from_static(request.piece), remaining == 0)?;
            if remaining > 0 {
                // h2 queues without limit unless the sender waits for room.
                upload.reserve_capacity(request.piece.len());
                while upload.capacity() == 0 {
                    poll_fn(|context| upload.poll_capacity(context)).await.context("reset")??;
                }
            }
        }

        let (head, mut body) = response.await?.into_parts();
        let header = |name: &str| head.headers.get(name)?.to_str().ok();
        request.check(&self.agent, head.status.as_u16(), header)?;
        let mut length = 0;
        while let Some(data) = body.data().await.transpose()? {
            length += data.len();
            if let Some(pause) = request.pause {
                tokio::time::sleep(pause).await;
            }
            body.flow_control().release_capacity(data.len())?;
        }
        request.check_reply_length(length)
    }
}
