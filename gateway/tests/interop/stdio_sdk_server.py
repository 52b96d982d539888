"""A stdio server on the official Python SDK, which speaks both eras."""

import asyncio
import sys
from typing import Any

import mcp_types as types
from mcp.server.mcpserver import Context, MCPServer

server = MCPServer("interop")
NAME = {"type": "object", "properties": {"name": {"type": "string"}}}


@server.tool()
def revision(ctx: Context[Any, Any]) -> str:
    return str(ctx.protocol_version)


@server.tool()
async def count(ctx: Context[Any, Any]) -> str:
    try:
        for step in range(1, 6000):
            await ctx.report_progress(step)
            await asyncio.sleep(0.05)
    except asyncio.CancelledError:
        print("count was cancelled", file=sys.stderr, flush=True)
        raise
    return "done"


@server.tool()
def interview(ctx: Context[Any, Any]) -> str | types.InputRequiredResult:
    """Takes two rounds of input, as 2026-07-28 has them."""
    answer = (ctx.input_responses or {}).get("question")
    if isinstance(answer, types.CreateMessageResult):
        return f"{ctx.request_state}: {answer.content.model_dump()['text']}"
    if isinstance(answer, types.ElicitResult):
        sample = types.CreateMessageRequestParams(messages=[], max_tokens=5)
        return types.InputRequiredResult(
            input_requests={"question": types.CreateMessageRequest(params=sample)},
            request_state=str((answer.content or {})["name"]),
        )
    form = types.ElicitRequestFormParams(message="Who?", requested_schema=NAME)
    return types.InputRequiredResult(input_requests={"question": types.ElicitRequest(params=form)})


@server.tool()
async def announce(ctx: Context[Any, Any]) -> None:
    await ctx.notify_tools_changed()
    await ctx.notify_resource_updated("note://one")


if __name__ == "__main__":
    server.run()
