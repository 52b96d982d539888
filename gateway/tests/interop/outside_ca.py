"""A client CA run with the openssl command, as an operator would run one."""

from collections.abc import Sequence
from pathlib import Path

from harness import Identity, run

P256 = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256")
CLIENT = "basicConstraints=CA:FALSE\nkeyUsage=digitalSignature\nextendedKeyUsage=clientAuth\n"
SERVER = "extendedKeyUsage=serverAuth\nsubjectAltName=DNS:localhost\n"
CONFIG = """
[ca]
default_ca = outside
[outside]
database = index.txt
certificate = ca.crt
private_key = ca.key
default_md = sha256
default_crl_days = 1
[version_2]
authorityKeyIdentifier = keyid
"""


class OutsideCa:
    def __init__(self, directory: Path) -> None:
        directory.mkdir()
        self.directory = directory
        self.certificate = directory / "ca.crt"
        (directory / "ca.cnf").write_text(CONFIG)
        (directory / "index.txt").touch()
        files = ("-noenc", "-keyout", "ca.key", "-out", "ca.crt")
        profile = ("-subj", "/CN=Outside CA", "-addext", "keyUsage=keyCertSign,cRLSign")
        self.openssl("req", "-x509", *P256, *files, *profile)

    def openssl(self, *words: object) -> str:
        return run("openssl", *words, cwd=self.directory).stdout

    def issue(
        self,
        name: str,
        *flags: object,
        extensions: str = CLIENT,
        new_key: Sequence[str] = P256,
    ) -> Identity:
        """`flags` go to `openssl x509`. The serial is as openssl prints it: `serial=…`."""
        key, request, certificate = (self.directory / f"{name}.{x}" for x in ("key", "csr", "crt"))
        subject = f"/OU=platform/CN={name}"
        self.openssl("req", *new_key, "-noenc", "-keyout", key, "-out", request, "-subj", subject)
        if extensions:
            (self.directory / "leaf.ext").write_text(extensions)
            flags = (*flags, "-extfile", "leaf.ext")
        signer = ("-CA", "ca.crt", "-CAkey", "ca.key")
        self.openssl("x509", "-req", "-in", request, *signer, "-out", certificate, *flags)
        serial = self.openssl("x509", "-in", certificate, "-noout", "-serial").strip()
        return Identity(certificate, key, serial)

    def crl(self, revoked: Identity, *flags: object) -> Path:
        """`flags` go to `openssl ca -gencrl`, which makes version 1 unless given extensions."""
        self.openssl("ca", "-config", "ca.cnf", "-revoke", revoked.certificate)
        self.openssl("ca", "-config", "ca.cnf", "-gencrl", "-out", "ca.crl", *flags)
        return self.directory / "ca.crl"
