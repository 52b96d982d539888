"""Runs what deploy/ would run in containers as processes on loopback, with no container engine."""

import json
import re
import shlex
import shutil
import urllib.error
import urllib.parse
import urllib.request
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import yaml  # type: ignore[import-untyped]

from harness import BINARY, PATIENCE, ROOT, Process, free_port, run, wait_for

DEPLOY = ROOT / "deploy"
# What each image's entry point is here. bench/install-peers unpacks HAProxy.
PROGRAMS: dict[str, list[object]] = {
    "etcd": ["etcd"],
    "gateway": [BINARY],
    "balancer": [ROOT / "target/peers/bin/haproxy", "-f"],
}


def documents(*paths: Path) -> list[Any]:
    return [document for path in paths for document in yaml.safe_load_all(path.read_text())]


def get(port: int, path: str) -> str | None:
    """The body, or None while nothing listens or the answer is an error."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(f"http://127.0.0.1:{port}{path}", timeout=PATIENCE) as response:
            return str(response.read().decode())
    except (urllib.error.URLError, ConnectionError):
        return None


class Compose:
    """compose.yaml, with each service's ports moved to free ones and its files to a directory."""

    def __init__(self, spawn: Callable[..., Process], directory: Path) -> None:
        self.spawn = spawn
        self.directory = directory
        self.project = directory / "compose"
        shutil.copytree(DEPLOY / "compose", self.project, ignore=shutil.ignore_patterns("secrets"))
        run(self.project / "make-secrets")
        (self.file,) = documents(self.project / "compose.yaml")
        self.ports: dict[tuple[str, int], int] = defaultdict(self.unused_port)
        for name, service in self.file["services"].items():
            for secret in service.get("secrets", []):
                source = self.project / self.file["secrets"][secret]["file"]
                self.write(name, f"/run/secrets/{secret}", source.read_text())
            for config in service.get("configs", []):
                source = self.project / self.file["configs"][config["source"]]["file"]
                self.write(name, config["target"], self.translate(name, source.read_text()))

    def unused_port(self) -> int:
        return wait_for(lambda: {free_port()} - set(self.ports.values()), "a free port").pop()

    def path(self, name: str, inside: str) -> Path:
        return self.directory / name / inside.lstrip("/")

    def write(self, name: str, inside: str, text: str) -> None:
        self.path(name, inside).parent.mkdir(parents=True, exist_ok=True)
        self.path(name, inside).write_text(text)

    def translate(self, name: str, text: str) -> str:
        """Text that the service `name` reads."""

        def address(found: re.Match[str]) -> str:
            host = name if found[1] in ("0.0.0.0", "localhost") else found[1]
            return f"127.0.0.1:{self.ports[host, int(found[2])]}"

        balancer = self.file["services"]["balancer"]["networks"]["front"]["ipv4_address"]
        for pattern, replacement in [
            ("https://localhost:9443", f"https://127.0.0.1:{self.ports['balancer', 9443]}"),
            (re.escape(balancer), "127.0.0.1"),
            # No name is left to resolve.
            (r"resolvers \w+\n +parse-resolv-conf| resolvers \w+ init-addr none", ""),
            (r"(?<![\w/])/(etc|run|usr|var)/", rf"{self.directory / name}/\1/"),
        ]:
            text = re.sub(pattern, replacement, text)
        text = re.sub(
            r"(gateway-\d):(\d+) port (\d+)",
            lambda found: f"{found[1]}:{found[2]} port {self.ports[found[1], int(found[3])]}",
            text,
        )
        return re.sub(r"(0\.0\.0\.0|localhost|(?:etcd|gateway)-\d):(\d+)", address, text)

    def start(self, name: str) -> Process:
        service = self.file["services"][name]
        words = service.get("command") or [config["target"] for config in service["configs"]]
        words = shlex.split(words) if isinstance(words, str) else words
        variables = {"DRAWBRIDGE_DATA_DIR": "/var/lib/drawbridge"} | service.get("environment", {})
        return self.spawn(
            *PROGRAMS[name.split("-")[0]],
            *(self.translate(name, word) for word in words),
            env={key: self.translate(name, value) for key, value in variables.items()},
        )

    def start_etcd(self) -> None:
        members = [name for name in self.file["services"] if name.startswith("etcd")]
        for name in members:
            self.start(name)
        for name in members:
            check = self.file["services"][name]["healthcheck"]["test"][1:]
            self.wait_until_healthy([self.translate(name, word) for word in check])

    @staticmethod
    def wait_until_healthy(check: list[str]) -> None:
        wait_for(lambda: run(*check, check=False).returncode == 0, shlex.join(check))


class Prometheus:
    """A real one with deploy/prometheus, hurried, that scrapes one gateway."""

    def __init__(self, spawn: Callable[..., Process], directory: Path, target: int) -> None:
        self.port = free_port()
        config = Path(shutil.copytree(DEPLOY / "prometheus", directory)) / "prometheus.yml"
        config.write_text(config.read_text().replace("15s", "1s").replace(":9445", f":{target}"))
        spawn(
            "prometheus",
            f"--config.file={config}",
            f"--storage.tsdb.path={directory / 'data'}",
            f"--web.listen-address=127.0.0.1:{self.port}",
        )
        wait_for(lambda: get(self.port, "/-/ready"), "Prometheus")

    def api(self, path: str, **query: str) -> Any:
        answer = get(self.port, f"/api/v1/{path}?{urllib.parse.urlencode(query)}")
        assert answer, f"Prometheus refused {path} {query}"
        return json.loads(answer)["data"]

    def labels(self, expression: str) -> list[dict[str, str]]:
        """Of each series in the result."""
        return [series["metric"] for series in self.api("query", query=expression)["result"]]
