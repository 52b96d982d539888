"""Four kinds of server behind one gateway, with one short file and no glue."""

import asyncio
import json
import sys

import httpx2

from harness import HERE, NODE_BIN
from stdio_kit import SESSIONS, STATELESS, official, text_of

CONFIG = """
[[route]]
path = "/everything/mcp"
origin = "{everything}/mcp"

[[route]]
path = "/math/mcp"
origin = "{math}/mcp"

[[route]]
path = "/files/mcp"
command = ["mcp-server-filesystem", "share"]
writable = ["share"]

[[route]]
path = "/paid/mcp"
origin = "{paid}/mcp"
origin_headers = {{ Authorization = {{ file = "paid.key" }} }}
"""
KEY = "sk-only-the-gateway-has-this"
# Left to itself, server-everything listens on every interface, and does not say on which port.
ON_LOOPBACK = """data:text/javascript,import { Server } from "node:net";
const { listen } = Server.prototype;
Server.prototype.listen = function () {
  const announce = () => console.log(`running on http://127.0.0.1:${this.address().port} `);
  return listen.call(this, 0, "127.0.0.1", announce);
};"""


def test_the_official_clients_use_all_four(serve, spawn, node, tmp_path):
    fastmcp = (sys.executable, HERE / "fastmcp_server.py")
    servers = {
        "everything": spawn(
            NODE_BIN / "node",
            "--import",
            ON_LOOPBACK,
            NODE_BIN / "mcp-server-everything",
            "streamableHttp",
        ),
        "math": spawn(*fastmcp),
        "paid": spawn(*fastmcp, KEY),
    }
    urls = {name: server.expect(r"running on (http://\S+) ")[1] for name, server in servers.items()}
    assert httpx2.post(f"{urls['paid']}/mcp", trust_env=False).status_code == 401
    (tmp_path / "share").mkdir()
    (tmp_path / "paid.key").write_text(f"Bearer {KEY}\n")
    gateway = serve(config=CONFIG.format(**urls))
    agent = gateway.issue("alice")
    note = tmp_path / "share/note.txt"
    calls = [
        ("/everything/mcp", "echo", {"message": "Zoë"}, "Echo: Zoë"),
        ("/math/mcp", "add", {"a": 2, "b": 3}, "5"),
        ("/files/mcp", "write_file", {"path": str(note), "content": "Zoë"}, "Successfully wrote"),
        ("/paid/mcp", "add", {"a": 4, "b": 3}, "7"),
    ]

    async def call(revision, path, tool, arguments):
        async with official(gateway, agent, revision, path) as client:
            assert tool in [listed.name for listed in (await client.list_tools()).tools]
            return await text_of(client, tool, **arguments)

    for path, tool, arguments, expected in calls:
        # Over HTTP, server-everything knows only sessions.
        for revision in [SESSIONS] if "everything" in path else [SESSIONS, STATELESS]:
            assert expected in asyncio.run(call(revision, path, tool, arguments))
        words = (2, SESSIONS, gateway.url + path, agent.directory, tool, json.dumps(arguments))
        typescript = node("typescript_client.mjs", *words)
        assert typescript.wait() == 0
        assert f'"text":"{expected}' in typescript.output()

    assert note.read_text() == "Zoë"
    logs = gateway.process.output() + (gateway.data_dir / "access.log").read_text()
    assert KEY not in logs + gateway.cli("status", "--json").stdout
