//! `doctor --server`: a short MCP conversation, through the same bridge that `connect` uses.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, bail};
use drawbridge_agent::{Agent, stdio};
use serde::Serialize;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt as _, AsyncWriteExt as _, BufStream, DuplexStream};
use tokio_util::sync::CancellationToken;

/// A stdio server may have to be downloaded before it starts.
const PATIENCE: Duration = Duration::from_mins(1);
const MAX_PAGES: usize = 64;
const PIPE_BYTES: usize = 64 << 10;

#[derive(Serialize)]
pub(super) struct Server {
    pub(super) name: String,
    pub(super) protocol_version: String,
    /// How many the agent is shown.
    pub(super) tools: usize,
}

struct Conversation(BufStream<DuplexStream>);

/// Calls no tool, and ends the session that it opens.
pub(super) async fn examine(agent: Arc<Agent>) -> anyhow::Result<Server> {
    let (ours, theirs) = tokio::io::duplex(PIPE_BYTES);
    let ((input, output), stop) = (tokio::io::split(theirs), CancellationToken::new());
    let talk = async {
        let _stop = stop.drop_guard_ref();
        let talk = Conversation(BufStream::new(ours)).run();
        tokio::time::timeout(PATIENCE, talk).await.context("it did not answer within a minute")?
    };
    tokio::join!(talk, Box::pin(stdio::serve(agent, input, output, &stop))).0
}

impl Conversation {
    async fn run(mut self) -> anyhow::Result<Server> {
        let client = json!({ "name": "drawbridge doctor", "version": env!("CARGO_PKG_VERSION") });
        let hello =
            json!({ "protocolVersion": "2025-11-25", "capabilities": {}, "clientInfo": client });
        let (mut params, text) =
            (json!({}), |it: &Value| it.as_str().unwrap_or("unnamed").to_owned());
        let (name, protocol_version, has_tools) = match self.ask("initialize", &hello).await {
            Ok(it) => {
                self.send(&json!({ "jsonrpc": "2.0", "method": "notifications/initialized" }))
                    .await?;
                let has_tools = it["capabilities"]["tools"].is_object();
                (text(&it["serverInfo"]["name"]), text(&it["protocolVersion"]), has_tools)
            }
            // A server of 2026-07-28 alone has no `initialize`.
            Err(error) => {
                params["_meta"] = json!({
                    "io.modelcontextprotocol/protocolVersion": "2026-07-28",
                    "io.modelcontextprotocol/clientInfo": client,
                    "io.modelcontextprotocol/clientCapabilities": {},
                });
                let it = self.ask("server/discover", &params).await.map_err(|_| error)?;
                let name = text(&it["_meta"]["io.modelcontextprotocol/serverInfo"]["name"]);
                (name, "2026-07-28".to_owned(), it["capabilities"]["tools"].is_object())
            }
        };
        let mut tools = 0;
        for _ in 0..if has_tools { MAX_PAGES } else { 0 } {
            let mut page = self.ask("tools/list", &params).await?;
            tools +=
                page["tools"].as_array().context("its answer to tools/list has no list")?.len();
            params["cursor"] = page["nextCursor"].take();
            if params["cursor"].is_null() {
                break;
            }
        }
        Ok(Server { name, protocol_version, tools })
    }

    async fn ask(&mut self, method: &str, params: &Value) -> anyhow::Result<Value> {
        self.send(&json!({ "jsonrpc": "2.0", "id": method, "method": method, "params": params }))
            .await?;
        let mut line = String::new();
        while self.0.read_line(&mut line).await? > 0 {
            let mut message: Value = serde_json::from_str(&std::mem::take(&mut line))?;
            if message["id"] == method {
                if !message["result"].is_object() {
                    let cause = message["error"]["message"].as_str();
                    bail!("{method} failed: {}", cause.unwrap_or("this is not an MCP server"));
                }
                return Ok(message["result"].take());
            }
        }
        bail!("{method} got no answer")
    }

    async fn send(&mut self, message: &Value) -> std::io::Result<()> {
        self.0.write_all(format!("{message}\n").as_bytes()).await?;
        self.0.flush().await
    }
}
