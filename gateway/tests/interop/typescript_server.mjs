// An MCP server on the official TypeScript SDK, with sessions at /mcp and HTTP+SSE at /sse.

import { randomUUID } from "node:crypto";
import { createServer } from "node:http";
import { setTimeout } from "node:timers/promises";
import { McpServer } from "@modelcontextprotocol/sdk/server/mcp.js";
import { SSEServerTransport } from "@modelcontextprotocol/sdk/server/sse.js";
import { StreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/streamableHttp.js";

const sessions = new Map();

async function serve(transport) {
  const server = new McpServer({ name: "interop", version: "1" });
  server.registerTool("count", {}, async ({ signal, requestInfo }) => {
    for (let step = 1; !signal.aborted; step++) {
      console.log(`${requestInfo.headers["drawbridge-agent"]} counts ${step}`);
      await setTimeout(50);
    }
    return { content: [] };
  });
  await server.connect(transport);
  return transport;
}

const http = createServer(async (request, response) => {
  const url = new URL(request.url, "http://localhost");
  const known = sessions.get(request.headers["mcp-session-id"] ?? url.searchParams.get("sessionId"));
  if (url.pathname === "/sse") {
    const transport = new SSEServerTransport("/messages", response);
    sessions.set(transport.sessionId, transport);
    response.on("close", () => sessions.delete(transport.sessionId));
    await serve(transport);
  } else if (url.pathname === "/messages") {
    await (known ? known.handlePostMessage(request, response) : response.writeHead(404).end());
  } else {
    const options = {
      sessionIdGenerator: randomUUID,
      onsessioninitialized: (id) => sessions.set(id, transport),
    };
    const transport = known ?? (await serve(new StreamableHTTPServerTransport(options)));
    await transport.handleRequest(request, response);
  }
});
http.listen(0, "127.0.0.1", () => console.log(`running on http://127.0.0.1:${http.address().port} `));
