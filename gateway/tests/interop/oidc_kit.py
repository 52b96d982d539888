"""An organisation: npm's oidc-provider, a gateway that trusts it, and people with browsers."""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from playwright.sync_api import Browser, Page, expect

from agent_kit import identity_in
from harness import BINARY, PATIENCE, Gateway, Identity, Process

# Characters that have to be escaped in Basic authentication.
SECRET = "s3cret+/=:% ~"
RULES = """
[[oidc.sponsor]]
domain = "example.com"
scopes = ["mailbox:read"]
max_ttl = "4h"

[[oidc.sponsor]]
group = "mail"
scopes = ["mailbox:send"]
max_ttl = "30m"

[[oidc.sponsor]]
email = "Root@example.com"
admin = true
"""
ACCOUNTS = {
    "alice": {"email": "alice@example.com", "email_verified": True},
    "bob": {"email": "bob@example.com", "email_verified": True, "groups": ["staff", "mail"]},
    "root": {"email": "root@example.com", "email_verified": True},
    "unverified": {"email": "root@example.com", "email_verified": False},
    "outsider": {"email": "outsider@example.org", "email_verified": True},
}


def click(page: Page, name: str) -> None:
    page.get_by_role("button", name=name).first.click()


def expect_alert(page: Page, words: str) -> None:
    expect(page.get_by_role("alert")).to_contain_text(words)


@dataclass(frozen=True)
class Login:
    """A running `enroll --login`."""

    process: Process
    directory: Path

    def shown(self, label: str) -> str:
        return self.process.expect(rf"{label}: +(\S+)\n")[1]

    def authorise(self, page: Page, code: str | None = None) -> None:
        page.get_by_label("The code").fill(code or self.shown("code"))
        with page.expect_navigation():
            click(page, "Authorise")

    def identity(self) -> Identity:
        assert self.process.wait() == 0, self.process.output()
        return identity_in(self.directory)

    def fails(self, words: str) -> None:
        assert self.process.wait() == 1
        assert words in self.process.output()
        assert not (self.directory / "agent.crt").exists()


class Organisation:
    def __init__(
        self,
        gateway: Gateway,
        browser: Browser,
        spawn: Callable[..., Process],
        node: Callable[..., Process],
    ) -> None:
        """The gateway must have been started with a configuration file."""
        self.gateway, self.browser, self.spawn = gateway, browser, spawn
        self.home = gateway.data_dir.parent
        self.accounts = self.home / "accounts.json"
        self.accounts.write_text(json.dumps(ACCOUNTS))
        (self.home / "client.secret").write_text(SECRET + "\n")
        callback = f"{gateway.url}/v1/oidc/callback"
        provider = node("oidc_provider.mjs", callback, SECRET, self.accounts)
        self.issuer = provider.expect(r"provider on (\S+) ")[1]
        self.configure()

    def configure(self, rules: str = RULES, client: str = "confidential") -> None:
        secret = 'client_secret_file = "client.secret"' if client == "confidential" else ""
        login = f'[oidc.login]\nissuer = "{self.issuer}"\nclient_id = "{client}"\n{secret}\n'
        scopes = 'provider_scopes = ["email", "groups"]\n'
        (self.home / "drawbridge-0.toml").write_text(login + scopes + rules)
        self.gateway.cli("reload")

    def set_address(self, subject: str, email: str) -> None:
        accounts = json.loads(self.accounts.read_text())
        accounts[subject] = {"email": email, "email_verified": True}
        self.accounts.write_text(json.dumps(accounts))

    def ask(self, name: str, *flags: object) -> Login:
        out = self.home / f"{name}-{os.urandom(4).hex()}"
        place = (self.gateway.url, "--ca", self.gateway.ca, "--out", out)
        return Login(self.spawn(BINARY, "enroll", *place, "--login", "--name", name, *flags), out)

    def open(self, url: str) -> Page:
        """In a browser that has no cookies."""
        context = self.browser.new_context(ignore_https_errors=True)
        context.set_default_timeout(PATIENCE * 1000)
        page = context.new_page()
        page.goto(url)
        return page

    def sign_in(self, subject: str, page: Page) -> Page:
        page.locator("[name=login]").fill(subject)
        page.locator("[name=password]").fill("any")
        click(page, "Sign-in")
        click(page, "Continue")
        page.wait_for_url(lambda url: not url.startswith(f"{self.issuer}/"))
        return page

    def consent(self, subject: str, login: Login) -> Page:
        return self.sign_in(subject, self.open(login.shown("link")))

    def sponsor(self, subject: str, name: str, *flags: object) -> Identity:
        login = self.ask(name, *flags)
        login.authorise(self.consent(subject, login))
        return login.identity()

    def console(self, subject: str) -> Page:
        page = self.open(self.gateway.json("console")["url"].split("/login")[0])
        page.get_by_role("link", name="Sign in").click()
        return self.sign_in(subject, page)

    def record(self, identity: Identity) -> Any:
        return self.gateway.json("show", identity.serial)
