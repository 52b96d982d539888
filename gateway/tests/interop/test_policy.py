"""Rules as the official Python client meets them, in every revision of MCP."""

import asyncio
import json

import httpx2
import pytest
from mcp import Client, MCPError
from mcp.client.streamable_http import streamable_http_client

from harness import BINARY, PATIENCE, run
from test_docs import blocks, run_examples
from test_python_sdk import SESSIONS, SSE, STATELESS, connect, each_revision, text_of

CONFIG = """
[[route]]
path = "/"
origin = "{origin}"
accept = ["bridge_cert", "agent_key"]
tool = [{{ name = "whoami", spends = true }}, {{ name = "lockstep", scope = "run" }}]
"""


@pytest.fixture
def gateway(serve, python_origin, revision, monkeypatch):
    if revision != STATELESS:
        monkeypatch.setattr("mcp.client.session.LATEST_HANDSHAKE_VERSION", revision)
    origin, _ = python_origin("sse" if revision == SSE else "http")
    return serve(config=CONFIG.format(origin=origin))


async def tools_of(client):
    return sorted(tool.name for tool in (await client.list_tools()).tools)


@each_revision
def test_a_list_shows_what_the_scopes_allow(gateway, revision):
    async def talk(agent):
        async with connect(gateway, agent, revision) as client:
            assert await text_of(client.call_tool("whoami")) == f"alice {revision}"
            return await tools_of(client)

    assert asyncio.run(talk(gateway.issue("alice"))) == ["whoami"]
    assert asyncio.run(talk(gateway.issue("alice", "--scope", "run"))) == ["lockstep", "whoami"]


# The client of 2024-11-05 does not read the body of the answer to a POST, so it shows no denial.
@pytest.mark.parametrize("revision", [*SESSIONS, STATELESS])
def test_a_denial_is_readable_and_the_session_goes_on(gateway, revision):
    agent = gateway.issue("alice")

    async def talk():
        async with connect(gateway, agent, revision) as client:
            with pytest.raises(MCPError, match=r"scope_denied: .*lockstep.* needs the scope run"):
                await client.call_tool("lockstep", {"steps": 0})
            with pytest.raises(MCPError, match="is not allowed on this route"):
                await client.call_tool("acknowledge")
            gateway.cli("set-scopes", agent.serial, "--scope", "run")
            assert await text_of(client.call_tool("lockstep", {"steps": 0})) == "done"

    asyncio.run(talk())


@pytest.mark.parametrize("revision", [STATELESS])
def test_an_agent_key_works_until_its_quota_is_used_up(gateway):
    minted = gateway.json("token", "mint", "--label", "x", "--sponsor", "ops", "--max-uses", 1)
    request = json.dumps({"enrollment_token": minted["token"], "agent_handle": "bot"})
    key = json.loads(gateway.request("/v1/enroll", body=request).body)["agent_key"]
    headers = {"Authorization": f"Bearer {key}"}
    options = {"headers": headers, "trust_env": False, "timeout": PATIENCE}

    async def talk():
        async with (
            httpx2.AsyncClient(verify=gateway.tls(), **options) as http,
            Client(streamable_http_client(f"{gateway.url}/mcp", http_client=http)) as client,
        ):
            assert (await text_of(client.call_tool("whoami"))).startswith("bot ")
            with pytest.raises(MCPError, match="quota of 1 is used up"):
                await client.call_tool("whoami")

    asyncio.run(talk())


def test_the_manual_on_policy(serve, tmp_path):
    [printed] = run_examples("policy", serve("--demo", data_dir=tmp_path / ".drawbridge"))
    assert "needs the scope mailbox:send" in printed
    for _, code in blocks("policy", "toml") + blocks("enrollment", "toml"):
        (tmp_path / "example.toml").write_text(code)
        run(BINARY, "check-config", tmp_path / "example.toml")
