"""Routes with a `command`, and clients for them: a raw one, and the official Python one."""

import contextlib
import itertools
import json
import sys
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

import httpx2
from mcp import Client
from mcp.client.streamable_http import streamable_http_client

from harness import HERE, NODE_BIN, PATIENCE, Answer, Gateway, Identity

SESSIONS, STATELESS = "2025-11-25", "2026-07-28"
HEADERS = {"Content-Type": "application/json", "Accept": "application/json, text/event-stream"}
EVERYTHING = [NODE_BIN / "mcp-server-everything", "stdio"]


def plain_server(unknown_methods: str = "refuse") -> list[object]:
    return [sys.executable, "-IS", HERE / "stdio_plain_server.py", unknown_methods]


def route(command: list[object] | None = None, more: str = "", path: str = "/mcp") -> str:
    words = json.dumps([str(word) for word in command or plain_server()])
    return f'[[route]]\npath = "{path}"\ncommand = {words}\n{more}\n'


def messages(answer: Answer) -> list[Any]:
    if answer.headers.get_content_type() != "text/event-stream":
        return [json.loads(answer.body)]
    return [json.loads(line[5:]) for line in answer.body.split("\n") if line.startswith("data:")]


def is_running(pid: int) -> bool:
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


class Raw:
    """A client that shows the HTTP of each request. Each takes a new connection."""

    def __init__(
        self, gateway: Gateway, identity: Identity, revision: str = SESSIONS, path: str = "/mcp"
    ) -> None:
        self.gateway, self.identity, self.revision, self.path = gateway, identity, revision, path
        self.headers = HEADERS | {"MCP-Protocol-Version": revision}
        self.ids = itertools.count(1)

    def post(self, body: str) -> Answer:
        return self.gateway.request(self.path, self.identity, body, self.headers)

    def send(self, method: str, **params: Any) -> Answer:
        if self.revision == STATELESS:
            params["_meta"] = params.get("_meta", {}) | {
                "io.modelcontextprotocol/protocolVersion": STATELESS,
                "io.modelcontextprotocol/clientCapabilities": {},
            }
        message = {"jsonrpc": "2.0", "id": next(self.ids), "method": method, "params": params}
        return self.post(json.dumps(message))

    def begin(self) -> Answer:
        if self.revision == STATELESS:
            return self.send("server/discover")
        info = {"name": "raw", "version": "1"}
        answer = self.send(
            "initialize", protocolVersion=self.revision, capabilities={}, clientInfo=info
        )
        if session := answer.headers["Mcp-Session-Id"]:
            self.headers["Mcp-Session-Id"] = session
            self.post('{"jsonrpc":"2.0","method":"notifications/initialized"}')
        return answer

    def begun(self) -> "Raw":
        answer = self.begin()
        assert answer.status == 200, answer.body
        return self

    def end(self) -> int:
        with httpx2.Client(verify=self.gateway.tls(self.identity), trust_env=False) as client:
            return client.delete(self.gateway.url + self.path, headers=self.headers).status_code

    def try_to_run(self, code: str = "", **params: Any) -> Answer:
        return self.send("tools/call", name="run", arguments={"code": code}, **params)

    def run(self, code: str) -> Any:
        """Has the plain server run Python. Returns its `result`, or the name of its exception."""
        answer = self.try_to_run(code)
        assert answer.status == 200, answer.body
        return json.loads(messages(answer)[-1]["result"]["content"][0]["text"])

    def pid(self) -> int:
        return int(self.run("result = os.getpid()"))


@contextlib.asynccontextmanager
async def official(
    gateway: Gateway, identity: Identity, revision: str, path: str = "/mcp", **options: Any
) -> AsyncIterator[Client]:
    async with httpx2.AsyncClient(
        verify=gateway.tls(identity), timeout=PATIENCE, trust_env=False
    ) as http:
        transport = streamable_http_client(gateway.url + path, http_client=http)
        async with Client(
            transport, mode="auto" if revision == STATELESS else "legacy", **options
        ) as client:
            assert client.protocol_version == revision
            yield client


async def text_of(client: Client, tool: str, **arguments: object) -> str:
    result = await client.call_tool(tool, arguments)
    assert not result.is_error, result
    return "\n".join(part.text for part in result.content if part.type == "text")
