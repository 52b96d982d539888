"""`connect` and `renew` with the servers, networks and directories that agents really meet."""

import json
import select
import shutil
import socket
import socketserver
import threading
import time

import pytest

from agent_kit import SESSIONS, STATELESS, Stdio, enroll, identity_in, start_origin
from harness import BINARY, NODE_BIN, free_port, run, wait_for
from outside_ca import SERVER


@pytest.fixture
def connect(tmp_path):
    def connect(url, directory, *flags, revision=SESSIONS):
        home = tmp_path / f"home-{time.monotonic_ns()}"
        client = Stdio(home, revision, url, "--identity", directory, *flags)
        client.initialize()
        return client

    return connect


def test_a_server_that_answers_400_to_a_lost_session_gets_a_new_one(
    serve, spawn, connect, tmp_path
):
    def start():
        (tmp_path / "everything.sock").unlink(missing_ok=True)
        program, env = NODE_BIN / "mcp-server-everything", {"PORT": "everything.sock"}
        server = spawn(program, "streamableHttp", env=env)
        server.expect("on port everything.sock")
        return server

    server, gateway = start(), serve("--origin", "unix:everything.sock")
    with connect(f"{gateway.url}/mcp", gateway.issue("alice").directory) as client:
        assert client.call("echo", message="before") == "Echo: before"
        server.stop()
        start()
        assert client.call("echo", message="after") == "Echo: after"


def test_a_400_that_is_about_the_call_repeats_nothing(serve, spawn, connect):
    url, origin = start_origin(spawn, "fussy")
    gateway = serve("--origin", url)
    with connect(f"{gateway.url}/mcp", gateway.issue("alice").directory) as client:
        session = json.loads(client.call("headers"))["mcp-session-id"]
        assert "error" in client.answer(client.begin("tools/call", name="fails-late"))
        assert json.loads(client.call("headers"))["mcp-session-id"] == session
        assert origin.output().count("it ran") == 1


@pytest.mark.parametrize("revision", [SESSIONS, STATELESS])
def test_a_redirect_is_followed_only_within_the_gateway(serve, spawn, connect, revision):
    url, origin = start_origin(spawn, "mounted")
    gateway = serve("--origin", url)
    directory = gateway.issue("alice").directory
    with connect(f"{gateway.url}/mcp", directory, revision=revision) as client:
        assert json.loads(client.call("headers"))["accept-encoding"] == "identity"
        assert client.finish() == 0
    assert '"POST /mcp HTTP/1.1" 307' in origin.output()
    if revision == SESSIONS:
        origin.expect(r'"DELETE /mcp/ HTTP/1.1" 200')
    for path, target in [
        ("away", "https://localhost:1/mcp"),
        ("minting", "/v1/enrollment-tokens"),
        ("loop", "/loop"),
    ]:
        with connect(f"{gateway.url}/{path}", directory, revision=revision) as client:
            message = client.answer(client.begin("tools/list"))["error"]["message"]
            assert f"redirects to {target};" in message


@pytest.mark.parametrize("transport", ["http", "json"])
def test_the_size_of_a_message_has_a_flag(serve, spawn, connect, transport):
    gateway = serve("--origin", start_origin(spawn, transport)[0])
    place = (f"{gateway.url}/mcp", gateway.issue("alice").directory)
    with connect(*place, "--max-message", "1MiB") as client:
        call = client.begin("tools/call", name="large", arguments={"size": 2 << 20})
        assert "--max-message" in client.answer(call)["error"]["message"]
        assert client.call("echo", text="next") == "next"
    with connect(*place) as client:
        call = client.begin("tools/call", name="large", arguments={"size": 40_000_000})
        assert client.finish() == 0
        assert len(client.text(call)) == 40_000_000


def test_a_resumable_call_outlasts_a_restart_of_the_gateway(serve, spawn, connect):
    url, origin = start_origin(spawn, "resumable")
    config = 'limits.drain_timeout = "100ms"'
    gateway = serve("--origin", url, config=config, port=free_port())
    with connect(f"{gateway.url}/mcp", gateway.issue("alice").directory) as client:
        held = client.hold()
        gateway.process.stop()
        time.sleep(5)
        assert not client.answers(held)
        serve("--origin", url, port=gateway.port, data_dir=gateway.data_dir)
        client.call("release")
        assert client.text(held) == "released"
        assert origin.output().count("hold began") == 1


def test_a_stream_is_not_resumed_sooner_than_its_retry(serve, spawn, connect):
    gateway = serve("--origin", start_origin(spawn, "patient")[0])
    with connect(f"{gateway.url}/mcp", gateway.issue("alice").directory) as client:
        client.call("release")
        began = time.monotonic()
        assert client.call("test_reconnection") == "resumed"
        assert time.monotonic() - began >= 2


@pytest.mark.parametrize("has_meta", [False, True])
def test_a_directory_that_cert_manager_keeps(serve, spawn, connect, outside_ca, tmp_path, has_meta):
    server = outside_ca.issue("server", extensions=SERVER)
    own = ("--tls-cert", server.certificate, "--tls-key", server.key)
    origin = start_origin(spawn, "http")[0]
    gateway = serve("--origin", origin, "--client-ca", outside_ca.certificate, *own)
    mount, names = tmp_path / "mount", ["tls.crt", "tls.key", "ca.crt"]

    def publish(name):
        """As the kubelet does it: the files are links into a directory that is swapped."""
        issued, version = outside_ca.issue(name), mount / f"..{name}"
        version.mkdir(parents=True)
        sources = [issued.certificate, issued.key, outside_ca.certificate]
        for source, file in zip(sources, names, strict=True):
            shutil.copy(source, version / file)
        (mount / "..next").symlink_to(version.name)
        (mount / "..next").rename(mount / "..data")

    publish("first")
    for file in names:
        (mount / file).symlink_to(f"..data/{file}")
    if has_meta:
        meta = {"agent": "first", "scopes": [], "gateway_url": gateway.url}
        (mount / "meta.json").write_text(json.dumps(meta))
    before = set(mount.iterdir())
    with connect(f"{gateway.url}/mcp", mount, revision=STATELESS) as client:
        assert json.loads(client.call("headers"))["drawbridge-agent"] == "first"
        publish("second")
        assert json.loads(client.call("headers"))["drawbridge-agent"] == "second"
        assert "renewal" not in client.err.read_text()
    renewed = run(BINARY, "renew", "--identity", mount, "--url", gateway.url, check=False)
    assert "not_renewable" in renewed.stderr
    assert set(mount.iterdir()) - before == {mount / "..second"}


@pytest.mark.parametrize("flags", [(), ("--json",)])
def test_all_that_token_mint_prints_is_a_token_file(serve, tmp_path, flags):
    gateway, file = serve("--demo"), tmp_path / "token"
    printed = gateway.cli("token", "mint", "--label", "l", "--sponsor", "ops", *flags).stdout
    for number, encoding in enumerate(["utf-8", "utf-16"]):
        file.write_text(printed, encoding=encoding, newline="\r\n")
        enroll(gateway, tmp_path / f"agent-{number}", "--token-file", file)
        assert gateway.request("/mcp", identity_in(tmp_path / f"agent-{number}")).error is None


class Tunnel(socketserver.StreamRequestHandler):
    """Leads every CONNECT to one port of this machine, or refuses if it has none."""

    def handle(self):
        head = b"".join(iter(self.rfile.readline, b"\r\n")).decode()
        self.server.heads.append(head)
        if not self.server.port:
            self.wfile.write(b"HTTP/1.1 403 Forbidden\r\n\r\n")
            return
        with socket.create_connection(("127.0.0.1", self.server.port)) as far:
            self.wfile.write(b"HTTP/1.1 200 Connection established\r\n\r\n")
            other = {far: self.connection, self.connection: far}
            while data := (ready := select.select(other, [], [])[0][0]).recv(65536):
                other[ready].sendall(data)


@pytest.fixture
def proxy():
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Tunnel) as server:
        server.daemon_threads, server.heads, server.port = True, [], None
        server.address = f"127.0.0.1:{server.server_address[1]}"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


def test_agent_commands_take_the_proxy_that_curl_takes(serve, spawn, proxy):
    gateway = serve("--demo")
    identity, proxy.port = gateway.issue("alice").directory, gateway.port
    # Nothing listens there, so the proxy is the only way.
    hidden = f"localhost:{free_port()}"

    def succeeds(*command, env):
        return spawn(*command, env=env).wait() == 0

    def renew(host, **env):
        return spawn(BINARY, "renew", "--identity", identity, "--url", f"https://{host}", env=env)

    curl = ("curl", "-sf", "--cacert", gateway.ca, f"https://{hidden}/")
    doctor = (BINARY, "doctor", f"https://{hidden}", "--identity", identity)
    through = {"HTTPS_PROXY": f"http://{proxy.address}"}
    for env, expected in [
        (through, True),
        ({"https_proxy": proxy.address, "HTTPS_PROXY": hidden}, True),
        ({"ALL_PROXY": f"http://{proxy.address}/"}, True),
        (through | {"NO_PROXY": "example.com,host"}, True),
        (through | {"no_proxy": "example.com, .localhost"}, False),
        (through | {"NO_PROXY": "*"}, False),
        ({"HTTP_PROXY": proxy.address}, False),
    ]:
        ours = [renew(hidden, **env).wait() == 0, succeeds(*doctor, env=env)]
        assert [succeeds(*curl, env=env), *ours] == [expected] * 3, env

    with_login = f"http://kim:p%40ss@{proxy.address}"
    assert renew(hidden, HTTPS_PROXY=with_login).wait() == 0
    assert f"CONNECT {hidden} " in proxy.heads[-1]
    assert "Basic a2ltOnBAc3M=" in proxy.heads[-1]

    # A proxy that refuses, is down, or leads somewhere else does not stop a direct connection.
    for proxy.port, address in [
        (None, with_login),
        (None, hidden),
        (serve("--demo").port, with_login),
    ]:
        assert renew(f"localhost:{gateway.port}", HTTPS_PROXY=address).wait() == 0
    proxy.port = None
    refused = renew(hidden, HTTPS_PROXY=with_login)
    assert refused.wait() == 1
    assert f"the proxy {proxy.address} failed: it answered 403" in refused.output()
    assert "p%40ss" not in refused.output()


def test_the_gateway_s_own_fetches_take_the_proxy(serve, spawn, proxy, echo, tmp_path):
    receiver = serve("--origin", echo, "--public", "/")
    proxy.port = receiver.port
    (tmp_path / "secret").write_text("whsec_" + "A" * 32)
    hook = f'url = "https://localhost:{free_port()}/hook", secret_file = "secret"'
    (tmp_path / "sender.toml").write_text(f'webhook = [{{ {hook}, ca = "{receiver.ca}" }}]')
    place = ("--listen", "127.0.0.1:0", "--data-dir", "sender", "--config", "sender.toml")
    env = {"HTTPS_PROXY": proxy.address}
    spawn(BINARY, "serve", "--demo", *place, env=env).expect("sample identity")
    run(BINARY, "revoke", "--all", "--data-dir", tmp_path / "sender")
    wait_for(lambda: '"/hook"' in (receiver.data_dir / "access.log").read_text(), "a webhook")
