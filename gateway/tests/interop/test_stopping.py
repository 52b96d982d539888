"""Revoking an agent stops its tool on the official servers, and nobody else's."""

import json
import re

import pytest

from harness import NODE_BIN, wait_for

SSE = "2024-11-05"
# The tools take a step every 50 ms, so this is 500 ms by the server's own clock.
STEPS_ALLOWED = 10
RULES = 'tool = [{ name = "count" }]'


def steps(server, agent):
    return len(re.findall(f"^{agent} counts", server.output(), re.MULTILINE))


@pytest.mark.parametrize(
    ("sdk", "revision", "rules", "command", "hangs_up"),
    [
        ("python", SSE, "", "revoke", False),
        ("python", "2025-03-26", RULES, "revoke", False),
        ("python", "2025-06-18", "", "suspend", True),
        ("python", "2025-11-25", "", "revoke", True),
        ("python", "2026-07-28", "", "revoke", False),
        ("typescript", SSE, RULES, "revoke", False),
        ("typescript", "2025-03-26", "", "revoke", True),
        ("typescript", "2025-06-18", RULES, "suspend", False),
        ("typescript", "2025-11-25", "", "revoke", False),
    ],
)
def test_a_long_tool_stops(serve, node, python_origin, sdk, revision, rules, command, hangs_up):
    if sdk == "python":
        url, server = python_origin("sse" if revision == SSE else "http")
    else:
        server = node("typescript_server.mjs")
        url = server.expect(r"running on (\S+) ")[1]
    path = "/sse" if revision == SSE else "/mcp"
    gateway = serve(config=f'[[route]]\npath = "/app{path}"\norigin = "{url}{path}"\n{rules}')
    agents = {name: gateway.issue(name) for name in ["runaway", "other"]}
    target = f"{gateway.url}/app{path}"
    clients = [
        node("typescript_client.mjs", 2, revision, target, agent.directory, "count", "{}")
        for agent in agents.values()
    ]
    wait_for(lambda: all(steps(server, name) >= 3 for name in agents), "both tools run")
    if hangs_up:
        clients[0].child.kill()
        left_at = steps(server, "runaway")
        wait_for(lambda: steps(server, "runaway") > left_at + 3, "the tool outlives its client")

    answer = gateway.json(command, agents["runaway"].serial)
    before = {name: steps(server, name) for name in agents}
    wait_for(lambda: steps(server, "other") > before["other"] + 2 * STEPS_ALLOWED, "it goes on")
    assert steps(server, "runaway") - before["runaway"] <= STEPS_ALLOWED
    if command == "revoke" and revision.startswith("2025"):
        assert answer["stopped"] == {"calls": 1, "sessions": 1, "unconfirmed": 0}


def test_a_task_of_the_reference_server_is_cancelled(serve, spawn):
    server = spawn(NODE_BIN / "mcp-server-everything", "streamableHttp", env={"PORT": "all.sock"})
    server.expect("on port all.sock")
    gateway = serve("--origin", "unix:all.sock")
    agent = gateway.issue("alice")
    headers = {"Content-Type": "application/json", "Accept": "application/json, text/event-stream"}

    def ask(method, params, **more):
        message = {"jsonrpc": "2.0", "method": method, "params": params, **more}
        answer = gateway.request("/mcp", agent, json.dumps(message), headers)
        headers.setdefault("Mcp-Session-Id", answer.headers["Mcp-Session-Id"])
        return [json.loads(line) for line in re.findall("data: ({.*)", answer.body)]

    client = {"name": "interop", "version": "1"}
    ask(
        "initialize",
        {"protocolVersion": "2025-11-25", "capabilities": {}, "clientInfo": client},
        id=1,
    )
    ask("notifications/initialized", {})
    call = {"name": "simulate-research-query", "arguments": {"topic": "moats"}, "task": {}}
    task = ask("tools/call", call, id=2)[-1]["result"]["task"]["taskId"]
    gateway.cli("suspend", agent.serial)
    # A revocation waits until all that is due has been sent.
    gateway.cli("revoke", gateway.issue("bystander").serial)
    gateway.cli("resume", agent.serial)

    def outcome():
        status = ask("tasks/get", {"taskId": task}, id=3)[-1]["result"]["status"]
        return status != "working" and status

    assert wait_for(outcome, "the task ends") == "cancelled"


def test_the_demo_says_that_its_tool_has_stopped(serve, node):
    gateway = serve("--demo")
    agent = gateway.issue("runaway")
    words = (2, "2025-11-25", f"{gateway.url}/mcp", agent.directory, "count", "{}")
    node("typescript_client.mjs", *words).expect('"progress":1')
    gateway.cli("revoke", agent.serial)
    gateway.process.expect("stopped counting for runaway")
