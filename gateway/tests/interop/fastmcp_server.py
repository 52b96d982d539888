"""An MCP server on FastMCP. Given a key as its argument, it serves only those who bear that key."""

import sys

import uvicorn
from fastmcp import FastMCP
from fastmcp.server.auth import StaticTokenVerifier

keys = {key: {"client_id": "gateway", "scopes": []} for key in sys.argv[1:]}
server = FastMCP("interop", auth=StaticTokenVerifier(keys) if keys else None)


@server.tool
def add(a: int, b: int) -> int:
    return a + b


if __name__ == "__main__":
    uvicorn.run(server.http_app(), host="127.0.0.1", port=0, timeout_graceful_shutdown=1)
