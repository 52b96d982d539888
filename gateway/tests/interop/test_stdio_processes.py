"""Whose a stdio server is, what it starts with, and when it ends."""

import json
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from agent_kit import enroll, identity_in, mint
from harness import BINARY, Gateway, run, wait_for
from stdio_kit import SESSIONS, STATELESS, Raw, is_running, messages, plain_server, route

each_revision = pytest.mark.parametrize("revision", [SESSIONS, STATELESS])
# A child, and an orphan in a session of its own. Neither heeds SIGTERM or the end of its input.
FAMILY = """
stubborn = "trap '' TERM; exec sleep 600"
child = subprocess.Popen(["sh", "-c", stubborn], stdin=subprocess.DEVNULL)
detached = f"setsid sh -c \\"{stubborn}\\" >/dev/null 2>&1 & echo $!"
orphan = int(subprocess.check_output(["sh", "-c", detached]))
result = [os.getpid(), child.pid, orphan, os.getppid()]
"""


def family(client):
    pids = client.run(FAMILY)
    assert all(map(is_running, pids))
    return pids


def await_end(*pids):
    wait_for(lambda: not any(map(is_running, pids)), "the processes to end")


def health(gateway):
    (server,) = gateway.json("status")["origins"]
    return server


@each_revision
@pytest.mark.parametrize("command", ["revoke", "suspend"])
def test_taking_access_away_kills_the_agent_s_processes_first(serve, revision, command):
    gateway = serve(config=route())
    alice, bob = (Raw(gateway, gateway.issue(name), revision).begun() for name in ("alice", "bob"))
    pids, spared = family(alice), bob.pid()
    assert spared not in pids
    gateway.cli(command, alice.identity.serial)
    assert not any(map(is_running, pids))
    assert bob.pid() == spared


def test_revoking_reaches_a_server_that_is_still_starting(serve):
    gateway = serve(config=route(["sh", "-c", "echo pid $$ >&2; exec sleep 600"]))
    client = Raw(gateway, gateway.issue("alice"))
    with ThreadPoolExecutor() as pool:
        pool.submit(client.begin)
        pid = int(gateway.process.expect(r"alice: pid (\d+)")[1])
        gateway.cli("revoke", "--agent", "alice")
        assert not is_running(pid)


@each_revision
def test_a_process_outlives_a_renewal_but_not_an_expiry(serve, revision):
    gateway = serve(config='[renewal]\ngrace = "1s"\n' + route())
    client = Raw(gateway, gateway.issue("alice"), revision).begun()
    pid, first = client.pid(), client.identity.serial
    meta = client.identity.directory / "meta.json"
    meta.write_text(json.dumps(json.loads(meta.read_text()) | {"gateway_url": gateway.url}))
    run(BINARY, "renew", "--identity", client.identity.directory)
    wait_for(lambda: gateway.json("show", first)["state"] == "expired", "the grace to end")
    assert client.pid() == pid
    gateway.cli("revoke", "--agent", "alice")
    assert not is_running(pid)

    await_end(Raw(gateway, gateway.issue("brief", "--ttl", "4s"), revision).begun().pid())


@pytest.mark.parametrize("confine", ["true", "false"])
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_nothing_outlives_the_gateway(serve, number, confine):
    gateway = serve(config=route(more=f"confine = {confine}"))
    pids = family(Raw(gateway, gateway.issue("alice")).begun())
    gateway.process.child.send_signal(number)
    gateway.process.wait()
    if number == signal.SIGTERM:
        assert not any(map(is_running, pids))
    await_end(*pids)


def test_a_killed_supervisor_takes_its_server_along(serve):
    gateway = serve(config=route())
    client = Raw(gateway, gateway.issue("alice")).begun()
    code = "result = [os.getpid(), subprocess.Popen(['sleep', '600']).pid, os.getppid()]"
    *pids, supervisor = client.run(code)
    os.kill(supervisor, signal.SIGKILL)
    await_end(*pids)


def test_a_session_is_its_agent_s_and_ends_with_delete(serve):
    gateway = serve(config=route())
    agent = gateway.issue("alice")
    client, second = Raw(gateway, agent).begun(), Raw(gateway, agent).begun()
    pids = family(client)
    assert second.pid() not in pids

    thief = Raw(gateway, gateway.issue("bob"))
    thief.headers = client.headers
    assert (thief.try_to_run().status, thief.end()) == (404, 404)
    assert client.end() == 200
    assert client.try_to_run().error == "session_unknown"
    await_end(*pids)
    assert health(gateway)["last_error"] is None


def test_a_session_is_unknown_to_another_process_of_the_gateway(serve):
    gateway = serve(config=route())
    client = Raw(gateway, gateway.issue("alice")).begun()
    gateway.process.stop()
    client.gateway = serve(config=route(), data_dir=gateway.data_dir)
    assert client.try_to_run().status == 404


def test_the_environment_is_clean_and_secrets_stay_out_of_the_log(serve, tmp_path, monkeypatch):
    monkeypatch.setenv("OF_THE_GATEWAY", "from-a-variable")
    (tmp_path / "api.key").write_bytes("\ufefffrom-a-file\r\n".encode("utf-16-le"))
    env = 'env = { LEVEL = "warn", KEY = { file = "api.key" }, OTHER = { env = "OF_THE_GATEWAY" } }'
    gateway = serve(config=route(more=env))
    agent = gateway.issue("alice", "--scope", "a", "--scope", "b")
    client = Raw(gateway, agent).begun()
    found = client.run("result = dict(os.environ)")
    home = found.pop("HOME")
    assert found.pop("PATH").endswith(os.environ["PATH"])
    assert found == {
        "LANG": "C.UTF-8",
        "TMPDIR": f"{home}/tmp",
        "LEVEL": "warn",
        "KEY": "from-a-file",
        "OTHER": "from-a-variable",
        "DRAWBRIDGE_AGENT": "alice",
        "DRAWBRIDGE_SPONSOR": "ops@example.com",
        "DRAWBRIDGE_SERIAL": agent.serial,
        "DRAWBRIDGE_SCOPES": "a b",
    }
    assert Raw(gateway, agent).begun().run("result = os.environ['HOME']") == home

    noise = (
        "print(os.environ['KEY'], os.environ['OTHER'], '\\x1b[2J', 'x' * 200_000, file=sys.stderr)"
    )
    client.run(f"{noise}\nfor n in range(20_000): print('line', n, file=sys.stderr)")
    gateway.process.expect("left out")
    log = gateway.process.output()
    assert "server /mcp of alice: [secret] [secret]" in log
    assert "from-a-" not in log + gateway.cli("status").stdout
    assert "\x1b" not in log
    assert len(log) < 40_000


@each_revision
def test_no_process_goes_on_with_a_scope_that_was_taken_away(serve, revision):
    gateway = serve(config=route())
    agent = gateway.issue("alice", "--scope", "a", "--scope", "b")
    client = Raw(gateway, agent, revision).begun()
    gateway.cli("set-scopes", agent.serial, "--scope", "a")
    if revision == SESSIONS:
        assert client.try_to_run().status == 404
        client = Raw(gateway, agent).begun()
    assert client.run("result = os.environ['DRAWBRIDGE_SCOPES']") == "a"


def test_at_a_limit_an_idle_process_gives_way_and_a_busy_one_does_not(serve):
    gateway = serve(config="[stdio]\nprocesses = 2\nprocesses_per_agent = 1\n" + route())
    alice, bob, carol = map(gateway.issue, ["alice", "bob", "carol"])
    first = Raw(gateway, alice).begun()
    pid = first.pid()
    busy = [Raw(gateway, alice).begun(), Raw(gateway, bob).begun()]
    assert first.try_to_run().status == 404
    await_end(pid)

    with ThreadPoolExecutor() as pool:
        for client in busy:
            pool.submit(client.try_to_run, "print('busy', file=sys.stderr); time.sleep(600)")
        gateway.process.expect("(?s)busy.*busy")
        refusals = [Raw(gateway, agent).begin() for agent in (alice, carol)]
        gateway.cli("revoke", "--all")
    assert [refusal.status for refusal in refusals] == [429, 503]
    assert "stdio.processes_per_agent" in refusals[0].body
    assert "stdio.processes " in refusals[1].body


def test_an_idle_process_ends_and_a_working_one_does_not(serve):
    gateway = serve(config='[stdio]\nidle_timeout = "1s"\n' + route())
    client = Raw(gateway, gateway.issue("alice"), STATELESS)
    pid = client.run("time.sleep(2); result = os.getpid()")
    await_end(pid)
    assert client.pid() != pid


def test_a_reload_ends_only_the_processes_whose_start_it_changes(serve, tmp_path):
    gateway = serve(config=route())
    agent = gateway.issue("alice")

    def reload(config):
        (tmp_path / "drawbridge-0.toml").write_text(config)
        return gateway.cli("reload", check=False).returncode

    client = Raw(gateway, agent).begun()
    pid = client.pid()
    assert reload(route(more='[[route.tool]]\nname = "run"') + route(path="/second")) == 0
    assert reload(route(more='env = { A = "1" }') + route(more="confine = 3", path="/bad")) == 1
    assert client.pid() == pid

    # The last makes a secret of a file that the running process can read.
    (tmp_path / "new.key").write_text("secret")
    secret = route(more='env = { B = { file = "new.key" } }', path="/second")
    for config in [route(more='env = { A = "1" }'), route(more='env = { A = "1" }') + secret]:
        assert reload(config) == 0
        assert client.try_to_run().status == 404
        await_end(pid)
        client = Raw(gateway, agent).begun()
        pid = client.pid()


@each_revision
@pytest.mark.parametrize(
    ("command", "told", "logged"),
    [
        (
            ["no-such-server"],
            "no-such-server, or a program that it needs, was not found",
            "No such file",
        ),
        (["/dev/null"], "/dev/null could not be run", "Permission denied"),
        (["sh", "-c", "echo no database >&2; exit 3"], "exited with status 3", "no database"),
        (["sh", "-c", "echo Welcome!; exec sleep 600"], "other than JSON", "Welcome!"),
        (["sh", "-c", "exec cat /dev/zero"], "longer than stdio.message_size", "message_size"),
        (["sleep", "600"], "no answer within 2s", "start_timeout"),
    ],
)
def test_a_server_that_cannot_start_says_why(serve, revision, command, told, logged):
    timeout = "2s" if "start_timeout" in logged else "1m"
    gateway = serve(
        config=f'[stdio]\nstart_timeout = "{timeout}"\nmessage_size = "1MiB"\n' + route(command)
    )
    answer = Raw(gateway, gateway.issue("alice"), revision).begin()
    assert (answer.status, answer.error) == (502, "origin_unreachable")
    assert told in answer.body
    assert "no database" not in answer.body
    assert health(gateway)["health"] == "failing"
    assert logged in health(gateway)["last_error"]


def test_crashes_fail_open_calls_and_are_backed_off_for_that_agent_alone(serve):
    gateway = serve(config=route())
    agent = gateway.issue("alice")
    client = Raw(gateway, agent).begun()
    note = "say(method='notifications/message', params={'level': 'info', 'data': 1})"
    _, failure = messages(client.try_to_run(f"{note}; os._exit(7)"))
    assert "exited with status 7" in failure["error"]["message"]
    assert client.try_to_run().status == 404

    def refusal():
        client = Raw(gateway, agent)
        if (answer := client.begin()).status != 200:
            return answer
        assert "may have acted" in client.try_to_run("os._exit(7)").body
        return None

    refused = wait_for(refusal, "a refusal to start")
    assert "keeps failing" in refused.body
    assert int(refused.headers["Retry-After"]) >= 1
    Raw(gateway, gateway.issue("bob")).begun()
    assert health(gateway)["health"] == "up"
    wait_for(lambda: Raw(gateway, agent).begin().status == 200, "another start")


def test_serve_takes_a_command(spawn, tmp_path):
    serve = (BINARY, "serve", "--listen", "127.0.0.1:0")
    (tmp_path / "share").mkdir()
    flags = ("--env", "API_KEY", "--writable", "share")
    process = spawn(*serve, *flags, "--", *plain_server(), env={"API_KEY": "text"})
    gateway = Gateway(process, tmp_path / ".drawbridge")
    call = process.expect(r"(?s)Call your server[^\n]*\n(.*?)\n\n")[1]
    assert '"name": "plain"' in run("sh", "-c", call).stdout
    client = Raw(gateway, gateway.issue("alice")).begun()
    assert client.run("open('share/new', 'w'); result = os.environ['API_KEY']") == "text"
    assert client.run("result = os.getcwd()") == str(tmp_path)
    assert client.run("open('.drawbridge-sample/agent.key')") in (
        "PermissionError",
        "FileNotFoundError",
    )

    for words, message in [("no-such-server", "was not found"), ("sleep 1", "no shell is used")]:
        refused = run(*serve, "--data-dir", tmp_path / "other", "--", words, check=False)
        assert (refused.returncode, message in refused.stderr) == (1, True), refused.stderr


def test_a_new_rule_cancels_the_running_call_and_spares_the_process(serve, tmp_path):
    gateway = serve(config=route(more='[[route.tool]]\nname = "*"'))
    client = Raw(gateway, gateway.issue("alice")).begun()
    code = """
print("waiting", file=sys.stderr)
while not (told := [it for it in received if it["method"] == "notifications/cancelled"]):
    time.sleep(0.01)
print("own id:", told[0]["params"]["requestId"] == request["id"], file=sys.stderr)
"""
    client.ids = iter(["of the client", 2])
    with ThreadPoolExecutor() as pool:
        pool.submit(client.try_to_run, code)
        gateway.process.expect("waiting")
        (tmp_path / "drawbridge-0.toml").write_text(route(more='[[route.tool]]\nname = "other"'))
        gateway.cli("reload")
    gateway.process.expect("own id: True")
    assert client.send("tools/list").status == 200


def test_quota_is_spent_only_once_the_server_runs(serve, tmp_path):
    once_there = ["sh", "-c", 'test -e installed && exec "$@"', "sh", *plain_server()]
    gateway = serve(config=route(once_there, '[[route.tool]]\nname = "run"\nspends = true'))
    enroll(gateway, tmp_path / "agent", "--name", "bot", "--token", mint(gateway, "--max-uses", 1))
    client = Raw(gateway, identity_in(tmp_path / "agent"), STATELESS)
    assert client.try_to_run().error == "origin_unreachable"
    (tmp_path / "installed").touch()
    answer = wait_for(lambda: (it := client.try_to_run()).status != 502 and it, "a start")
    assert answer.status == 200
    assert client.try_to_run().error == "enrollment_token_exhausted"


def test_doctor_counts_the_tools_and_tells_a_server_that_cannot_start(serve, tmp_path):
    gateway = serve(config=route() + route(["false"], path="/broken"))
    enroll(gateway, tmp_path / "agent", "--name", "bot", "--token", mint(gateway))

    def doctor(path):
        options = "--identity", tmp_path / "agent", "--server", "--json"
        return run(BINARY, "doctor", gateway.url + path, *options, check=False)

    assert json.loads(doctor("/mcp").stdout)["server"]["tools"] == 2
    broken = doctor("/broken")
    assert broken.returncode == 1
    assert "the stdio server is not running" in broken.stdout
