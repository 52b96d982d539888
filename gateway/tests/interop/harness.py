"""Starts the gateway and its peers as processes on loopback, and talks to them."""

import http.client
import json
import os
import re
import socket
import ssl
import subprocess
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[2]
BINARY = Path(os.environ.get("DRAWBRIDGE", ROOT / "target/debug/drawbridge")).absolute()
# What .ci/install-interop has put there: venv/ and node_modules/.
TOOLS = Path(os.environ.get("DRAWBRIDGE_INTEROP", ROOT / "target/interop")).absolute()
NODE_BIN = TOOLS / "node_modules/.bin"
# Seconds. Only a failing test waits this long.
PATIENCE = 60

T = TypeVar("T")


def environment(extra: Mapping[str, str] | None = None) -> dict[str, str]:
    """Puts the pinned Node.js first, and drops what would send a command elsewhere."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.lower().endswith("_proxy")
        and name not in {"DRAWBRIDGE_DATA_DIR", "DRAWBRIDGE_IDENTITY"}
    }
    return kept | {"PATH": f"{NODE_BIN}{os.pathsep}{kept['PATH']}"} | dict(extra or {})


def run(
    *command: object,
    check: bool = True,
    cwd: Path | None = None,
    stdin: str = "",
    timeout: float = PATIENCE,
) -> subprocess.CompletedProcess[str]:
    done = subprocess.run(
        [str(word) for word in command],
        input=stdin,
        capture_output=True,
        text=True,
        cwd=cwd,
        env=environment(),
        timeout=timeout,
        check=False,
    )
    assert not check or done.returncode == 0, f"{done.args}\n{done.stdout}\n{done.stderr}"
    return done


def wait_for(condition: Callable[[], T | None], what: str) -> T:
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return found


def free_port() -> int:
    """For a server that cannot be told to take port 0 and say which it got."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


class Process:
    """A background process whose output, both streams, goes to a file."""

    def __init__(self, command: list[str], log: Path, env: Mapping[str, str] | None) -> None:
        self.log = log
        with log.open("wb") as sink:
            self.child = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=sink,
                stderr=sink,
                cwd=log.parent,
                env=environment(env),
            )

    def output(self) -> str:
        return self.log.read_text(errors="replace")

    def expect(self, pattern: str) -> re.Match[str]:
        def search() -> re.Match[str] | None:
            ended = self.child.poll() is not None
            found = re.search(pattern, self.output())
            assert found or not ended, f"ended without {pattern!r}:\n{self.output()}"
            return found

        return wait_for(search, pattern)

    def wait(self) -> int:
        return self.child.wait(PATIENCE)

    def stop(self) -> None:
        self.child.terminate()
        try:
            self.child.wait(10)
        except subprocess.TimeoutExpired:
            self.child.kill()
            self.child.wait()


@dataclass(frozen=True)
class Identity:
    certificate: Path
    key: Path
    serial: str = ""

    @property
    def directory(self) -> Path:
        return self.certificate.parent


@dataclass(frozen=True)
class Answer:
    status: int
    headers: http.client.HTTPMessage
    body: str

    @property
    def error(self) -> str | None:
        return self.headers["Drawbridge-Error"]


class Gateway:
    """A running `drawbridge serve`."""

    def __init__(self, process: Process, data_dir: Path) -> None:
        self.process = process
        self.data_dir = data_dir
        self.ca = data_dir / "ca.crt"
        self.port = int(process.expect(r"is listening on \S+ \(\S+:(\d+)\)")[1])
        self.url = f"https://localhost:{self.port}"

    def cli(self, *words: object, check: bool = True) -> subprocess.CompletedProcess[str]:
        return run(BINARY, *words, "--data-dir", self.data_dir, check=check)

    def json(self, *words: object) -> Any:
        return json.loads(self.cli(*words, "--json").stdout)

    def issue(self, agent: str, *flags: object) -> Identity:
        out = self.data_dir.with_name(f"{agent}-{os.urandom(4).hex()}")
        issued = self.json("issue", agent, "--sponsor", "ops@example.com", "--out", out, *flags)
        return Identity(out / "agent.crt", out / "agent.key", issued["serial"])

    def tls(self, identity: Identity | None = None) -> ssl.SSLContext:
        context = ssl.create_default_context(cafile=self.ca)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        if identity:
            context.load_cert_chain(identity.certificate, identity.key)
        return context

    def request(
        self,
        path: str,
        identity: Identity | None = None,
        body: str | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> Answer:
        """One request on a new connection: a POST if it has a body."""
        connection = http.client.HTTPSConnection(
            "localhost", self.port, context=self.tls(identity), timeout=PATIENCE
        )
        try:
            connection.request("GET" if body is None else "POST", path, body, dict(headers or {}))
            response = connection.getresponse()
            return Answer(response.status, response.headers, response.read().decode())
        finally:
            connection.close()
