"""The official Python client and server, with the gateway between them."""

import asyncio
import contextlib
import json

import httpx2
import pytest
from mcp import Client, MCPError
from mcp.client.sse import sse_client
from mcp.client.streamable_http import streamable_http_client

from harness import PATIENCE

SSE = "2024-11-05"
SESSIONS = ["2025-03-26", "2025-06-18", "2025-11-25"]
STATELESS = "2026-07-28"
each_revision = pytest.mark.parametrize("revision", [SSE, *SESSIONS, STATELESS])


@pytest.fixture(autouse=True)
def offer_revision(revision, monkeypatch):
    # The client has no option for offering an older revision.
    if revision != STATELESS:
        monkeypatch.setattr("mcp.client.session.LATEST_HANDSHAKE_VERSION", revision)


@pytest.fixture
def origin(python_origin, revision):
    return python_origin("sse" if revision == SSE else "http")


@pytest.fixture
def gateway(serve, origin):
    return serve("--origin", origin[0])


@contextlib.asynccontextmanager
async def connect(gateway, identity, revision, responses=None):
    async def record(response):
        if responses is not None:
            responses.append(response)

    def http(**options):
        options |= {"timeout": PATIENCE, "trust_env": False, "event_hooks": {"response": [record]}}
        return httpx2.AsyncClient(verify=gateway.tls(identity), **options)

    async with http() as client:
        if revision == SSE:
            transport = sse_client(f"{gateway.url}/sse", httpx_client_factory=http)
        else:
            transport = streamable_http_client(f"{gateway.url}/mcp", http_client=client)
        async with Client(transport, mode="auto" if revision == STATELESS else "legacy") as mcp:
            yield mcp


async def text_of(call):
    result = await call
    assert not result.is_error, result
    return result.content[0].text


@each_revision
def test_calls_and_streamed_progress(gateway, revision):
    async def talk():
        async with connect(gateway, gateway.issue("alice"), revision) as client:
            assert "whoami" in [tool.name for tool in (await client.list_tools()).tools]
            assert await text_of(client.call_tool("whoami")) == f"alice {revision}"

            steps = asyncio.Queue()
            call = client.call_tool(
                "lockstep", {"steps": 3}, progress_callback=lambda step, *_: steps.put(step)
            )
            running = asyncio.create_task(text_of(call))
            for expected in [1, 2, 3]:
                assert await asyncio.wait_for(steps.get(), PATIENCE) == expected
                await client.call_tool("acknowledge")
            assert await running == "done"

    asyncio.run(talk())


@each_revision
def test_revocation_ends_a_call_in_mid_stream(gateway, origin, revision):
    agent = gateway.issue("alice")
    closed = []

    async def revoke(*_):
        closed.append(gateway.json("revoke", agent.serial)["connections_closed"])

    async def talk():
        async with connect(gateway, agent, revision) as client:
            await client.call_tool("lockstep", {"steps": 2}, progress_callback=revoke)

    with pytest.RaisesGroup(MCPError, flatten_subgroups=True, allow_unwrapped=True):
        asyncio.run(asyncio.wait_for(talk(), PATIENCE))
    assert closed[0] >= 1
    origin[1].expect("lockstep was cancelled")


@pytest.mark.parametrize("revision", [SESSIONS[-1], STATELESS])
def test_the_client_shows_why_it_was_refused(gateway, revision):
    agent = gateway.issue("alice")

    async def talk():
        async with connect(gateway, agent, revision):
            pass

    gateway.cli("revoke", agent.serial)
    refusal = pytest.RaisesExc(MCPError, match="certificate_revoked")
    with pytest.RaisesGroup(refusal, flatten_subgroups=True, allow_unwrapped=True):
        asyncio.run(talk())


@pytest.mark.parametrize("revision", SESSIONS)
def test_a_session_belongs_to_the_agent_and_not_its_certificate(gateway, revision):
    def ping(identity, session):
        headers = {
            "Mcp-Session-Id": session,
            "Content-Type": "application/json",
            "Accept": "application/json, text/event-stream",
        }
        message = json.dumps({"jsonrpc": "2.0", "id": "outside", "method": "ping"})
        answer = gateway.request("/mcp", identity, message, headers)
        return answer.status, answer.error

    async def talk():
        responses = []
        async with connect(gateway, gateway.issue("alice"), revision, responses):
            session = responses[0].headers["Mcp-Session-Id"]
            assert ping(gateway.issue("bob"), session) == (404, "session_unknown")
            assert ping(gateway.issue("alice"), session) == (200, None)
        # The client's DELETE reached the origin, whose own 404 this is.
        assert ping(gateway.issue("alice"), session) == (404, None)

    asyncio.run(talk())


@pytest.mark.parametrize("revision", [SESSIONS[-1]])
def test_a_redirect_of_the_origin_leads_back_to_the_gateway(gateway):
    answer = gateway.request("/mcp/", gateway.issue("alice"))
    assert (answer.status, answer.headers["Location"]) == (307, f"{gateway.url}/mcp")


@pytest.mark.parametrize("revision", [*SESSIONS, STATELESS])
def test_the_demo_origin(serve, revision):
    gateway = serve("--demo")

    async def talk():
        async with connect(gateway, gateway.issue("alice"), revision) as client:
            assert client.protocol_version == revision
            assert "alice" in await text_of(client.call_tool("whoami"))

    asyncio.run(talk())
