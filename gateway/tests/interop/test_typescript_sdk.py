"""The official TypeScript client, through the gateway to the reference server."""

import json

import pytest

from harness import NODE_BIN

SSE = "2024-11-05"
LONG_TOOL = "trigger-long-running-operation"
each_client = pytest.mark.parametrize(
    ("generation", "revision"),
    [(2, SSE), (2, "2025-03-26"), (2, "2025-06-18"), (2, "2025-11-25"), (1, "2025-11-25")],
)


@pytest.fixture
def everything(spawn, revision):
    # Given a number, the server listens on every interface. Given a name, on a Unix socket.
    transport = "sse" if revision == SSE else "streamableHttp"
    server = spawn(NODE_BIN / "mcp-server-everything", transport, env={"PORT": "everything.sock"})
    server.expect("on port everything.sock")
    return "unix:everything.sock"


@pytest.fixture
def call(node, generation, revision):
    def start(gateway, identity, tool, **arguments):
        url = gateway.url + ("/sse" if revision == SSE else "/mcp")
        words = (generation, revision, url, identity.directory, tool, json.dumps(arguments))
        return node("typescript_client.mjs", *words)

    return start


def events(client, kind):
    lines = [json.loads(line) for line in client.output().splitlines() if line.startswith("{")]
    return [line[kind] for line in lines if kind in line]


@each_client
def test_a_call_and_its_large_answer(serve, everything, call, revision):
    gateway = serve("--origin", everything)
    message = "Zoë " * 8000
    client = call(gateway, gateway.issue("alice"), "echo", message=message)
    assert client.wait() == 0
    assert events(client, "revision") == [revision]
    assert events(client, "text") == [f"Echo: {message}"]


@each_client
def test_progress_streams_until_revocation(serve, everything, call):
    gateway = serve("--origin", everything)
    agent = gateway.issue("alice")
    client = call(gateway, agent, LONG_TOOL, duration=600, steps=6000)
    client.expect('"progress":3}')
    assert not events(client, "broken")
    assert gateway.json("revoke", agent.serial)["connections_closed"] >= 1
    client.expect('"broken"|"failed"')
    assert not events(client, "text")

    again = call(gateway, agent, "echo", message="hello")
    assert again.wait() == 1
    assert any(word in events(again, "failed")[0] for word in ["certificate_revoked", "403"])


@pytest.mark.parametrize(("generation", "revision"), [(2, "2025-11-25")])
def test_a_session_is_bound_to_its_agent_across_a_restart(serve, everything, call):
    gateway = serve("--origin", everything)
    alice, bob = gateway.issue("alice"), gateway.issue("bob")
    client = call(gateway, alice, LONG_TOOL, duration=600, steps=6000)
    client.expect('"progress"')
    client.stop()
    gateway.process.stop()

    gateway = serve("--origin", everything, data_dir=gateway.data_dir)
    headers = {
        "Mcp-Session-Id": events(client, "session")[0],
        "Content-Type": "application/json",
        "Accept": "application/json, text/event-stream",
    }
    ping = json.dumps({"jsonrpc": "2.0", "id": "outside", "method": "ping"})
    assert gateway.request("/mcp", bob, ping, headers).error == "session_unknown"
    assert '"result"' in gateway.request("/mcp", alice, ping, headers).body


# The reference server does not speak this revision yet, and the Python server does.
@pytest.mark.parametrize(("generation", "revision"), [(2, "2026-07-28")])
def test_the_stateless_revision(serve, python_origin, call, revision):
    url, origin = python_origin("http")
    gateway = serve("--origin", url)
    agent = gateway.issue("alice")
    client = call(gateway, agent, "whoami")
    assert client.wait() == 0
    assert events(client, "text") == [f"alice {revision}"]

    client = call(gateway, agent, "lockstep", steps=2)
    client.expect('"progress":1}')
    gateway.cli("revoke", agent.serial)
    client.expect('"broken"|"failed"')
    origin.expect("lockstep was cancelled")
