"""The MCP server behind `connect` in its tests, with what the conformance suite looks for.

Its argument is the transport: `sse`, `http`, `json`, `resumable`, or one of the variants at the
end. A port may follow.
"""

import asyncio
import base64
import sys
from typing import Annotated, Any

import uvicorn
from mcp import types
from mcp.server.mcpserver import Audio, Context, Image, MCPServer
from mcp.server.streamable_http import EventCallback, EventMessage, EventStore
from pydantic import BaseModel, Field
from starlette.applications import Starlette
from starlette.responses import RedirectResponse, Response
from starlette.routing import Mount, Route
from starlette.types import ASGIApp, Message, Receive, Scope, Send

Call = Context[Any, Any]
server = MCPServer("agent-origin")
released = asyncio.Event()
PICTURE = Image(data=b"picture", format="png")


class Answer(BaseModel):
    username: str
    email: str


class History(EventStore):
    def __init__(self) -> None:
        self.events: list[tuple[str, types.JSONRPCMessage | None]] = []

    async def store_event(self, stream_id: str, message: types.JSONRPCMessage | None) -> str:
        self.events.append((stream_id, message))
        return str(len(self.events))

    async def replay_events_after(self, last_event_id: str, send_callback: EventCallback) -> str:
        seen = int(last_event_id)
        stream = self.events[seen - 1][0]
        for number, (owner, message) in enumerate(self.events[seen:], seen + 1):
            if owner == stream and message:
                await send_callback(EventMessage(message, str(number)))
        return stream


@server.tool(description="Shows the request's headers")
def headers(ctx: Call) -> dict[str, str]:
    return dict(ctx.headers or {})


@server.tool(description="Has an argument that is repeated in a header")
def mirrored(
    region: Annotated[str, Field(json_schema_extra={"x-mcp-header": "Region"})], ctx: Call
) -> str:
    return (ctx.headers or {})["mcp-param-region"]


@server.tool(description="Returns its argument")
def echo(text: str) -> str:
    return text


@server.tool(description="Returns that many characters", structured_output=False)
def large(size: int) -> str:
    return "x" * size


@server.tool(description="Reports progress, then waits for `release`")
async def hold(ctx: Call) -> str:
    print("hold began", flush=True)
    try:
        await ctx.report_progress(1)
        await released.wait()
    except asyncio.CancelledError:
        print("hold was cancelled", flush=True)
        raise
    return "released"


@server.tool(description="Ends every `hold`")
async def release() -> None:
    released.set()


@server.tool(description="Sends a notification that belongs to no call")
async def announce(ctx: Call) -> None:
    await ctx.notify_tools_changed()
    if (ctx.protocol_version or "") < "2026":
        await ctx.request_context.session.send_tool_list_changed()


@server.tool(description="Closes its stream before it answers")
async def test_reconnection(ctx: Call) -> str:
    await ctx.close_sse_stream()
    await asyncio.sleep(0.1)
    return "resumed"


@server.tool(description="Text")
def test_simple_text() -> str:
    return "text"


@server.tool(description="An image")
def test_image_content() -> Image:
    return PICTURE


@server.tool(description="A sound")
def test_audio_content() -> Audio:
    return Audio(data=b"sound", format="wav")


@server.tool(description="A resource")
def test_embedded_resource() -> types.EmbeddedResource:
    text = types.TextResourceContents(uri="test://embedded", mime_type="text/plain", text="text")
    return types.EmbeddedResource(resource=text)


@server.tool(description="All three", structured_output=False)
def test_multiple_content_types() -> list[Any]:
    return ["text", PICTURE, test_embedded_resource()]


@server.tool(description="Fails")
def test_error_handling() -> str:
    raise ValueError("as asked")


@server.tool(description="Reports progress")
async def test_tool_with_progress(ctx: Call) -> str:
    for step in (0, 50, 100):
        await ctx.report_progress(step, 100)
        await asyncio.sleep(0.05)
    return "done"


@server.tool(description="Asks the user")
async def test_elicitation(message: str, ctx: Call) -> str:
    return str(await ctx.elicit(message, Answer))


@server.resource("test://static-text", description="Text", mime_type="text/plain")
def static_text() -> str:
    return "text"


@server.resource("test://static-binary", description="Bytes", mime_type="image/png")
def static_binary() -> bytes:
    return base64.b64decode("iVBORw0KGgo=")


@server.resource("test://template/{id}/data", description="A template")
def templated(id: str) -> str:
    return id


@server.prompt(description="No arguments")
def test_simple_prompt() -> str:
    return "text"


@server.prompt(description="Two arguments")
def test_prompt_with_arguments(arg1: str, arg2: str) -> str:
    return f"{arg1} {arg2}"


def mounted() -> Starlette:
    """As a FastAPI application mounts a server, which makes `/mcp` a redirect to `/mcp/`."""
    inner = server.streamable_http_app(streamable_http_path="/")
    moves = {"away": "https://localhost:1/mcp", "minting": "/v1/enrollment-tokens", "loop": "/loop"}
    routes = [Route(f"/{path}", RedirectResponse(target)) for path, target in moves.items()]
    return Starlette(
        routes=[*routes, Mount("/mcp", inner)], lifespan=lambda _: server.session_manager.run()
    )


def fussy(app: ASGIApp) -> ASGIApp:
    """Runs the tool `fails-late`, and only then answers 400."""

    async def serve(scope: Scope, receive: Receive, send: Send) -> None:
        unread = [await receive()]
        if b"fails-late" in unread[0].get("body", b""):
            print("it ran", flush=True)
            await Response(status_code=400)(scope, receive, send)
            return

        async def again() -> Message:
            return unread.pop() if unread else await receive()

        await app(scope, again, send)

    return serve


if __name__ == "__main__":
    transport, port = sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 0
    app: ASGIApp
    if transport == "sse":
        app = server.sse_app()
    elif transport == "resumable":
        app = server.streamable_http_app(event_store=History(), retry_interval=100)
    elif transport == "patient":
        app = server.streamable_http_app(event_store=History(), retry_interval=2000)
    elif transport == "mounted":
        app = mounted()
    elif transport == "fussy":
        app = fussy(server.streamable_http_app())
    else:
        app = server.streamable_http_app(json_response=transport == "json")
    uvicorn.run(app, host="127.0.0.1", port=port, timeout_graceful_shutdown=1)
