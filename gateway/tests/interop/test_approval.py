"""Enrollment by approval from a shell, with curl and openssl alone."""

import json

import pytest

from harness import Identity, run
from test_docs import run_examples

# Arguments: the gateway's URL. KEYGEN and SIGN choose the kind of key and of signature.
RECIPE = r"""
set -euo pipefail
gateway=$1
sign() {
    printf %s "$1" > message
    $SIGN -out signature message
    base64 -w0 signature | tr '+/' '-_' | tr -d =
}
# In the shape of `openssl dgst`, which takes no Ed25519 key.
signed_raw() { openssl pkeyutl -sign -rawin -inkey agent.key "$1" "$2" -in "$3"; }

$KEYGEN -out agent.key
openssl pkey -in agent.key -pubout -out public.pem
openssl pkey -pubin -in public.pem -outform DER -out public.der
digest=$(openssl dgst -sha256 -binary public.der | xxd -p -c 64)
possession=$(sign "enrollment-pop:v1|$digest")

id=$(jq -n --rawfile key public.pem --arg possession "$possession" '{
        pubkey_pem: $key, pop_signature: $possession, principal_type: "agent",
        requester_name: "Ada", requester_email: "ada@example.com",
        reason: "a nightly job", device_info: "a shell"
    }' | curl -sS --json @- "$gateway/v1/enrollment/start" | tee start.json | jq -r .session_id)
echo "waiting as $id with key $digest"

proof=$(sign "enrollment-status:v1|$id")
state=pending
while [ "$state" = pending ]; do
    sleep 0.1
    curl -sS -H "X-Enrollment-Proof: $proof" "$gateway/v1/enrollment/$id/status" > decision.json
    state=$(jq -r .status decision.json)
done
[ "$state" = approved ] || { jq -r '"\(.status): \(.rejection_reason)"' decision.json; exit 1; }
jq -r .cert_pem decision.json > agent.crt
"""

DIGEST = "openssl dgst -sha256 -sign agent.key"
PSS = f"{DIGEST} -sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:"
RSA = "openssl genpkey -quiet -algorithm RSA -pkeyopt rsa_keygen_bits:"
KEYS = {
    "p256": ("openssl ecparam -name prime256v1 -genkey -noout", DIGEST),
    "p384": ("openssl ecparam -name secp384r1 -genkey -noout", DIGEST),
    "rsa-pkcs1": (f"{RSA}2048", DIGEST),
    "rsa-pss-digest-salt": (f"{RSA}2048", f"{PSS}digest"),
    "rsa-pss-longest-salt": (f"{RSA}2048", f"{PSS}max"),
    "ed25519": ("openssl genpkey -algorithm ed25519", "signed_raw"),
}


@pytest.fixture
def gateway(serve, echo):
    return serve("--origin", echo)


@pytest.fixture
def ask(gateway, spawn):
    def start(keygen, sign):
        env = {"KEYGEN": keygen, "SIGN": sign, "CURL_CA_BUNDLE": str(gateway.ca)}
        return spawn("bash", "-c", RECIPE, "recipe", gateway.url, env=env)

    return start


@pytest.mark.parametrize("kind", KEYS)
def test_a_shell_enrolls(gateway, ask, tmp_path, kind):
    shell = ask(*KEYS[kind])
    session, digest = shell.expect(r"waiting as (\w+) with key (\w+)\n").groups()
    [pending] = gateway.json("enrollments", "list")
    assert (pending["id"], pending["key_sha256"]) == (session, digest)
    gateway.cli("enrollments", "approve", session, "--agent", "nightly", "--scope", "read")
    assert shell.wait() == 0

    agent = Identity(tmp_path / "agent.crt", tmp_path / "agent.key")
    chain = ("-CAfile", gateway.ca, "-untrusted", agent.certificate, agent.certificate)
    run("openssl", "verify", "-x509_strict", "-purpose", "sslclient", *chain)
    headers = json.loads(gateway.request("/", agent).body)["headers"]
    assert (headers["drawbridge-agent"], headers["drawbridge-scopes"]) == ("nightly", "read")

    unproved = json.loads(gateway.request(f"/v1/enrollment/{session}/status").body)
    assert (unproved["status"], unproved["cert_pem"]) == ("approved", None)
    assert "X-Enrollment-Proof" in unproved["detail"]


def test_a_shell_learns_why_it_was_rejected(gateway, ask):
    shell = ask(*KEYS["p256"])
    session = shell.expect(r"waiting as (\w+) ")[1]
    gateway.cli("enrollments", "reject", session, "--reason", "no one knows this key")
    assert shell.wait() == 1
    assert "rejected: no one knows this key" in shell.output()


def test_a_small_rsa_key_is_refused(gateway, ask, tmp_path):
    assert ask(f"{RSA}1024", DIGEST).wait() == 1
    assert "1024 bits" in json.loads((tmp_path / "start.json").read_text())["detail"]
    assert gateway.json("enrollments", "list") == []


def test_the_manual_on_enrollment(serve, tmp_path):
    gateway = serve("--demo", data_dir=tmp_path / ".drawbridge")
    tokens, tools, *_ = run_examples("enrollment", gateway)
    assert "otp-runners" in tokens
    assert "read_messages" in tools
    assert "send_message" not in tools
    for name in ["nightly", "next"]:
        agent = Identity(tmp_path / f"{name}.crt", tmp_path / f"{name}.key")
        assert gateway.request("/unrouted", agent).error == "no_route"
