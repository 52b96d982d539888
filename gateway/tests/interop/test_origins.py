"""What origins rely on, judged by other people's libraries."""

import contextlib
import json
import random
import socket
import threading
from urllib.parse import unquote

import jwt
import pytest
from pydantic import AnyUrl, ValidationError

from harness import run

RESTRICTED = ["mail://inbox/ceo@example.com", "file:///secret/a b", "https://wiki.example/hr/pay"]


def test_pyjwt_and_jose_verify_an_assertion(serve, echo, node):
    gateway = serve(config=f'[[route]]\npath = "/mcp"\norigin = "{echo}"\nassertion = true')
    agent = gateway.issue("bot", "--scope", "read")
    token = json.loads(gateway.request("/mcp", agent).body)["headers"]["drawbridge-assertion"]
    url, audience = f"{gateway.url}/.drawbridge/jwks.json", f"{gateway.url}/mcp"

    key = jwt.PyJWKClient(url, ssl_context=gateway.tls()).get_signing_key_from_jwt(token)
    claims = jwt.decode(token, key, ["ES256"], audience=audience, issuer=gateway.url)
    assert (claims["agent"], claims["serial"], claims["scopes"]) == ("bot", agent.serial, ["read"])
    with pytest.raises(jwt.InvalidAudienceError):
        jwt.decode(token, key, ["ES256"], audience=f"{gateway.url}/other")

    keys = gateway.request("/.drawbridge/jwks.json").body
    jose = node("origin_checks.mjs", "verify", keys, token, audience)
    assert (jose.wait(), json.loads(jose.output())) == (0, claims)


def respell(uri, rng):
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(uri))
        before, letter, after = uri[:at], uri[at], uri[at + 1 :]
        slash = rng.choice([n for n, it in enumerate(uri + "/") if it == "/"])
        inserted = rng.choice(["/.", "/x/..", "/%2e", "/x/%2E%2e", "/", ":443", "\t", "localhost"])
        uri = rng.choice(
            [
                before + letter.upper() + after,
                before + f"%{ord(letter):02x}" + after,
                uri[:slash] + inserted + uri[slash:],
                uri[:slash] + rng.choice(["\\", ""]) + uri[slash + 1 :],
                uri.replace(":///", rng.choice([":/", ":", "://localhost/"])),
                rng.choice([f" {uri}", f"{uri} "]),
            ]
        )
    return uri


def as_pydantic_reads(uri):
    try:
        return str(AnyUrl(uri))
    except ValidationError:
        return None


def test_no_uri_that_an_sdk_takes_for_a_restricted_one_is_allowed(serve, echo, node, tmp_path):
    rules = f'resource = [{{ uri = {json.dumps(RESTRICTED)}, scope = "x" }}, {{ uri = "*" }}]'
    gateway = serve(config=f'[[route]]\npath = "/"\norigin = "{echo}"\naccess = "public"\n{rules}')
    rng = random.Random(1)
    uris = sorted({respell(rng.choice(RESTRICTED), rng) for _ in range(700)})
    (tmp_path / "uris.json").write_text(json.dumps(uris))
    parser = node("origin_checks.mjs", "parse", tmp_path / "uris.json")
    assert parser.wait() == 0

    def is_allowed(uri):
        message = json.dumps({"id": 1, "method": "resources/read", "params": {"uri": uri}})
        return (
            gateway.request("/", None, message, {"Content-Type": "application/json"}).status == 200
        )

    # A template's parameters are decoded after the URL has been parsed.
    readings = zip(uris, json.loads(parser.output()), map(as_pydantic_reads, uris), strict=True)
    same = [it[0] for it in readings if any(unquote(read or "") in RESTRICTED for read in it)]
    assert len(same) > 150
    assert [uri for uri in same if is_allowed(uri)] == []
    assert any(is_allowed(uri) for uri in uris if uri not in same)


@pytest.fixture
def impatient():
    """The URL of an origin that answers 413 as soon as it has a request's head."""

    def answer(listener):
        with listener.accept()[0] as peer, peer.makefile("rb") as request:
            while request.readline().strip():
                pass
            peer.sendall(b"HTTP/1.1 413 Too Large\r\ncontent-length: 3\r\n\r\nbig")
            with contextlib.suppress(OSError):
                request.read()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=answer, args=(listener,), daemon=True).start()
        yield f"http://127.0.0.1:{listener.getsockname()[1]}"


def upload(gateway, file, *flags):
    trust = ("--cacert", gateway.ca, "--noproxy", "*")
    return run("curl", "-sS", "--http2", *trust, "--data-binary", f"@{file}", *flags, gateway.url)


def test_curl_sees_an_early_413_over_http2(serve, impatient, tmp_path):
    gateway = serve("--origin", impatient, "--public", "/")
    (tmp_path / "large").write_bytes(bytes(20 << 20))
    assert upload(gateway, tmp_path / "large", "-w", " %{http_code}").stdout == "big 413"


def test_curl_is_told_to_continue_over_http2(serve, echo, tmp_path):
    gateway = serve("--origin", echo, "--public", "/")
    (tmp_path / "small").write_text("hello")
    done = upload(gateway, tmp_path / "small", "-v", "-H", "Expect: 100-continue")
    assert "< HTTP/2 100" in done.stderr
    assert json.loads(done.stdout)["body"] == "hello"
