"""OpenSSL and nginx accept the gateway's CRLs and OCSP responses."""

import http.client
import os
import re
import shutil
import signal
import socket
import ssl

import pytest

from harness import PATIENCE, TOOLS, free_port, run, wait_for
from outside_ca import SERVER
from test_docs import blocks, run_examples

NGINX = shutil.which("nginx") or TOOLS.parent / "peers/bin/nginx"
NGINX_CONFIG = """
daemon off; pid nginx.pid; error_log stderr warn; events {{}}
http {{
    access_log off;
    client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp;
    scgi_temp_path temp; uwsgi_temp_path temp;
    server {{
        listen 127.0.0.1:{port} ssl;
        ssl_certificate {server.certificate}; ssl_certificate_key {server.key};
        ssl_client_certificate {root}; ssl_verify_client optional; ssl_verify_depth 3;
        {checks}
        error_page 495 = /;
        return 200 $ssl_client_verify;
    }}
}}
"""
AUTHORITY = "basicConstraints=critical,CA:TRUE,pathlen:0\nkeyUsage=critical,keyCertSign,cRLSign\n"


@pytest.fixture(params=["ed25519", "p256"])
def gateway(request, serve, echo):
    address = f"127.0.0.1:{free_port()}"
    verifiers = f'[verifiers]\nlisten = "{address}"\nurl = "http://{address}"\n'
    return serve("--origin", echo, config=f'authority.key_type = "{request.param}"\n{verifiers}')


@pytest.fixture
def nginx(spawn, outside_ca, tmp_path):
    """`nginx(root, checks)` starts it: its process, and a function for its verdict on an agent."""

    def start(root, checks):
        port, server = free_port(), outside_ca.issue("server", extensions=SERVER)
        config = NGINX_CONFIG.format(port=port, server=server, root=root, checks=checks)
        (tmp_path / "nginx.conf").write_text(config)
        process = spawn(NGINX, "-e", "stderr", "-p", tmp_path, "-c", "nginx.conf")

        def listens():
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0

        def verdict(agent):
            context = ssl.create_default_context(cafile=outside_ca.certificate)
            context.load_cert_chain(agent.certificate, agent.key)
            peer = http.client.HTTPSConnection("localhost", port, context=context, timeout=PATIENCE)
            try:
                peer.request("GET", "/")
                return peer.getresponse().read().decode()
            except (ConnectionError, ssl.SSLEOFError):
                # A worker that a reload is ending.
                return ""
            finally:
                peer.close()

        wait_for(listens, "nginx to listen")
        return process, verdict

    return start


def export_crls(gateway):
    path = gateway.data_dir.with_name("crl.pem")
    gateway.cli("ca", "crl", "--out", path)
    return path


def verify(agent, root, *flags):
    chain = ("-CAfile", root, "-untrusted", agent.certificate, agent.certificate)
    done = run("openssl", "verify", *flags, *chain, check=False)
    return "OK" if done.returncode == 0 else done.stderr


def ocsp(agent, root, *flags):
    """Asks the responder that the certificate names."""
    issuer = agent.directory / "issuer.crt"
    issuer.write_text(agent.certificate.read_text().split("-----END CERTIFICATE-----\n", 1)[1])
    url = run("openssl", "x509", "-in", agent.certificate, "-noout", "-ocsp_uri").stdout.strip()
    about = ("-issuer", issuer, *flags, "-cert", agent.certificate)
    done = run("openssl", "ocsp", *about, "-url", url, "-CAfile", root)
    assert done.stderr == "Response verify OK\n"
    return " ".join(re.findall(r"(?:agent\.crt|Reason): (\w+)", done.stdout))


def test_openssl_verify_follows_the_crl(gateway):
    good, revoked, held = (gateway.issue(name) for name in ("good", "revoked", "held"))
    gateway.cli("revoke", revoked.serial, "--reason", "key-compromise: a private remark")
    gateway.cli("suspend", held.serial)
    crls = export_crls(gateway)
    for check in ("-crl_check", "-crl_check_all"):
        flags = ("-x509_strict", check, "-CRLfile", crls)
        assert verify(good, gateway.ca, *flags) == "OK"
        assert "certificate revoked" in verify(revoked, gateway.ca, *flags)
        assert "certificate revoked" in verify(held, gateway.ca, *flags)

    own = gateway.cli("ca", "crl", gateway.json("ca", "list")["authorities"][0]["id"]).stdout
    text = run("openssl", "crl", "-noout", "-text", stdin=own).stdout
    assert "Key Compromise" in text
    assert "Certificate Hold" in text
    assert "remark" not in text


def test_openssl_finds_the_crl_that_a_certificate_names(gateway):
    agent = gateway.issue("agent")
    assert verify(agent, gateway.ca, "-crl_check", "-crl_download") == "OK"
    gateway.cli("revoke", agent.serial)
    assert "certificate revoked" in verify(agent, gateway.ca, "-crl_check", "-crl_download")


@pytest.mark.parametrize("flags", [(), ("-no_nonce",), ("-sha256",)])
def test_openssl_ocsp_follows_the_registry(gateway, flags):
    agent = gateway.issue("agent")
    gateway.cli("ca", "rotate")
    assert ocsp(agent, gateway.ca, *flags) == "good"
    gateway.cli("suspend", agent.serial)
    assert ocsp(agent, gateway.ca, *flags) == "revoked certificateHold"
    gateway.cli("revoke", agent.serial, "--reason", "key-compromise")
    assert ocsp(agent, gateway.ca, *flags) == "revoked keyCompromise"


def test_nginx_follows_the_crls_across_a_rotation(gateway, nginx):
    old = gateway.issue("old")
    first = gateway.json("ca", "rotate")["replaced"]
    good, revoked = gateway.issue("good"), gateway.issue("revoked")
    gateway.cli("revoke", revoked.serial)
    process, verdict = nginx(gateway.ca, f"ssl_crl {export_crls(gateway)};")
    assert [verdict(old), verdict(good)] == ["SUCCESS"] * 2
    assert verdict(revoked) == "FAILED:certificate revoked"

    gateway.cli("ca", "revoke", first)
    export_crls(gateway)
    os.kill(process.child.pid, signal.SIGHUP)
    wait_for(lambda: verdict(old) == "FAILED:certificate revoked", "nginx to reload")
    wait_for(lambda: verdict(good) == "SUCCESS", "nginx to admit the other")


def test_nginx_asks_by_get(gateway, nginx):
    agent = gateway.issue("agent")
    _, verdict = nginx(gateway.ca, "ssl_ocsp leaf;")
    assert verdict(agent) == "SUCCESS"
    gateway.cli("revoke", agent.serial)
    assert verdict(agent) == "FAILED:certificate revoked"


def test_all_of_it_works_under_an_openssl_root_with_any_subject(gateway, outside_ca, nginx):
    files = outside_ca.directory
    gateway.cli("ca", "csr", "--out", files / "bridge.csr")
    (files / "bridge.ext").write_text(AUTHORITY)
    subject = "/DC=com/DC=example/C=CH/OU=Platform/OU=Agents+L=Bern/emailAddress=pki@example.com"
    signer = ("-CA", "ca.crt", "-CAkey", "ca.key", "-extfile", "bridge.ext", "-out", "bridge.crt")
    outside_ca.openssl("x509", "-req", "-in", "bridge.csr", "-subj", subject, *signer)
    root = outside_ca.certificate
    gateway.cli("ca", "import", files / "bridge.crt", root)
    gateway.cli("ca", "add-crl", outside_ca.crl(outside_ca.issue("unrelated")))

    good, revoked = gateway.issue("good"), gateway.issue("revoked")
    gateway.cli("revoke", revoked.serial)
    assert gateway.request("/", good).status == 200
    assert [ocsp(good, root), ocsp(revoked, root)] == ["good", "revoked"]
    _, verdict = nginx(root, f"ssl_crl {export_crls(gateway)};")
    assert [verdict(good), verdict(revoked)] == ["SUCCESS", "FAILED:certificate revoked"]


def test_the_manuals_examples_work(serve, tmp_path, monkeypatch):
    port = free_port()
    [(_, config)] = blocks("verifiers", "toml")
    config = config.replace("9480", str(port))
    gateway = serve("--demo", config=config, data_dir=tmp_path / ".drawbridge")
    monkeypatch.setenv("PKI", f"http://127.0.0.1:{port}/.drawbridge/pki")
    printed = "".join(run_examples("verifiers", gateway))
    for expected in ("agent.crt: OK", "agent.crt: good", "agent.crt: revoked", "Published"):
        assert expected in printed
