"""An MCP server on the official Python SDK, with its default Host and Origin checks.

Its argument is the transport: `sse` or `http`.
"""

import asyncio
import itertools
import logging
import sys
from typing import Any

import uvicorn
from mcp.server.mcpserver import Context, MCPServer

# Tests read the log, which the SDK would wrap into columns if `rich` is installed.
logging.basicConfig(level=logging.INFO, format="%(message)s")
server = MCPServer("interop")
acknowledged: asyncio.Queue[None] = asyncio.Queue()


@server.tool()
def whoami(ctx: Context[Any, Any]) -> str:
    return f"{(ctx.headers or {}).get('drawbridge-agent')} {ctx.protocol_version}"


@server.tool()
async def lockstep(steps: int, ctx: Context[Any, Any]) -> str:
    """Goes on only when its last progress was acknowledged, so a proxy that buffers hangs it."""
    try:
        for step in range(1, steps + 1):
            await ctx.report_progress(step, steps)
            await acknowledged.get()
    except asyncio.CancelledError:
        print("lockstep was cancelled", flush=True)
        raise
    return "done"


@server.tool()
async def count(ctx: Context[Any, Any]) -> None:
    """Sends the client nothing, so only a cancellation stops it."""
    for step in itertools.count(1):
        print(f"{(ctx.headers or {}).get('drawbridge-agent')} counts {step}", flush=True)
        await asyncio.sleep(0.05)


@server.tool()
async def acknowledge() -> None:
    acknowledged.put_nowait(None)


if __name__ == "__main__":
    app = server.sse_app() if sys.argv[1] == "sse" else server.streamable_http_app()
    uvicorn.run(app, host="127.0.0.1", port=0, timeout_graceful_shutdown=1)
