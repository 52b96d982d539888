//! An MCP session on one HTTP/1.1 connection to a bridge. Every reply is checked.

use std::io::Write as _;
use std::net::Ipv4Addr;

use anyhow::{Context, Result, ensure};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use crate::client::{Agent, tls};
use crate::origin::REPLY_LENGTH;
use crate::wire::Wire;

const REVISION: &str = "2025-06-18";

trait Socket: AsyncRead + AsyncWrite + Unpin {}

impl<T: AsyncRead + AsyncWrite + Unpin> Socket for T {}

pub(super) struct Session {
    wire: Wire<Box<dyn Socket>>,
    port: u16,
    path: &'static str,
    /// The headers that name the session.
    headers: String,
    calls: u64,
}

impl Session {
    /// Without an agent it speaks plain HTTP.
    pub(super) async fn open(port: u16, path: &'static str, agent: Option<&Agent>) -> Result<Self> {
        let mut session = Self {
            wire: connect(port, agent).await?,
            port,
            path,
            headers: String::new(),
            calls: 0,
        };
        let (id, _) = session
            .post(&format!(
                r#"{{"jsonrpc":"2.0","id":0,"method":"initialize","params":{{"protocolVersion":"{REVISION}","capabilities":{{}},"clientInfo":{{"name":"bench","version":"1"}}}}}}"#
            ))
            .await?;
        let id = id.context("the bridge opened no session")?;
        session.headers = format!("mcp-session-id: {id}\r\nmcp-protocol-version: {REVISION}\r\n");
        session.post(r#"{"jsonrpc":"2.0","method":"notifications/initialized"}"#).await?;
        session.call().await?;
        Ok(session)
    }

    /// Node.js and uvicorn close a connection that has been idle for five seconds.
    pub(super) async fn reconnect(&mut self, agent: Option<&Agent>) -> Result<()> {
        self.wire = connect(self.port, agent).await?;
        Ok(())
    }

    pub(super) async fn call(&mut self) -> Result<()> {
        self.calls += 1;
        let id = self.calls;
        let (_, reply) = self
            .post(&format!(
                r#"{{"jsonrpc":"2.0","id":{id},"method":"tools/call","params":{{"name":"search","arguments":{{"query":"invoice {id}"}}}}}}"#
            ))
            .await?;
        ensure!(
            reply.len() > REPLY_LENGTH && reply.contains(&format!("\"invoice {id}.")),
            "call {id} was answered with {reply}"
        );
        Ok(())
    }

    /// Returns the response's session id and its body.
    async fn post(&mut self, body: &str) -> Result<(Option<String>, String)> {
        write!(
            self.wire.output,
            "POST {} HTTP/1.1\r\nhost: localhost:{}\r\naccept: application/json, text/event-stream\r\n\
             content-type: application/json\r\n{}content-length: {}\r\n\r\n{body}",
            self.path,
            self.port,
            self.headers,
            body.len(),
        )?;
        self.wire.flush().await?;
        let head = self.wire.response(|status, headers| {
            let id = headers.text("mcp-session-id").map(str::to_owned);
            Ok((status, id, headers.content_length().ok()))
        });
        let (status, id, length) = head.await?;
        let body = match length {
            Some(length) => self.wire.body(length).await?,
            None => self.wire.chunked_body().await?,
        };
        let body = String::from_utf8(body.into())?;
        ensure!(matches!(status, 200 | 202), "status {status}: {body}");
        Ok((id, body))
    }
}

async fn connect(port: u16, agent: Option<&Agent>) -> Result<Wire<Box<dyn Socket>>> {
    if let Some(agent) = agent {
        return Ok(Wire::new(Box::new(tls::connect(port, agent, b"http/1.1").await?)));
    }
    let socket = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await?;
    socket.set_nodelay(true)?;
    Ok(Wire::new(Box::new(socket)))
}
