"""The MCP conformance suite passes through `connect --listen` all that it passes directly."""

import json

from agent_kit import start_origin
from harness import BINARY, NODE_BIN, run

# Unless these pass directly, the comparison means little.
NEEDED = {"tools-call-with-progress", "tools-call-elicitation", "resources-read-binary"}


def passed_checks(url, results):
    words = ("server", "--url", url, "--suite", "all", "--output-dir", results)
    run(NODE_BIN / "conformance", *words, check=False)
    checks = [
        check for file in results.glob("*/checks.json") for check in json.loads(file.read_text())
    ]
    return {check["id"] for check in checks if check["status"] == "SUCCESS"}


def test_nothing_is_lost_on_the_way(serve, spawn, tmp_path):
    url, _ = start_origin(spawn, "resumable")
    direct = passed_checks(f"{url}/mcp", tmp_path / "direct")
    assert direct >= NEEDED

    gateway = serve("--origin", url)
    identity = gateway.issue("alice").directory
    proxy = spawn(BINARY, "connect", f"{gateway.url}/mcp", "--identity", identity, "--listen", "0")
    proxied = passed_checks(proxy.expect(r"Listening on (\S+)")[1], tmp_path / "proxied")
    print(f"{len(direct)} checks pass directly, and {len(proxied)} through connect")
    assert direct - proxied == set()
    assert "localhost-host-rebinding-rejected" in proxied
