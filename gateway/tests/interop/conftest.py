"""Fixtures for every interop test. Each stops what it started."""

import itertools
import json
import shutil
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from playwright.sync_api import Browser, expect, sync_playwright

from harness import BINARY, HERE, NODE_BIN, PATIENCE, TOOLS, Gateway, Process
from oidc_kit import Organisation
from outside_ca import OutsideCa


@pytest.fixture
def spawn(tmp_path: Path) -> Iterator[Callable[..., Process]]:
    """`spawn(*command, env=None)` starts a background process in the test's directory."""
    started: list[Process] = []

    def start(*command: object, env: Mapping[str, str] | None = None) -> Process:
        log = tmp_path / f"process-{len(started)}.log"
        started.append(Process([str(word) for word in command], log, env))
        return started[-1]

    yield start
    for process in reversed(started):
        process.stop()
        # pytest shows this only for a test that failed.
        print(f"--- {process.child.args!r}\n{process.output()}")


@pytest.fixture
def serve(spawn: Callable[..., Process], tmp_path: Path) -> Callable[..., Gateway]:
    """`serve(*flags, config=None, port=0, data_dir=None)` starts a gateway; `config` is TOML."""
    numbers = itertools.count()

    def start(
        *flags: object, config: str | None = None, port: int = 0, data_dir: Path | None = None
    ) -> Gateway:
        number = next(numbers)
        data_dir = data_dir or tmp_path / f"data-{number}"
        if config is not None:
            file = tmp_path / f"drawbridge-{number}.toml"
            file.write_text(config)
            flags = (*flags, "--config", file)
        place = ("--listen", f"127.0.0.1:{port}", "--data-dir", data_dir)
        return Gateway(spawn(BINARY, "serve", *place, *flags), data_dir)

    return start


@pytest.fixture
def node(spawn: Callable[..., Process], tmp_path: Path) -> Callable[..., Process]:
    """`node(script, *arguments)` starts a script of this directory with the pinned packages."""
    # Node.js looks for a module's imports beside the module, so the script goes to them.
    (tmp_path / "node_modules").symlink_to(TOOLS / "node_modules")

    def start(script: str, *arguments: object) -> Process:
        return spawn(NODE_BIN / "node", shutil.copy(HERE / script, tmp_path), *arguments)

    return start


@pytest.fixture
def python_origin(spawn: Callable[..., Process]) -> Callable[[str], tuple[str, Process]]:
    """`python_origin("http")`, or `"sse"`, starts python_server.py: its URL and its process."""

    def start(transport: str) -> tuple[str, Process]:
        process = spawn(sys.executable, HERE / "python_server.py", transport)
        return process.expect(r"running on (http://\S+) ")[1], process

    return start


@pytest.fixture
def outside_ca(tmp_path: Path) -> OutsideCa:
    return OutsideCa(tmp_path / "outside-ca")


@pytest.fixture(scope="module")
def browser() -> Iterator[Browser]:
    expect.set_options(timeout=PATIENCE * 1000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.fixture
def organisation(
    serve: Callable[..., Gateway],
    browser: Browser,
    spawn: Callable[..., Process],
    node: Callable[..., Process],
) -> Iterator[Organisation]:
    yield Organisation(serve("--demo", config=""), browser, spawn, node)
    for context in browser.contexts:
        context.close()


class Echo(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        received = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        headers = {name.lower(): value for name, value in self.headers.items()}
        body = json.dumps({"path": self.path, "headers": headers, "body": received.decode()})
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body.encode())

    def do_POST(self) -> None:
        self.do_GET()


@pytest.fixture
def echo() -> Iterator[str]:
    """The URL of an origin that answers with the request's path, headers and body as JSON."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Echo) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()
