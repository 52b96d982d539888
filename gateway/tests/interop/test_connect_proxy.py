"""`drawbridge connect --listen`."""

import asyncio
import http.client
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx2
import pytest
from mcp import Client, MCPError
from mcp.client.sse import sse_client

from agent_kit import SHORT_GRACE, SHORT_LIFE, start_origin
from harness import BINARY, PATIENCE, run, wait_for


@pytest.fixture
def listen(spawn):
    def start(url, agent):
        process = spawn(BINARY, "connect", url, "--identity", agent.directory, "--listen", "0")
        return process.expect(r"Listening on (\S+)")[1], process

    return start


@pytest.fixture
def web():
    with httpx2.Client(trust_env=False, timeout=PATIENCE) as client:
        yield client


def test_requests_pass_with_the_agent_s_identity(serve, echo, listen, web):
    gateway = serve("--origin", echo)
    url, _ = listen(f"{gateway.url}/mcp", gateway.issue("alice"))
    base = url.removesuffix("/mcp")
    for body in ["small", "x" * 1_000_000]:
        seen = web.post(f"{base}/a?b=c", content=body, headers={"Origin": base}).json()
        assert (seen["path"], seen["body"]) == ("/a?b=c", body)
        assert seen["headers"]["drawbridge-agent"] == "alice"
    assert web.get(base).json()["path"] == "/mcp"


def test_web_pages_and_minting_endpoints_are_refused(serve, echo, listen, web):
    gateway = serve("--origin", echo)
    url, _ = listen(gateway.url, gateway.issue("alice"))
    for path, headers, code in [
        ("", {"Host": "rebound.example"}, "host_denied"),
        ("", {"Host": "localhost.example"}, "host_denied"),
        ("", {"Origin": "https://page.example"}, "origin_denied"),
        ("", {"Origin": "http://127.0.0.1:1"}, "origin_denied"),
        ("", {"Origin": "null"}, "origin_denied"),
        ("", {"Sec-Fetch-Site": "cross-site"}, "origin_denied"),
        ("v1/registry/agents/alice/rotate-cert", {}, "path_denied"),
    ]:
        answer = web.post(url + path, headers=headers)
        assert (answer.status_code, answer.headers["Drawbridge-Error"]) == (403, code)


def test_it_listens_on_loopback_only(tmp_path):
    words = ("connect", "https://localhost", "--identity", tmp_path, "--listen", "0.0.0.0:0")
    done = run(BINARY, *words, check=False)
    assert done.returncode == 2
    assert "loopback" in done.stderr


def test_an_upload_is_streamed(serve, listen):
    arrived = threading.Event()

    class Origin(BaseHTTPRequestHandler):
        def do_POST(self):
            assert self.rfile.read(5) == b"first"
            arrived.set()
            self.rfile.read(int(self.headers["Content-Length"]) - 5)
            self.send_response(204)
            self.end_headers()

    def upload():
        yield b"first" + b"x" * 500_000
        assert arrived.wait(PATIENCE)
        yield b"last"

    with ThreadingHTTPServer(("127.0.0.1", 0), Origin) as origin:
        threading.Thread(target=origin.serve_forever, args=(0.02,), daemon=True).start()
        gateway = serve("--origin", f"http://127.0.0.1:{origin.server_port}")
        url, _ = listen(gateway.url, gateway.issue("alice"))
        connection = http.client.HTTPConnection(url.split("/")[2], timeout=PATIENCE)
        connection.request("POST", "/", upload(), {"Content-Length": "500009"})
        assert connection.getresponse().status == 204
        connection.close()
        origin.shutdown()


def test_a_subscription_and_calls_outlast_certificates(serve, spawn, listen):
    gateway = serve("--origin", start_origin(spawn, "http")[0], config=SHORT_GRACE)
    url, _ = listen(f"{gateway.url}/mcp", gateway.issue("alice", "--ttl", SHORT_LIFE))

    async def talk():
        serials = set()
        async with Client(url) as client, client.listen(tools_list_changed=True) as changes:
            while len(serials) < 4:
                result = await client.call_tool("headers")
                serials.add(result.structured_content["drawbridge-serial"])
            await client.call_tool("announce")
            await anext(aiter(changes))

    asyncio.run(asyncio.wait_for(talk(), PATIENCE))


def test_a_get_stream_outlasts_its_certificate(serve, spawn, listen, web):
    gateway = serve("--origin", start_origin(spawn, "http")[0], config=SHORT_GRACE)
    agent = gateway.issue("alice", "--ttl", SHORT_LIFE)
    url, _ = listen(f"{gateway.url}/mcp", agent)

    def post(**message):
        return web.post(url, json={"jsonrpc": "2.0", **message}).raise_for_status()

    web.headers["Accept"] = "application/json, text/event-stream"
    client = {"name": "test", "version": "1"}
    offer = {"protocolVersion": "2025-11-25", "capabilities": {}, "clientInfo": client}
    opened = post(id=1, method="initialize", params=offer)
    web.headers["Mcp-Session-Id"] = opened.headers["Mcp-Session-Id"]
    post(method="notifications/initialized")
    with web.stream("GET", url) as stream:
        wait_for(lambda: gateway.json("show", agent.serial)["state"] == "expired", "its end")
        done = threading.Event()

        def announce():
            while not done.wait(0.1):
                post(id=2, method="tools/call", params={"name": "announce"})

        announcer = threading.Thread(target=announce)
        announcer.start()
        try:
            data = next(line for line in stream.iter_lines() if line.startswith("data:"))
        finally:
            done.set()
            announcer.join()
    assert json.loads(data[5:])["method"] == "notifications/tools/list_changed"


def test_the_legacy_transport_passes(serve, spawn, listen):
    gateway = serve("--origin", start_origin(spawn, "sse")[0])
    url, _ = listen(f"{gateway.url}/sse", gateway.issue("alice"))

    async def talk():
        async with Client(sse_client(url), mode="legacy") as client:
            return (await client.call_tool("echo", {"text": "hello"})).content[0].text

    assert asyncio.run(asyncio.wait_for(talk(), PATIENCE)) == "hello"


def test_revocation_is_named_in_the_call_that_it_cuts_and_the_next(serve, spawn, listen):
    gateway = serve("--origin", start_origin(spawn, "http")[0])
    agent = gateway.issue("alice")
    url, process = listen(f"{gateway.url}/mcp", agent)

    async def revoke(*_):
        gateway.cli("revoke", agent.serial)

    async def talk():
        async with Client(url) as client:
            for _ in range(2):
                with pytest.raises(MCPError, match="has been revoked"):
                    await client.call_tool("hold", progress_callback=revoke)

    asyncio.run(asyncio.wait_for(talk(), PATIENCE))
    process.expect("certificate_revoked")
