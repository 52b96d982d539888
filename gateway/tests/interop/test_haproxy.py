"""The gateway behind a real HAProxy in TCP mode, with each version of the PROXY protocol."""

import http.client
import json
import os
from pathlib import Path

import pytest

from harness import PATIENCE, ROOT, free_port, wait_for

# Where bench/install-peers puts it.
HAPROXY = Path(os.environ.get("DRAWBRIDGE_HAPROXY", ROOT / "target/peers/bin/haproxy"))
CLIENT = "127.0.0.77"
BALANCER = "127.0.0.2"

CONFIG = """
defaults
    mode tcp
    timeout connect 30s
    timeout client 30s
    timeout server 30s
    option log-health-checks

listen agents
    bind 127.0.0.1:{port}
    option httpchk GET /.drawbridge/readyz
    server gateway 127.0.0.1:{gateway} source {balancer} {send} check check-ssl verify none
"""


@pytest.mark.parametrize(
    "send", ["send-proxy", "send-proxy-v2", "send-proxy-v2 proxy-v2-options crc32c"]
)
def test_the_client_is_named_and_health_checks_pass(serve, spawn, tmp_path, send):
    gateway = serve("--demo", config=f"proxy_protocol.from = ['{BALANCER}']")
    port, file = free_port(), tmp_path / "haproxy.cfg"
    send += " check-send-proxy"
    file.write_text(CONFIG.format(port=port, gateway=gateway.port, balancer=BALANCER, send=send))
    spawn(HAPROXY, "-db", "-f", file).expect("Layer7 check passed")

    connection = http.client.HTTPSConnection(
        "localhost",
        port,
        context=gateway.tls(gateway.issue("agent")),
        source_address=(CLIENT, 0),
        timeout=PATIENCE,
    )
    connection.request("GET", "/")
    assert connection.getresponse().status == 200
    connection.close()

    def logged():
        whole = (gateway.data_dir / "access.log").read_text().split("\n")[:-1]
        return next((line for line in map(json.loads, whole) if line["path"] == "/"), None)

    line = wait_for(logged, "the log line")
    assert (line["address"], line["agent"]) == (CLIENT, "agent")
    # Whoever is not listed still connects directly.
    assert gateway.request("/").status == 200
