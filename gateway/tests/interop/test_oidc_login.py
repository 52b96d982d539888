"""A person sponsors an agent: headless Chromium, and a provider that we did not write."""

import hashlib
import json
from datetime import datetime

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from playwright.sync_api import expect

from agent_kit import STATELESS, Stdio
from oidc_kit import RULES, SECRET, click, expect_alert


def minutes_of_life(record):
    start, end = (datetime.fromisoformat(record[key]) for key in ("issued_at", "not_after"))
    return (end - start).total_seconds() // 60


@pytest.mark.parametrize("client", ["confidential", "public"])
def test_a_login_ends_in_a_tool_call(organisation, client, tmp_path):
    gateway = organisation.gateway
    organisation.configure(client=client)
    login = organisation.ask("helper", "--scope", "mailbox:read")
    page = organisation.consent("alice", login)
    for shown in ("alice@example.com", "helper", login.shown("key SHA-256"), "mailbox:read", "4h"):
        expect(page.get_by_role("main")).to_contain_text(shown)
    assert login.shown("code") not in login.shown("link") + page.content()
    login.authorise(page, login.shown("code").lower().replace("-", " "))
    expect(page.get_by_role("heading")).to_have_text("Authorised")

    identity = login.identity()
    leaf = x509.load_pem_x509_certificate(identity.certificate.read_bytes())
    key = leaf.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
    assert hashlib.sha256(key).hexdigest() == login.shown("key SHA-256")
    place = (f"{gateway.url}/mcp", "--identity", identity.directory)
    with Stdio(tmp_path / "host", STATELESS, *place) as host:
        assert host.call("whoami") == (
            f"agent=helper sponsor=alice@example.com serial={identity.serial} scopes=mailbox:read"
        )
    assert organisation.record(identity)["sponsor_id"] == f"{organisation.issuer}#alice"
    assert organisation.record(identity)["attributes"] == {"offline": "7days"}

    expect_alert(organisation.open(login.shown("link")), "already been decided")
    logs = gateway.process.output() + (gateway.data_dir / "access.log").read_text()
    assert "/v1/oidc" in logs
    for secret in (SECRET, "code=", login.shown("code"), login.shown("link").split("=")[1]):
        assert secret not in logs


def test_wrong_codes_end_the_login(organisation):
    login = organisation.ask("helper")
    page = organisation.consent("alice", login)
    for _ in range(4):
        login.authorise(page, "AAAA-AAAA")
        expect_alert(page, "not the code")
    # The count is the request's, so signing in again gains no guess.
    page = organisation.consent("bob", login)
    login.authorise(page, "AAAA-AAAA")
    expect_alert(page, "too many times")
    login.fails("too many times")


def test_declining_at_the_provider_and_denying(organisation):
    login = organisation.ask("helper")
    page = organisation.open(login.shown("link"))
    page.get_by_role("link", name="Cancel").click()
    expect_alert(page, "access_denied")

    page = organisation.consent("alice", login)
    click(page, "Deny")
    expect(page.get_by_role("heading")).to_have_text("Denied")
    login.fails("alice@example.com denied the request")


def test_rules_bound_scopes_and_lifetime(organisation):
    login = organisation.ask("mailer", "--scope", "mailbox:read", "--scope", "mailbox:send")
    page = organisation.consent("alice", login)
    expect_alert(page, "may not grant the scope mailbox:send")
    expect(page.get_by_role("button", name="Authorise")).to_have_count(0)
    form = {"form_secret": page.locator("[name=form_secret]").input_value()}
    forced = page.request.post(page.url, form=form | {"code": login.shown("code")})
    assert forced.headers["drawbridge-error"] == "scope_denied"

    login.authorise(organisation.consent("bob", login))
    by_group = organisation.record(login.identity())
    assert (by_group["scopes"], minutes_of_life(by_group)) == (["mailbox:read", "mailbox:send"], 30)
    for ttl, minutes in [("24h", 240), ("10m", 10)]:
        identity = organisation.sponsor("bob", "reader", "--scope", "mailbox:read", "--ttl", ttl)
        assert minutes_of_life(organisation.record(identity)) == minutes


def test_a_rule_that_goes_while_the_page_is_open_grants_nothing(organisation):
    login = organisation.ask("helper")
    page = organisation.consent("alice", login)
    organisation.configure(RULES.replace('domain = "example.com"', 'domain = "example.net"'))
    login.authorise(page)
    expect_alert(page, "no rule lets alice@example.com")


def test_only_a_verified_address_of_the_domain_counts(organisation):
    login = organisation.ask("helper")
    expect_alert(organisation.consent("unverified", login), "has not verified an e-mail address")
    expect_alert(organisation.consent("outsider", login), "no rule lets outsider@example.org")


def test_a_name_stays_with_its_sponsor(organisation):
    organisation.sponsor("alice", "helper")
    login = organisation.ask("Helper")
    login.authorise(organisation.consent("bob", login))
    login.fails("belongs to someone else")


def test_the_browser_session_opens_no_route_and_reaches_no_origin(organisation, echo):
    gateway = organisation.gateway
    route = f'[[route]]\npath = "/open"\norigin = "{echo}"\naccess = "public"\n'
    organisation.configure(RULES + route)
    page = organisation.consent("alice", organisation.ask("helper"))
    [cookie] = page.context.cookies(gateway.url)
    assert cookie["httpOnly"]
    assert cookie["secure"]
    page.context.add_cookies([{"name": "theme", "value": "dark", "url": gateway.url}])

    assert page.goto(f"{gateway.url}/mcp").headers["drawbridge-error"] == "certificate_required"
    assert json.loads(page.goto(f"{gateway.url}/open").text())["headers"]["cookie"] == "theme=dark"
    assert page.goto(f"{gateway.url}/v1/oidc/consent").ok


@pytest.mark.parametrize("address", ["alice@example.com", "A.New@example.com"])
def test_offboarding_survives_a_changed_address(organisation, address):
    gateway = organisation.gateway
    before, bystander = organisation.sponsor("alice", "one"), organisation.sponsor("bob", "other")
    organisation.set_address("alice", "a.new@example.com")
    after = organisation.sponsor("alice", "two")
    login = organisation.ask("three")
    undecided = organisation.consent("alice", login)

    assert gateway.json("revoke", "--sponsor", address)["changed"] == 2
    for identity in (before, after):
        assert gateway.request("/mcp", identity).error == "certificate_revoked"
    assert organisation.record(bystander)["state"] == "active"
    login.authorise(undecided)
    login.fails("banned")

    organisation.set_address("alice", "third@example.com")
    login = organisation.ask("four")
    expect_alert(organisation.consent("alice", login), "banned")
    gateway.cli("unban", "--sponsor", address)
    login.authorise(organisation.consent("alice", login))
    assert organisation.record(login.identity())["sponsor"] == "third@example.com"
