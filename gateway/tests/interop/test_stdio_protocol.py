"""Clients of both eras use stdio servers of both eras."""

import asyncio
import json
import sys
from concurrent.futures import ThreadPoolExecutor

import mcp_types as types
import pytest

from harness import HERE, PATIENCE, wait_for
from stdio_kit import (
    EVERYTHING,
    SESSIONS,
    STATELESS,
    Raw,
    messages,
    official,
    plain_server,
    route,
    text_of,
)

SDK_SERVER = [sys.executable, HERE / "stdio_sdk_server.py"]
# The SDK has no switch for this, so the shell refuses the first request, which is `initialize`.
REFUSAL = '{"jsonrpc":"2.0","id":1,"error":{"code":-32601,"message":"Method not found"}}'
STATELESS_ONLY = ["sh", "-c", f"read -r _; echo '{REFUSAL}'; exec \"$@\"", "sh", *SDK_SERVER]
each_revision = pytest.mark.parametrize("revision", [SESSIONS, STATELESS])


async def elicit(context, params):
    return types.ElicitResult(action="accept", content={"name": "Zoë"})


async def sample(context, params):
    content = types.TextContent(text="sampled")
    return types.CreateMessageResult(role="assistant", content=content, model="test")


async def roots(context):
    return types.ListRootsResult(roots=[types.Root(uri="file:///project")])


CALLBACKS = {"elicitation_callback": elicit, "sampling_callback": sample}


@each_revision
def test_the_reference_server_asks_and_reports(serve, revision):
    gateway = serve(config=route(EVERYTHING))

    async def talk():
        agent = gateway.issue("alice")
        async with official(
            gateway, agent, revision, list_roots_callback=roots, **CALLBACKS
        ) as client:
            assert client.server_info.name == "mcp-servers/everything"
            assert (
                await text_of(client, "echo", message="Zoë\n" * 50_000)
                == "Echo: " + "Zoë\n" * 50_000
            )
            assert "sampled" in await text_of(client, "trigger-sampling-request", prompt="Hi")
            assert "Zoë" in await text_of(client, "trigger-elicitation-request")
            assert "file:///project" in await text_of(client, "get-roots-list")
            resource = (await client.list_resources()).resources[0]
            assert (await client.read_resource(resource.uri)).contents[0].text
            assert (await client.get_prompt("simple-prompt")).messages

            steps = []

            async def note(step, *_):
                steps.append(step)

            arguments = {"duration": 0.3, "steps": 3}
            await client.call_tool(
                "trigger-long-running-operation", arguments, progress_callback=note
            )
            assert steps[:2] == [1, 2]

    asyncio.run(talk())


@pytest.mark.parametrize(
    ("revision", "command", "spoken"),
    [
        (SESSIONS, SDK_SERVER, SESSIONS),
        (STATELESS, SDK_SERVER, STATELESS),
        (SESSIONS, STATELESS_ONLY, STATELESS),
    ],
    ids=["sessions", "stateless", "translated"],
)
def test_the_python_server_reports_asks_and_is_cancelled(serve, revision, command, spoken):
    gateway = serve(config=route(command))

    async def talk():
        async with official(gateway, gateway.issue("alice"), revision, **CALLBACKS) as client:
            assert await text_of(client, "revision") == spoken
            if spoken == STATELESS:
                assert await text_of(client, "interview") == "Zoë: sampled"
            steps = asyncio.Queue()
            call = client.call_tool("count", progress_callback=lambda step, *_: steps.put(step))
            counting = asyncio.create_task(call)
            assert [await asyncio.wait_for(steps.get(), PATIENCE) for _ in range(2)] == [1, 2]
            counting.cancel()
            await asyncio.to_thread(gateway.process.expect, "count was cancelled")
            assert await text_of(client, "revision") == spoken

    asyncio.run(talk())


@pytest.mark.filterwarnings("ignore:.*resources/subscribe")
def test_a_session_hears_of_changes_from_a_stateless_server(serve):
    gateway = serve(config=route(STATELESS_ONLY))
    heard = set()

    async def hear(message):
        heard.add(message.method)

    async def talk():
        async with official(
            gateway, gateway.issue("alice"), SESSIONS, message_handler=hear
        ) as client:
            await client.subscribe_resource("note://one")
            while not heard >= {
                "notifications/tools/list_changed",
                "notifications/resources/updated",
            }:
                await client.call_tool("announce")
                await asyncio.sleep(0.05)

    asyncio.run(asyncio.wait_for(talk(), PATIENCE))


@pytest.mark.parametrize(
    ("command", "uri", "tool"),
    [
        (EVERYTHING, "demo://resource/dynamic/text/1", "toggle-subscriber-updates"),
        (SDK_SERVER, "note://one", "announce"),
    ],
    ids=["translated", "stateless"],
)
def test_a_subscription_hears_of_changes(serve, command, uri, tool):
    gateway = serve(config=route(command))

    async def talk():
        async with (
            official(gateway, gateway.issue("alice"), STATELESS) as client,
            client.listen(resource_subscriptions=[uri]) as subscription,
        ):
            await client.call_tool(tool)
            assert (await anext(aiter(subscription))).uri == uri

    asyncio.run(asyncio.wait_for(talk(), PATIENCE))


@pytest.mark.parametrize(
    ("generation", "revision"), [(1, SESSIONS), (2, "2025-03-26"), (2, STATELESS)]
)
def test_the_typescript_client(serve, node, generation, revision):
    gateway = serve(config=route(EVERYTHING))
    call = ("trigger-long-running-operation", '{"duration": 1.5, "steps": 3}')
    agent = gateway.issue("alice").directory
    client = node("typescript_client.mjs", generation, revision, f"{gateway.url}/mcp", agent, *call)
    assert client.wait() == 0
    for expected in [f'"revision":"{revision}"', '"progress":2', "operation completed"]:
        assert expected in client.output()


@pytest.mark.parametrize("unknown_methods", ["refuse", "ignore", "exit"])
def test_an_older_server_is_recognised_whatever_it_makes_of_the_probe(serve, unknown_methods):
    gateway = serve(config=route(plain_server(unknown_methods)))
    client = Raw(gateway, gateway.issue("alice"), STATELESS).begun()
    listed = messages(client.send("tools/list"))[0]["result"]
    assert (listed["resultType"], listed["cacheScope"], listed["ttlMs"]) == (
        "complete",
        "private",
        0,
    )
    # The era is remembered, so the next process is not probed.
    other = Raw(gateway, gateway.issue("bob"), STATELESS)
    assert other.run("result = received[0]['method']") == "initialize"


def test_a_slow_start_is_not_taken_for_an_older_server(serve):
    once = 'mkdir "$HOME/started" 2>/dev/null && sleep 3.5; exec "$@"'
    gateway = serve(config=route(["sh", "-c", once, "sh", *SDK_SERVER]))
    answer = Raw(gateway, gateway.issue("alice"), STATELESS).send("tools/call", name="revision")
    assert messages(answer)[-1]["result"]["content"][0]["text"] == STATELESS


def test_clients_that_share_a_process_can_use_the_same_ids(serve):
    gateway = serve(config=route())
    agent = gateway.issue("alice")
    code = """
while sum(message["method"] == "tools/call" for message in received) < 4: time.sleep(0.01)
token = request["params"]["_meta"]["progressToken"]
say(method="notifications/progress", params={"progressToken": token, "progress": NUMBER})
result = [NUMBER, os.getpid()]
"""

    def call(number):
        client = Raw(gateway, agent, STATELESS)
        return messages(
            client.try_to_run(code.replace("NUMBER", str(number)), _meta={"progressToken": "t"})
        )

    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(call, range(4)))
    results = [json.loads(reply["result"]["content"][0]["text"]) for _, reply in answers]
    assert results == [[number, results[0][1]] for number in range(4)]
    for number, (progress, reply) in enumerate(answers):
        assert (progress["params"], reply["id"]) == ({"progressToken": "t", "progress": number}, 1)


def test_a_parked_call_is_taken_up_only_by_its_own_retry(serve):
    gateway = serve(config=route())
    client = Raw(gateway, gateway.issue("alice"), STATELESS)
    code = """
say(id="q", method="roots/list")
while not (result := [it for it in received if it.get("id") == "q"]): time.sleep(0.01)
"""
    asked = messages(client.try_to_run(code))[-1]["result"]
    ((key, question),) = asked["inputRequests"].items()
    assert question == {"method": "roots/list"}
    retry = {"requestState": asked["requestState"], "inputResponses": {key: {"roots": []}}}
    stranger = Raw(gateway, gateway.issue("bob"), STATELESS)
    for wrong in [client.send("tools/call", name="other", **retry), stranger.try_to_run(**retry)]:
        assert messages(wrong)[0]["error"]["code"] == -32602
    text = messages(client.try_to_run(**retry))[-1]["result"]["content"][0]["text"]
    assert json.loads(text) == [{"jsonrpc": "2.0", "id": "q", "result": {"roots": []}}]
    assert "error" in messages(client.try_to_run(**retry))[0]


def test_requests_that_are_not_the_transport_s(serve):
    gateway = serve(config=route())
    agent = gateway.issue("alice")
    assert gateway.request("/mcp", agent).status == 405
    assert "send initialize first" in Raw(gateway, agent).send("tools/list").body
    assert Raw(gateway, agent, STATELESS).send("no/such").status == 404

    client = Raw(gateway, agent, "2025-03-26").begun()
    for body in ["", "{", "[]", "{}", '{"id":1,"method":5}', '{"id":1,"method":"initialize"}']:
        assert client.post(body).status == 400, body
    batch = [{"jsonrpc": "2.0", "id": id, "method": "tools/list"} for id in ("a", 2**70)]
    replies = messages(client.post(json.dumps(batch, indent=1)))
    assert {reply["id"] for reply in replies} == {"a", 2**70}


@each_revision
def test_rules_filters_and_the_log_apply(serve, revision):
    rules = '[[route.tool]]\nname = "run"\n[[route.tool]]\nname = "other"\nscope = "more"\n'
    gateway = serve(config=route(more=rules))
    client = Raw(gateway, gateway.issue("alice"), revision).begun()
    tools = messages(client.send("tools/list"))[0]["result"]["tools"]
    assert [tool["name"] for tool in tools] == ["run"]
    assert client.send("tools/call", name="other").error == "scope_denied"
    # On its own line, the inner object would be a call that no rule has seen.
    hidden = '{"jsonrpc":"2.0","id":9,"method":"tools/call","params":{"name":"other"}}'
    client.post(f'{{"jsonrpc":"2.0","method":"notifications/x","params":\n{hidden}\n}}')
    assert client.run(
        "result = [it['params']['name'] for it in received if it['method'] == 'tools/call']"
    ) == ["run"]

    def logged():
        lines = (gateway.data_dir / "access.log").read_text().splitlines()
        return [line for line in lines if '"run"' in line]

    assert '"agent":"alice"' in wait_for(logged, "the call's log line")[0]
