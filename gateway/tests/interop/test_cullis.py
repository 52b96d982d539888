"""The unmodified Cullis SDK, with an origin that keeps sessions and answers in SSE."""

import json
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from cullis_sdk import CullisClient

from agent_kit import SESSIONS, Stdio, identity_in
from harness import BINARY, PATIENCE, run

CONFIG = """
[approval]
mcp_route = "/mcp"
dpop = "{dpop}"

[[route]]
path = "/mcp"
origin = "{origin}"
tool = [{{ name = "whoami", scope = "read" }}, {{ name = "lockstep", scope = "run" }}]

[[route]]
path = "/v1/llm/chat"
origin = "{echo}"
"""


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "localhost")


@pytest.fixture
def origin(python_origin):
    return python_origin("http")


@pytest.fixture
def start(serve, origin, echo):
    def start(dpop="optional", **place):
        return serve(config=CONFIG.format(dpop=dpop, origin=origin[0], echo=echo), **place)

    return start


def enroll(gateway, directory, decision=("approve", "--agent", "trader", "--scope", "read")):
    return CullisClient.enroll_via_dashboard_approval(
        gateway.url,
        requester_name="Ada",
        requester_email="ada@example.com",
        save_to=directory,
        poll_interval_s=0.1,
        timeout_s=PATIENCE,
        ca_chain_path=gateway.ca,
        on_pending=lambda session, _: gateway.cli("enrollments", *decision, session),
    )


def whoami(client):
    return client.call_mcp_tool("whoami")["content"][0]["text"]


def refusal(call):
    with pytest.raises(httpx.HTTPStatusError) as raised:
        call()
    return raised.value.response.headers["Drawbridge-Error"]


@pytest.mark.parametrize("dpop", ["off", "optional", "required"])
def test_enrolling_calling_tools_and_chatting(start, origin, tmp_path, dpop):
    gateway = start(dpop)
    client = enroll(gateway, tmp_path / "identity")
    assert [tool["name"] for tool in client.list_mcp_tools()] == ["whoami"]
    assert whoami(client) == "trader 2025-11-25"
    assert refusal(lambda: client.call_mcp_tool("lockstep", {"steps": 1})) == "scope_denied"
    assert origin[1].output().count(" 202 ") == 1, "one session serves every call"

    seen = client.chat_completion(model="small", messages=[{"role": "user", "content": "hello"}])
    assert (seen["path"], seen["headers"]["drawbridge-agent"]) == ("/v1/llm/chat", "trader")
    assert json.loads(seen["body"])["model"] == "small"

    gateway.cli("revoke", "--agent", "trader")
    assert refusal(client.list_mcp_tools) == "certificate_revoked"


def test_calls_at_once_do_not_take_each_others_answers(start, tmp_path):
    client = enroll(start(), tmp_path / "identity")
    whoami(client)
    with ThreadPoolExecutor(8) as pool:
        submit = pool.submit
        calls = [(submit(whoami, client), submit(client.list_mcp_tools)) for _ in range(8)]
    for called, listed in calls:
        assert (called.result().split()[0], listed.result()[0]["name"]) == ("trader", "whoami")


def test_a_saved_identity_works_across_a_restart(start, tmp_path):
    gateway, saved = start(), tmp_path / "identity"
    enroll(gateway, saved)
    client = CullisClient.from_identity_dir(
        gateway.url,
        cert_path=saved / "agent.crt",
        key_path=saved / "agent.key",
        ca_chain_path=gateway.ca,
    )
    assert whoami(client).startswith("trader")
    gateway.process.stop()
    start(port=gateway.port, data_dir=gateway.data_dir)
    assert whoami(client).startswith("trader")


def test_our_commands_share_the_sdk_s_directory(start, tmp_path):
    gateway, saved = start("required"), tmp_path / "identity"
    enroll(gateway, saved)
    first, meta = identity_in(saved).serial, json.loads((saved / "meta.json").read_text())
    stranger = run(BINARY, "renew", "--identity", saved, "--url", start().url, check=False)
    assert "has not signed agent.crt" in stranger.stderr
    assert not (saved / "ca.crt").exists()

    run(BINARY, "renew", "--identity", saved)
    assert identity_in(saved).serial != first
    assert meta.items() <= json.loads((saved / "meta.json").read_text()).items()
    with Stdio(tmp_path / "home", SESSIONS, "--identity", saved, "mcp") as client:
        client.initialize()
        assert client.call("whoami").startswith("trader")
    files = {"cert_path": saved / "agent.crt", "key_path": saved / "agent.key"}
    again = CullisClient.from_identity_dir(gateway.url, **files, ca_chain_path=gateway.ca)
    assert whoami(again).startswith("trader")


def test_a_session_that_the_origin_has_ended_is_opened_again(start, origin, tmp_path):
    client = enroll(start(), tmp_path / "identity")
    whoami(client)
    session = origin[1].expect(r"session ID: (\w+)")[1]
    ended = httpx.delete(f"{origin[0]}/mcp", headers={"Mcp-Session-Id": session}, trust_env=False)
    assert ended.status_code == 200
    assert whoami(client).startswith("trader")


def test_a_rejection_raises_with_its_reason(start, tmp_path):
    with pytest.raises(PermissionError, match="not today"):
        enroll(start(), tmp_path / "identity", ("reject", "--reason", "not today"))
