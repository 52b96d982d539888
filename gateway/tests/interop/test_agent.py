"""`drawbridge enroll` and `drawbridge renew`."""

import json
import shutil
import ssl
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from agent_kit import SHORT_GRACE, SHORT_LIFE, await_renewal, enroll, identity_in, mint
from harness import BINARY, free_port, run, wait_for

FILES = ["agent.crt", "agent.key", "ca.crt", "meta.json"]


@pytest.fixture
def gateway(serve, echo):
    return serve("--origin", echo)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "identity"


def names(directory):
    return sorted(path.name for path in directory.iterdir())


def seen_as(gateway, directory):
    answer = gateway.request("/", identity_in(directory))
    assert answer.status == 200, answer.body
    return json.loads(answer.body)["headers"]["drawbridge-agent"]


def renew(directory, *flags, check=True):
    done = run(BINARY, "renew", "--identity", directory, "--json", *flags, check=check)
    return json.loads(done.stdout)


def ask_for_approval(spawn, gateway, out, *flags):
    place = (gateway.url, "--ca", gateway.ca, "--out", out)
    process = spawn(BINARY, "enroll", *place, "--approval", *flags)
    return process, *process.expect(r"id: +(\S+)\s+key SHA-256: (\w{64})").groups()


@pytest.mark.parametrize("key_type", ["ed25519", "p256", "ml-dsa-65"])
def test_a_token_enrolls_and_the_identity_renews(gateway, out, key_type):
    token = mint(gateway, "--scope", "read")
    done = enroll(gateway, out, "--token", token, "--name", "bot", "--key-type", key_type)
    first = json.loads(done.stdout)
    assert (first["agent"], first["scopes"]) == ("bot", ["read"])
    assert (out / "agent.key").stat().st_mode & 0o777 == 0o600

    second, third = renew(out), renew(out, "--keep-key")
    assert first["key_sha256"] != second["key_sha256"] == third["key_sha256"]
    assert gateway.json("show", third["serial"])["state"] == "active"
    assert gateway.json("show", first["serial"])["state"] == "superseded"
    assert names(out) == FILES


def test_a_token_can_stay_off_the_command_line(gateway, spawn, out, tmp_path):
    token = mint(gateway)
    (tmp_path / "token").write_text(f"{token}\r\n", encoding="utf-16")
    enroll(gateway, out, "--token-file", tmp_path / "token")
    place = (gateway.url, "--ca", gateway.ca, "--out", tmp_path / "other")
    assert spawn(BINARY, "enroll", *place, env={"DRAWBRIDGE_TOKEN": token}).wait() == 0
    assert seen_as(gateway, out) != seen_as(gateway, tmp_path / "other")


def test_a_refusal_gives_the_cause_and_leaves_no_key(gateway, out):
    wrong = mint(gateway)[:-8] + "0" * 8
    done = enroll(gateway, out, "--token", wrong, check=False)
    assert done.returncode == 1
    assert json.loads(done.stdout)["error"]["code"] == "invalid_enrollment_token"
    assert wrong not in done.stdout + done.stderr
    assert names(out) == []
    assert enroll(gateway, out, check=False).returncode == 2


def test_a_gateway_of_another_ca_is_not_given_the_token(gateway, serve, echo, out):
    place = (gateway.url, "--ca", serve("--origin", echo).ca, "--out", out)
    done = run(BINARY, "enroll", *place, "--token", mint(gateway), check=False)
    assert done.returncode == 1
    assert "not from the CA" in done.stderr


def test_an_identity_is_replaced_only_by_force(gateway, out):
    token = mint(gateway)
    enroll(gateway, out, "--token", token, "--name", "old")
    assert "already exists" in enroll(gateway, out, "--token", token, check=False).stderr
    assert enroll(gateway, out, "--token", "wrong", "--force", check=False).returncode == 1
    assert seen_as(gateway, out) == "old"
    enroll(gateway, out, "--token", token, "--name", "new", "--force")
    assert seen_as(gateway, out) == "new"


def test_an_enrollment_whose_reply_was_lost_is_finished_later(gateway, out, tmp_path):
    statuses = []

    class LosesReplies(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"])).decode()
            headers = {"Content-Type": "application/json"}
            statuses.append(gateway.request(self.path, None, body, headers).status)

    pem = tmp_path / "relay.pem"
    subject = ("-subj", "/CN=relay", "-addext", "subjectAltName=IP:127.0.0.1")
    leaf = ("-addext", "basicConstraints=CA:FALSE", "-keyout", pem, "-out", pem)
    run("openssl", "req", "-x509", "-newkey", "ed25519", "-nodes", *subject, *leaf)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(pem)
    token = mint(gateway, "--max-agents", 1)
    with HTTPServer(("127.0.0.1", 0), LosesReplies) as relay:
        relay.socket = context.wrap_socket(relay.socket, server_side=True)
        threading.Thread(target=relay.serve_forever, args=(0.02,), daemon=True).start()
        place = (f"https://127.0.0.1:{relay.server_port}", "--ca", pem, "--out", out)
        assert run(BINARY, "enroll", *place, "--token", token, check=False).returncode == 1
        relay.shutdown()
    assert statuses == [200, 200, 200]

    enroll(gateway, out, "--token", token)
    assert seen_as(gateway, out).startswith("agent-")
    assert names(out) == FILES


def test_approval_survives_a_crash(gateway, spawn, out):
    first, number, fingerprint = ask_for_approval(spawn, gateway, out)
    first.child.kill()
    second, *shown = ask_for_approval(spawn, gateway, out)
    [pending] = gateway.json("enrollments", "list")
    assert [pending["id"], pending["key_sha256"]] == shown == [number, fingerprint]

    gateway.cli("enrollments", "approve", number, "--agent", "approved")
    assert second.wait() == 0
    assert seen_as(gateway, out) == "approved"
    assert names(out) == sorted([*FILES, "dpop.key"])


def test_a_rejection_gives_its_reason(gateway, spawn, out):
    process, number, _ = ask_for_approval(spawn, gateway, out, "--reason", "to test")
    gateway.cli("enrollments", "reject", number, "--reason", "not today")
    assert process.wait() == 1
    assert "enrollment_rejected: not today" in process.output()
    assert names(out) == []


def test_connect_proves_the_pinned_dpop_key(serve, echo, spawn, out):
    gateway = serve("--origin", echo, config='[approval]\ndpop = "required"\n')
    process, number, _ = ask_for_approval(spawn, gateway, out, "--key-type", "p256")
    gateway.cli("enrollments", "approve", number, "--agent", "bound")
    assert process.wait() == 0
    renew(out)
    assert gateway.request("/", identity_in(out)).status == 401

    proxy = spawn(BINARY, "connect", gateway.url, "--identity", out, "--listen", "127.0.0.1:0")
    url = proxy.expect(r"Listening on (\S+)")[1]
    assert run("curl", "-sf", f"{url}a?b=c", f"{url}a?b=c").stdout.count('"bound"') == 2


@pytest.mark.parametrize("flags", [(), ("--keep-key",)])
def test_a_renewal_whose_reply_was_lost_is_fetched_again(gateway, tmp_path, flags):
    directory = gateway.issue("alice").directory
    # Stops where a crash would: the key is made, and nothing has come back.
    nowhere = f"https://127.0.0.1:{free_port()}"
    failure = renew(directory, "--url", nowhere, *flags, check=False)
    assert failure["error"]["code"] == "gateway_unreachable"
    lost = renew(shutil.copytree(directory, tmp_path / "copy"), *flags)

    assert renew(directory) == lost
    assert seen_as(gateway, directory) == "alice"
    assert names(directory) == FILES


def test_daemons_share_a_directory_and_end_on_revocation(serve, echo, spawn):
    gateway = serve("--origin", echo, config=SHORT_GRACE)
    agent = gateway.issue("alice", "--ttl", SHORT_LIFE)
    daemons = [spawn(BINARY, "renew", "--identity", agent.directory, "--daemon") for _ in range(3)]
    for _ in range(3):
        await_renewal(agent.directory)
    assert all(daemon.child.poll() is None for daemon in daemons)
    assert not any("failed" in daemon.output() for daemon in daemons)

    gateway.cli("revoke", agent.serial)
    for daemon in daemons:
        assert daemon.wait() == 1
        assert "certificate_revoked" in daemon.output()


def test_the_daemon_waits_out_a_suspension(gateway, spawn):
    agent = gateway.issue("alice", "--ttl", "10s")
    gateway.cli("suspend", agent.serial)
    daemon = spawn(BINARY, "renew", "--identity", agent.directory, "--daemon")
    daemon.expect("certificate_suspended")
    gateway.cli("resume", agent.serial)
    daemon.expect("Renewed alice")
    daemon.child.terminate()
    assert daemon.wait() == 0


def test_an_expired_identity_is_told_to_enroll_again(gateway):
    agent = gateway.issue("alice", "--ttl", "1s")
    wait_for(lambda: gateway.json("show", agent.serial)["state"] == "expired", "expiry")
    error = renew(agent.directory, check=False)["error"]
    assert error["code"] == "certificate_expired"
    assert "enroll again" in error["message"]
