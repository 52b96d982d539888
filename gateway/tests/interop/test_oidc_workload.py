"""The GitHub action and workflow on a mock runner, with tokens that PyJWT signs."""

import json
import re
import textwrap
import threading
import time
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import jwt
import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import rsa

from harness import BINARY, ROOT, environment, run

KEY = rsa.generate_private_key(65537, 2048)
CLAIMS = {
    "sub": "repo:acme/app:environment:production",
    "actor": "release-bot",
    "environment": "production",
    "event_name": "push",
    "ref": "refs/heads/main",
    "sha": "a" * 40,
    "repository": "acme/app",
    "repository_id": "74",
    "repository_owner": "acme",
    "repository_owner_id": "65",
    "repository_visibility": "private",
    "run_id": "9",
    "run_attempt": "2",
    "runner_environment": "github-hosted",
    "workflow_ref": "acme/app/.github/workflows/deploy.yml@refs/heads/main",
    "workflow_sha": "b" * 40,
    "job_workflow_ref": "acme/shared/.github/workflows/release.yml@refs/tags/v1",
    "job_workflow_sha": "c" * 40,
}


class GitHub(BaseHTTPRequestHandler):
    """The issuer, and the runner's token service."""

    def do_GET(self):
        issuer, url = f"http://{self.headers['Host']}", urlsplit(self.path)
        if url.path == "/token" and self.headers["Authorization"] == "Bearer runner-secret":
            now, [audience] = int(time.time()), parse_qs(url.query)["audience"]
            own = {"iss": issuer, "aud": audience, "iat": now, "exp": now + 300}
            claims = CLAIMS | own | {"jti": str(uuid.uuid4())}
            answer = {"value": jwt.encode(claims, KEY, "RS256", {"kid": "1"})}
        elif url.path == "/keys":
            jwk = jwt.algorithms.RSAAlgorithm.to_jwk(KEY.public_key(), as_dict=True)
            answer = {"keys": [jwk | {"kid": "1"}]}
        else:
            answer = {"issuer": issuer, "jwks_uri": f"{issuer}/keys"}
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())


@pytest.fixture
def github():
    with ThreadingHTTPServer(("127.0.0.1", 0), GitHub) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def run_step(file, **variables):
    """Runs the script that ends a file of deploy/github, in the shell that a runner starts."""
    script = textwrap.dedent((ROOT / "deploy/github" / file).read_text().split("run: |\n")[-1])
    run("shellcheck", "--shell=bash", "-", stdin=script)
    variables["PATH"] = f"{BINARY.parent}:{environment()['PATH']}"
    assignments = (f"{name}={value}" for name, value in variables.items())
    return run("env", *assignments, "bash", "--norc", "-eo", "pipefail", "-c", script).stdout


@pytest.mark.parametrize("audience", ["", "an audience; exit 1"])
def test_the_action_gets_a_certificate_that_says_what_built_it(serve, github, tmp_path, audience):
    gateway = serve("--demo", config="")
    (tmp_path / "drawbridge-0.toml").write_text(f"""
        [[oidc.workload]]
        issuer = "{github}"
        audience = "{audience or gateway.url}"
        require = {{ repository_id = "74" }}
        sponsor = "platform@example.com"
    """)
    gateway.cli("reload")
    run_step(
        "enroll/action.yml",
        GATEWAY_URL=gateway.url,
        GATEWAY_CA=gateway.ca.read_text(),
        AUDIENCE=audience,
        RUNNER_TEMP=tmp_path,
        GITHUB_OUTPUT=tmp_path / "output",
        ACTIONS_ID_TOKEN_REQUEST_URL=f"{github}/token?api-version=2.0",
        ACTIONS_ID_TOKEN_REQUEST_TOKEN="runner-secret",
    )
    identity = tmp_path / re.fullmatch(r"identity=(.+)\n", (tmp_path / "output").read_text())[1]
    called = run_step("call-tool.yml", GATEWAY_URL=gateway.url, IDENTITY=identity)
    assert "agent=ci.acme.app sponsor=platform@example.com" in called

    facts = {}
    leaf = x509.load_pem_x509_certificate((identity / "agent.crt").read_bytes())
    for extension in leaf.extensions:
        arc, _, number = extension.oid.dotted_string.rpartition(".")
        if arc == "1.3.6.1.4.1.57264.1":
            tag, length, *text = extension.value.value
            assert (extension.critical, tag, length) == (False, 0x0C, len(text))
            facts[int(number)] = bytes(text).decode()
    assert facts == {
        8: github,
        9: "https://github.com/acme/shared/.github/workflows/release.yml@refs/tags/v1",
        10: "c" * 40,
        11: "github-hosted",
        12: "https://github.com/acme/app",
        13: "a" * 40,
        14: "refs/heads/main",
        15: "74",
        16: "https://github.com/acme",
        17: "65",
        18: "https://github.com/acme/app/.github/workflows/deploy.yml@refs/heads/main",
        19: "b" * 40,
        20: "push",
        21: "https://github.com/acme/app/actions/runs/9/attempts/2",
        22: "private",
        23: "production",
    }
