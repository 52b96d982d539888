//! The stdio MCP server behind every bridge. It does as little as it can, so that the bridge is
//! what limits the rate.

use std::io::{self, Write as _};

use anyhow::Result;
use serde_json::{Value, json};

use crate::origin::REPLY_LENGTH;

pub(crate) fn serve() -> Result<()> {
    for line in io::stdin().lines() {
        let request: Value = serde_json::from_str(&line?)?;
        let params = &request["params"];
        let (kind, content) = match request["method"].as_str() {
            _ if request.get("id").is_none() => continue,
            Some("initialize") => (
                "result",
                json!({
                    "protocolVersion": params["protocolVersion"],
                    "capabilities": { "tools": {} },
                    "serverInfo": { "name": "bench", "version": "1" },
                }),
            ),
            Some("tools/list") => (
                "result",
                json!({ "tools": [{ "name": "search", "inputSchema": { "type": "object" } }] }),
            ),
            Some("tools/call") => {
                let query = params["arguments"]["query"].as_str().unwrap_or_default();
                let text = format!("{query:.<REPLY_LENGTH$}");
                ("result", json!({ "content": [{ "type": "text", "text": text }] }))
            }
            _ => ("error", json!({ "code": -32601, "message": "Method not found" })),
        };
        let reply = json!({ "jsonrpc": "2.0", "id": request["id"], kind: content });
        io::stdout().write_all(format!("{reply}\n").as_bytes())?;
    }
    Ok(())
}
