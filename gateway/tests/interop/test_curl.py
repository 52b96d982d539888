"""curl, and the commands that `serve` prints for a new user."""

import json
import re

import pytest

from harness import run


def printed_commands(gateway):
    """Each indented block of the welcome text, exactly as a user would paste it."""
    gateway.process.expect(r" revoke \w+ --data-dir .*\n")
    return re.findall(r"(?:^  .*\n)+", gateway.process.output(), re.MULTILINE)


def shell(command):
    return run("sh", "-c", command, cwd="/").stdout


def curl(gateway, identity, *flags, check=True):
    credentials = ("--cert", identity.certificate, "--key", identity.key) if identity else ()
    return run("curl", "-sS", "--cacert", gateway.ca, *credentials, *flags, check=check)


@pytest.mark.parametrize("directory", ["data", "Zoë's $data dir"])
def test_the_commands_that_the_demo_prints(serve, spawn, tmp_path, directory):
    gateway = serve("--demo", data_dir=tmp_path / directory)
    landing, call, stream, revoke = printed_commands(gateway)
    assert "Drawbridge" in shell(landing)
    assert "sample-agent" in shell(call)

    watcher = spawn("sh", "-c", f"exec {stream}")
    watcher.expect("notifications/progress")
    assert "sample-agent" in shell(revoke)
    assert watcher.wait() != 0
    assert '"result"' not in watcher.output()
    assert json.loads(shell(call))["error"]["data"]["code"] == "certificate_revoked"
    assert "Drawbridge" in shell(landing)


@pytest.mark.parametrize("path", ["", "/mcp"])
def test_the_commands_printed_for_an_origin(serve, python_origin, path):
    origin, _ = python_origin("http")
    call, revoke = printed_commands(serve("--origin", origin + path))
    assert '"serverInfo"' in shell(call)
    shell(revoke)
    assert "certificate_revoked" in shell(call)


@pytest.mark.parametrize("tls", ["1.2", "1.3"])
@pytest.mark.parametrize("http", ["1.1", "2"])
@pytest.mark.parametrize("key_type", ["ed25519", "p256"])
def test_the_origin_learns_who_called(serve, echo, tls, http, key_type):
    gateway = serve("--origin", echo)
    agent = gateway.issue("alice", "--key-type", key_type, "--scope", "read", "--scope", "write")
    versions = (f"--tlsv{tls}", "--tls-max", tls, f"--http{http}", "-w", "\n%{http_version}")
    forged = ("-H", "Drawbridge-Agent: root", "-H", "Drawbridge_Sponsor: root")
    done = curl(gateway, agent, *versions, *forged, "-d", "hello", f"{gateway.url}/a?b=c")

    body, spoken = done.stdout.rsplit("\n", 1)
    seen = json.loads(body)
    assert (spoken, seen["path"], seen["body"]) == (http, "/a?b=c", "hello")
    assert {name: value for name, value in seen["headers"].items() if "drawbridge" in name} == {
        "drawbridge-agent": "alice",
        "drawbridge-sponsor": "ops@example.com",
        "drawbridge-serial": agent.serial,
        "drawbridge-scopes": "read write",
    }


@pytest.mark.parametrize("http", ["1.1", "2"])
def test_a_refused_upload_still_gets_its_answer(serve, echo, tmp_path, http):
    gateway = serve("--origin", echo)
    agent = gateway.issue("alice")
    gateway.cli("revoke", agent.serial)
    (tmp_path / "upload").write_bytes(b"x" * 2_000_000)
    upload = (f"--http{http}", "--data-binary", f"@{tmp_path}/upload", gateway.url)
    assert "certificate_revoked" in curl(gateway, agent, *upload).stdout
    assert "certificate_required" in curl(gateway, None, *upload).stdout


def test_the_admin_socket_speaks_plain_http(serve, echo):
    gateway = serve("--origin", echo)
    agent = gateway.issue("alice")
    socket = ("--fail", "--unix-socket", gateway.data_dir / "admin.sock")
    request = json.dumps({"select": {"serials": {"serials": [agent.serial]}}})
    curl(gateway, None, *socket, "--json", request, "http://localhost/v1/revoke")
    assert gateway.request("/", agent).error == "certificate_revoked"
    metrics = curl(gateway, None, *socket, "http://localhost/metrics").stdout
    assert 'drawbridge_credentials{state="revoked"} 1' in metrics
