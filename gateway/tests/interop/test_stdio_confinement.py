"""A stdio server does its work, and cannot become an operator."""

import asyncio
import json
import os
import shutil
import sys
import tempfile
import zipfile
from pathlib import Path

import pytest

from harness import BINARY, HERE, NODE_BIN, ROOT, TOOLS, Gateway, run
from stdio_kit import SESSIONS, Raw, official, route, text_of

REFUSED = ("PermissionError", "FileNotFoundError", "OSError")
# As a container or a service manager does, this runs a command under a filter of system calls.
FILTERED = """
import ctypes, os, sys
usual, listed, calls, *command = sys.argv[1:]
seccomp = ctypes.CDLL("libseccomp.so.2")
seccomp.seccomp_init.restype = ctypes.c_void_p
rules = ctypes.c_void_p(seccomp.seccomp_init(int(usual)))
for call in calls.split():
    number = seccomp.seccomp_syscall_resolve_name(call.encode())
    seccomp.seccomp_rule_add(rules, int(listed), number, 0)
assert seccomp.seccomp_load(rules) == 0
os.execv(command[0], command)
"""
ALLOW, DENY = 0x7FFF0000, 0x50001


def without(call):
    return (sys.executable, "-c", FILTERED, ALLOW, DENY, call)


def only(calls):
    return (sys.executable, "-c", FILTERED, DENY, ALLOW, " ".join(calls))


def start(spawn, directory, config, before=(), binary=BINARY):
    (directory / "drawbridge.toml").write_text(config)
    flags = ("--config", directory / "drawbridge.toml", "--data-dir", directory / "data")
    return Gateway(
        spawn(*before, binary, "serve", "--listen", "127.0.0.1:0", *flags), directory / "data"
    )


@pytest.mark.parametrize("system", ["usual", "no namespaces", "unconfined"])
def test_what_a_server_can_and_cannot_reach(spawn, tmp_path, system):
    for name in ("share", "keys"):
        (tmp_path / name).mkdir()
    for name in ("keys/api.key", "keys/plain.txt", "notes.txt"):
        (tmp_path / name).write_text("text")
    (tmp_path / "link.key").symlink_to("keys/api.key")
    (tmp_path / "keys/twin").hardlink_to(tmp_path / "keys/api.key")
    is_confined = system != "unconfined"
    own = 'writable = ["share"]' if is_confined else "confine = false"
    config = route(more=own) + route(more='env = { KEY = { file = "link.key" } }', path="/other")
    gateway = start(
        spawn, tmp_path, config, without("unshare") if system == "no namespaces" else ()
    )
    has_namespaces = is_confined and "no mount namespace" not in gateway.process.output()
    assert not (has_namespaces and system == "no namespaces")
    client, neighbour = (Raw(gateway, gateway.issue(name)).begun() for name in ("alice", "bob"))
    other_home = neighbour.run("result = os.environ['HOME']; open(result + '/own', 'w').close()")
    pid = gateway.process.child.pid

    for allowed in [
        "open('notes.txt').read(); open('keys/plain.txt').read(); os.listdir('.')",
        "open('share/a', 'w').close(); os.mkdir('share/d'); os.rename('share/a', 'share/d/a')",
        "open(os.environ['HOME'] + '/new', 'w').close(); import tempfile; tempfile.mkstemp()",
        "open('/dev/null', 'w').write('x'); open('/dev/stderr', 'w'); socket.socketpair()",
        f"socket.create_connection(('127.0.0.1', {gateway.port})).close()",
        "child = subprocess.Popen(['sleep', '9']); child.kill(); child.wait()",
    ]:
        assert client.run(allowed) is None, allowed

    # Each of these works without confinement, which shows that the attempt is a real one.
    attempts = [
        "open('data/ca/bridge-ca.key').read()",
        "open('data/store.redb', 'rb').read(1)",
        "open('drawbridge.toml').read()",
        "open('link.key').read()",
        "open('keys/twin').read()",
        "os.link('keys/api.key', 'share/stolen')",
        f"open('{other_home}/own').read()",
        f"open('/proc/{pid}/environ').read()",
        f"open('/proc/{pid}/root{tmp_path}/data/session.key', 'rb').read()",
        "socket.socket(socket.AF_UNIX).connect('data/admin.sock')",
        "socket.socketpair(type=socket.SOCK_DGRAM)",
        f"import resource; resource.prlimit({pid}, resource.RLIMIT_NOFILE)",
        "os.kill(os.getppid(), 0)",
        "open('notes.txt', 'a').write('more')",
        "os.truncate('notes.txt', 0)",
        "open('created', 'w')",
        "os.rename('keys/plain.txt', 'keys/moved.txt')",
    ]
    if os.geteuid() == 0 or is_confined:
        attempts.append(f"open('/proc/{pid}/mem', 'rb')")
    if has_namespaces or not is_confined:
        attempts += [
            "os.listdir('data')",
            "os.chmod('data/session.key', 0o600)",
            "os.utime('notes.txt')",
        ]
    for attempt in attempts:
        outcome = client.run(attempt)
        assert (outcome in REFUSED) if is_confined else (outcome is None), (attempt, outcome)

    if is_confined:
        assert "CapEff:\t0000000000000000" in client.run(
            "result = open('/proc/self/status').read()"
        )
        # Secrets are usually replaced like this.
        (tmp_path / "keys/staged").write_text("text")
        (tmp_path / "keys/staged").rename(tmp_path / "keys/api.key")
        assert client.run("open('keys/api.key')") in REFUSED


def test_without_landlock_the_gateway_names_the_way_out(spawn, tmp_path):
    (tmp_path / "drawbridge.toml").write_text(route())
    older_kernel = without("landlock_create_ruleset")
    for command in (["check-config"], ["serve", "--listen", "127.0.0.1:0"]):
        refused = run(
            *older_kernel,
            BINARY,
            *command,
            "--config",
            "drawbridge.toml",
            cwd=tmp_path,
            check=False,
        )
        assert refused.returncode == 1
        assert "Landlock" in refused.stderr
        assert "confine = false" in refused.stderr
    gateway = start(spawn, tmp_path, route(more="confine = false"), older_kernel)
    Raw(gateway, gateway.issue("alice")).begun()


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ('writable = ["."]', "which a server must not touch"),
        ('writable = ["data/ca"]', "which a server must not touch"),
        ('writable = ["shortcut"]', "which a server must not touch"),
        ('writable = ["share"]\nenv = { A = { file = "share/link.key" } }', "link.key"),
        ('writable = ["missing"]', "missing: No such file"),
        ('env = { A = { file = "missing.key" } }', "missing.key"),
        ('env = { "A=B" = "c" }', "no name for a variable"),
        ('origin = "http://127.0.0.1:1"', "either"),
        ('access = "public"', "agent"),
    ],
)
def test_a_route_that_would_be_unsafe_is_refused(tmp_path, more, message):
    for name in ("data/ca", "share"):
        (tmp_path / name).mkdir(parents=True)
    (tmp_path / "shortcut").symlink_to("data")
    (tmp_path / "api.key").write_text("text")
    (tmp_path / "share/link.key").symlink_to("../api.key")
    (tmp_path / "drawbridge.toml").write_text('data_dir = "data"\n' + route(more=more))
    refused = run(BINARY, "check-config", tmp_path / "drawbridge.toml", check=False)
    assert refused.returncode == 1
    assert message in refused.stderr


def wheel(directory):
    """The plain server, as a package that uvx can install with no network."""
    path = directory / "plain-1-py3-none-any.whl"
    with zipfile.ZipFile(path, "w") as archive:
        archive.write(HERE / "stdio_plain_server.py", "plain.py")
        for name, text in {
            "METADATA": "Metadata-Version: 2.1\nName: plain\nVersion: 1\n",
            "WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
            "entry_points.txt": "[console_scripts]\nplain = plain:main\n",
            "RECORD": "",
        }.items():
            archive.writestr(f"plain-1.dist-info/{name}", text)
    return path


def tarball(directory):
    """A package that npx has to install, and that then runs the filesystem server."""
    package = directory / "package"
    package.mkdir()
    (package / "package.json").write_text(
        json.dumps({"name": "files", "version": "1.0.0", "bin": "bin.mjs"})
    )
    server = (NODE_BIN / "mcp-server-filesystem").resolve()
    (package / "bin.mjs").write_text(f'#!/usr/bin/env node\nimport "{server}";\n')
    run("tar", "czf", "files.tgz", "package", cwd=directory)
    return directory / "files.tgz"


@pytest.mark.parametrize("before", [(), without("unshare")], ids=["usual", "no namespaces"])
def test_npx_and_uvx_install_and_run_a_server(spawn, tmp_path, before):
    share = tmp_path / "share"
    share.mkdir()
    npx = ["npx", "--yes", "--offline", "--package", tarball(tmp_path), "files", share]
    uvx = [
        TOOLS / "venv/bin/uvx",
        "--offline",
        "--python",
        sys.executable,
        "--from",
        wheel(tmp_path),
        "plain",
        "refuse",
    ]
    gateway = start(
        spawn, tmp_path, route(npx, 'writable = ["share"]') + route(uvx, path="/uvx"), before
    )
    agent = gateway.issue("alice")
    assert (
        Raw(gateway, agent, path="/uvx")
        .begun()
        .run("result = sys.prefix.startswith(os.environ['HOME'])")
        is True
    )

    async def write():
        async with official(gateway, agent, SESSIONS) as client:
            await text_of(client, "write_file", path=str(share / "note"), content="Zoë")

    asyncio.run(write())
    assert (share / "note").read_text() == "Zoë"


@pytest.mark.skipif(os.geteuid() != 0, reason="every other test already runs as an ordinary user")
def test_an_ordinary_user_s_server_is_confined(spawn):
    # That user cannot enter the tests' own directories.
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        shutil.chown(directory, "nobody")
        binary, server = (
            shutil.copy(file, directory) for file in (BINARY, HERE / "stdio_plain_server.py")
        )
        nobody = ("setpriv", "--reuid=nobody", "--regid=nogroup", "--clear-groups", "--reset-env")
        gateway = start(spawn, directory, route(["python3", server, "refuse"]), nobody, binary)
        client = Raw(gateway, gateway.issue("alice")).begun()
        assert client.run("open(os.environ['HOME'] + '/new', 'w'); result = os.getuid()") == 65534
        for attempt in [
            "open('data/session.key')",
            "open('new', 'w')",
            "socket.socket(socket.AF_UNIX)",
        ]:
            assert client.run(attempt) in REFUSED
        gateway.process.stop()


def allowed_by(*units):
    """The system calls that systemd would allow, from the SystemCallFilter lines of these files."""

    def expand(name):
        if not name.startswith("@"):
            return {name}
        lines = run("systemd-analyze", "syscall-filter", name).stdout.splitlines()[1:]
        members = [line.strip() for line in lines if line.strip() and "#" not in line]
        return set().union(*map(expand, members))

    allowed = set()
    for line in "".join(unit.read_text() for unit in units).splitlines():
        if line.startswith("SystemCallFilter="):
            names = line.partition("=")[2]
            named = set().union(*map(expand, names.lstrip("~").split()))
            allowed = allowed - named if names.startswith("~") else allowed | named
    return allowed


def test_the_systemd_drop_in_allows_the_system_calls_that_the_unit_forbids(spawn, tmp_path):
    unit, drop_in = (
        ROOT / "deploy/systemd" / name for name in ("drawbridge.service", "stdio.conf")
    )
    (tmp_path / "drawbridge.toml").write_text(route())
    refused = run(
        *only(allowed_by(unit)), BINARY, "check-config", tmp_path / "drawbridge.toml", check=False
    )
    assert "drop-in" in refused.stderr

    npx = ["npx", "--yes", "--offline", "--package", tarball(tmp_path), "files", tmp_path]
    gateway = start(spawn, tmp_path, route(npx), only(allowed_by(unit, drop_in)))
    Raw(gateway, gateway.issue("alice")).begun()
    has_namespaces = (
        run("unshare", "--map-root-user", "--mount", "true", check=False).returncode == 0
    )
    assert ("no mount namespace" not in gateway.process.output()) == has_namespaces

    (tmp_path / "drawbridge.service.d").mkdir()
    shutil.copy(drop_in, tmp_path / "drawbridge.service.d")
    verified = run("systemd-analyze", "verify", shutil.copy(unit, tmp_path), check=False)
    assert "stdio.conf" not in verified.stderr
    run("systemd-analyze", "security", "--offline=true", "--threshold=30", tmp_path / unit.name)
