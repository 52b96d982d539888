"""What the gateway makes, read by openssl; and what openssl makes, read by the gateway."""

import dataclasses
import json
import re
import ssl

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import serialization

from harness import BINARY, run
from outside_ca import CLIENT, P256, SERVER, OutsideCa

KEYS = {
    "ed25519": ("-newkey", "ed25519"),
    "p256": P256,
    "p384": ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-384"),
    "rsa": ("-newkey", "rsa:2048"),
}
each_key = pytest.mark.parametrize("new_key", KEYS.values(), ids=KEYS)


def verify(gateway, chain, *flags):
    strict = ("-x509_strict", "-CAfile", gateway.ca, "-untrusted", chain)
    return run("openssl", "verify", *strict, *flags, chain, check=False)


def s_client(gateway, *flags):
    """Reads to the end of a response, by when any session ticket has arrived."""
    server = ("-connect", f"127.0.0.1:{gateway.port}", "-servername", "localhost")
    trust = ("-CAfile", gateway.ca, "-verify_return_error")
    request = "GET / HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n"
    return run("openssl", "s_client", "-ign_eof", *server, *trust, *flags, stdin=request).stdout


def agent_seen(gateway, identity):
    answer = gateway.request("/", identity)
    assert answer.status == 200, answer.body
    return json.loads(answer.body)["headers"]["drawbridge-agent"]


def refusal_to_serve(tmp_path, *flags):
    place = ("--listen", "127.0.0.1:0", "--data-dir", tmp_path / "data")
    done = run(BINARY, "serve", "--demo", *place, *flags, check=False)
    assert done.returncode == 1
    return done.stderr


@pytest.mark.parametrize("authority", ["ed25519", "p256"])
@pytest.mark.parametrize("key_type", ["ed25519", "p256"])
def test_a_bridge_certificate_passes_strict_verification(serve, echo, authority, key_type):
    gateway = serve("--origin", echo, config=f'authority.key_type = "{authority}"')
    agent = gateway.issue("alice", "--key-type", key_type)
    assert verify(gateway, agent.certificate, "-purpose", "sslclient").returncode == 0
    assert verify(gateway, agent.certificate, "-purpose", "sslserver").returncode != 0
    text = run("openssl", "x509", "-in", agent.certificate, "-noout", "-text").stdout
    assert re.findall(r"URI:\S+", text) == ["URI:spiffe://localhost/default/alice"]


def test_an_ml_dsa_identity_is_read_by_a_current_openssl(serve, echo):
    # The openssl command knows ML-DSA from 3.5 on. `cryptography` carries a newer library.
    agent = serve("--origin", echo).issue("alice", "--key-type", "ml-dsa-65")
    leaf, intermediate = x509.load_pem_x509_certificates(agent.certificate.read_bytes())
    leaf.verify_directly_issued_by(intermediate)
    key = serialization.load_pem_private_key(agent.key.read_bytes(), None)
    assert key.public_key() == leaf.public_key()


def test_the_server_chain_passes_strict_verification(serve, echo, tmp_path):
    gateway = serve("--origin", echo, config='public_url = "https://mcp.example.com"')
    chain = tmp_path / "server.pem"
    chain.write_text(s_client(gateway, "-showcerts"))
    for name in ["localhost", "mcp.example.com"]:
        assert verify(gateway, chain, "-verify_hostname", name).returncode == 0
    assert (
        verify(gateway, chain, "-purpose", "sslserver", "-verify_ip", "127.0.0.1").returncode == 0
    )
    assert verify(gateway, chain, "-verify_hostname", "other.example.com").returncode != 0


@pytest.mark.parametrize("version", ["-tls1_2", "-tls1_3"])
def test_a_resumed_session_is_refused_after_revocation(serve, echo, tmp_path, version):
    gateway = serve("--origin", echo)
    agent = gateway.issue("alice")

    def resume_around(change):
        session = tmp_path / "session"
        s_client(
            gateway, version, "-cert", agent.certificate, "-key", agent.key, "-sess_out", session
        )
        change()
        output = s_client(gateway, version, "-sess_in", session)
        assert "Reused, TLS" in output
        return output

    assert '"drawbridge-agent": "alice"' in resume_around(lambda: None)
    refused = resume_around(lambda: gateway.cli("revoke", agent.serial))
    assert "HTTP/1.1 403" in refused
    assert "certificate_revoked" in refused


@each_key
@pytest.mark.parametrize("form", ["PEM", "DER"])
def test_a_csr_is_signed_for_the_name_that_the_operator_gives(serve, echo, tmp_path, new_key, form):
    gateway = serve("--origin", echo)
    key, csr = tmp_path / "own.key", tmp_path / "own.csr"
    wishes = ("-subj", "/CN=root", "-addext", "basicConstraints=CA:TRUE")
    run(
        "openssl", "req", *new_key, "-noenc", "-keyout", key, "-out", csr, "-outform", form, *wishes
    )
    agent = gateway.issue("alice", "--csr", csr)
    assert not agent.key.exists()
    assert verify(gateway, agent.certificate, "-purpose", "sslclient").returncode == 0
    assert "CA:TRUE" not in run("openssl", "x509", "-in", agent.certificate, "-text").stdout
    assert agent_seen(gateway, dataclasses.replace(agent, key=key)) == "alice"


def test_a_csr_with_a_short_rsa_key_is_refused(serve, echo, outside_ca, tmp_path):
    csr = outside_ca.issue("weak", new_key=("-newkey", "rsa:1024")).key.with_suffix(".csr")
    flags = ("--sponsor", "ops", "--out", tmp_path / "weak", "--csr", csr)
    done = serve("--origin", echo).cli("issue", "weak", *flags, check=False)
    assert done.returncode == 1
    assert "2048" in done.stderr


@pytest.mark.parametrize("form", ["PEM", "DER"])
@pytest.mark.parametrize(
    ("key_type", "convert"),
    [
        ("ed25519", "pkcs8 -topk8 -nocrypt"),
        ("p256", "pkcs8 -topk8 -nocrypt"),
        ("rsa", "pkcs8 -topk8 -nocrypt"),
        ("p256", "ec"),
        ("p384", "ec"),
        ("rsa", "rsa -traditional"),
    ],
)
def test_a_server_key_is_read_in_every_format(serve, echo, outside_ca, key_type, convert, form):
    server = outside_ca.issue("server", extensions=SERVER, new_key=KEYS[key_type])
    key = outside_ca.directory / "converted.key"
    outside_ca.openssl(*convert.split(), "-in", server.key, "-out", key, "-outform", form)
    gateway = serve("--origin", echo, "--tls-cert", server.certificate, "--tls-key", key)
    gateway.ca = outside_ca.certificate
    assert agent_seen(gateway, gateway.issue("alice")) == "alice"


@pytest.mark.parametrize("encrypt", ["pkcs8 -topk8", "ec -aes256"])
def test_an_encrypted_key_is_named_as_such(outside_ca, tmp_path, encrypt):
    server = outside_ca.issue("server", extensions=SERVER)
    key = tmp_path / "locked.key"
    outside_ca.openssl(*encrypt.split(), "-in", server.key, "-out", key, "-passout", "pass:secret")
    message = refusal_to_serve(tmp_path, "--tls-cert", server.certificate, "--tls-key", key)
    assert re.search(r"locked\.key.* encrypted", message)


def test_the_key_of_another_certificate_is_named_as_such(outside_ca, tmp_path):
    server, other = (outside_ca.issue(name, extensions=SERVER) for name in ["server", "other"])
    message = refusal_to_serve(tmp_path, "--tls-cert", server.certificate, "--tls-key", other.key)
    assert "other.key" in message
    assert "server.crt" in message


@pytest.fixture
def gateway(serve, echo, outside_ca):
    return serve("--origin", echo, "--client-ca", outside_ca.certificate)


@each_key
def test_an_outside_certificate_is_registered_on_first_use(gateway, outside_ca, new_key):
    agent = outside_ca.issue("bob", new_key=new_key)
    assert agent_seen(gateway, agent) == "bob"
    assert gateway.json("show", agent.serial)["sponsor"] == "platform"


def test_a_spiffe_id_names_the_agent(gateway, outside_ca):
    extensions = CLIENT + "subjectAltName=URI:spiffe://example.com/ci/builder"
    assert "builder" in agent_seen(gateway, outside_ca.issue("bob", extensions=extensions))


def test_a_version_1_certificate_is_told_why(gateway, outside_ca):
    agent = outside_ca.issue("bob", extensions="")
    if "Version: 1" not in outside_ca.openssl("x509", "-in", agent.certificate, "-text"):
        pytest.skip("from 3.2 on, `openssl x509 -req` makes only version 3")
    answer = gateway.request("/", agent)
    assert answer.error == "certificate_untrusted"
    assert "version 1" in answer.body


def test_required_client_auth_fails_in_the_handshake(serve, echo, outside_ca):
    gateway = serve("--origin", echo, config='tls.client_auth = "required"')
    assert agent_seen(gateway, gateway.issue("alice")) == "alice"
    for identity in [None, outside_ca.issue("bob")]:
        with pytest.raises((ssl.SSLError, ConnectionError)):
            gateway.request("/", identity)


# With the sign bit set, with a leading zero digit, and of the greatest length.
@pytest.mark.parametrize("serial", ["0x80", "0x0a01", "0x7f" + "ff" * 19])
@pytest.mark.parametrize("flags", [(), ("-crlexts", "version_2")], ids=["v1", "v2"])
def test_a_crl_revokes_a_certificate_before_its_first_use(gateway, outside_ca, serial, flags):
    revoked, spared = outside_ca.issue("bob", "-set_serial", serial), outside_ca.issue("carol")
    crl = outside_ca.crl(revoked, *flags)
    assert f"Version {2 if flags else 1} " in outside_ca.openssl("crl", "-in", crl, "-text")
    gateway.cli("import-crl", crl)
    assert gateway.request("/", revoked).error == "certificate_revoked"
    assert agent_seen(gateway, spared) == "carol"


def test_a_crl_of_a_ca_with_the_same_name_is_refused(gateway, outside_ca, tmp_path):
    namesake = OutsideCa(tmp_path / "namesake")
    crl = namesake.crl(namesake.issue("bob", "-set_serial", "7"))
    assert gateway.cli("import-crl", crl, check=False).returncode == 1
    assert agent_seen(gateway, outside_ca.issue("bob", "-set_serial", "7")) == "bob"


def test_an_unseen_serial_needs_its_issuer(gateway, outside_ca):
    agent = outside_ca.issue("bob")
    assert gateway.cli("revoke", agent.serial, check=False).returncode == 1
    gateway.cli("revoke", agent.serial, "--issuer", outside_ca.certificate)
    assert gateway.request("/", agent).error == "certificate_revoked"


@pytest.mark.parametrize(
    ("flag", "pattern"), [("-serial", r"(serial=\w+)"), ("-text", r"Serial Number:\s+(\S+)")]
)
def test_a_serial_is_taken_as_openssl_prints_it(gateway, flag, pattern):
    agent = gateway.issue("alice")
    printed = run("openssl", "x509", "-in", agent.certificate, "-noout", flag).stdout
    gateway.cli("revoke", re.search(pattern, printed)[1])
    assert gateway.request("/", agent).error == "certificate_revoked"
