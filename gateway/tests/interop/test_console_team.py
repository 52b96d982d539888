"""The console's pages for agents, calls, people and servers, in headless Chromium."""

import csv
from urllib.parse import urljoin

import httpx
import pytest
from playwright.sync_api import expect

from agent_kit import identity_in
from harness import BINARY, PATIENCE, run, wait_for
from test_console import MCP, Requester, click, page, search, tool_call  # noqa: F401
from test_openapi import csr

PHONE, DESK = {"width": 390, "height": 844}, {"width": 1440, "height": 900}
CONFIG = """
roles.reader = ["mailbox:read"]
roles.writer = ["mailbox:read", "mailbox:send"]
[[route]]
path = "/down"
origin = "unix:absent.sock"
"""
# `page` is a fixture of test_console.py, and each test names it again.
# ruff: noqa: F811


@pytest.fixture
def gateway(serve):
    return serve("--demo", config=CONFIG)


def visit(page, name):
    assert page.goto(urljoin(page.url, name)).ok


def call(gateway, agent, tool):
    return gateway.request("/mcp", agent, tool_call(tool), MCP)


def test_an_agent_has_one_row_and_one_page_across_renewals(gateway, page):
    bot, quiet = gateway.issue("bot"), gateway.issue("bot-2")
    call(gateway, bot, "whoami")
    run(BINARY, "renew", "--identity", bot.directory)
    call(gateway, bot, "send_message")
    visit(page, "agents")
    rows = page.locator("[data-row]")
    expect(rows).to_have_text(["bot", "bot-2", "sample-agent"])
    expect(page.locator("[data-label='Last seen'] time")).to_have_count(1)
    call(gateway, quiet, "whoami")
    click(page, "Last seen", "link")
    expect(rows).to_have_text(["bot-2", "bot", "sample-agent"])
    click(page, "Last seen", "link")
    expect(rows).to_have_text(["sample-agent", "bot", "bot-2"])

    search(page, bot.serial)
    expect(page.locator(".state")).to_have_text(["active"])
    rows.click()
    expect(page.locator("[data-label=Call]").first).to_have_text("send_message")
    expect(page.locator("[data-label=Call]").last).to_have_text("whoami")
    expect(page.locator(".timeline rect.denied")).to_have_count(1)
    expect(page.locator(".phase.superseded")).to_have_count(1)
    expect(page.locator("#history .action")).to_contain_text(["renew", "issue"])
    click(page, "Whole history", "link")
    expect(page.locator("#results")).to_contain_text("bot of ops@example.com")
    expect(page.locator("#results")).not_to_contain_text("bot-2")


def test_a_sleeping_agent_is_listed_and_can_be_suspended(gateway, page):
    laptop = gateway.issue("laptop", "--ttl", "1s", "--offline", "1h")
    gone = gateway.issue("gone", "--ttl", "1s")
    wait_for(lambda: gateway.json("show", gone.serial)["state"] == "expired", "the expiry")
    visit(page, "agents")
    expect(page.locator("[data-row]")).to_have_text(["laptop", "sample-agent"])
    page.get_by_role("link", name="laptop", exact=True).click()
    expect(page.locator(".state")).to_have_text("offline")
    click(page, "Suspend")
    expect(page.locator(".state")).to_have_text("suspended")
    assert run(BINARY, "renew", "--identity", laptop.directory, check=False).returncode == 1
    page.get_by_label("mailbox:send").check()
    click(page, "Save")
    click(page, "Resume")
    expect(page.locator(".state")).to_have_text("offline")
    run(BINARY, "renew", "--identity", laptop.directory)
    assert call(gateway, laptop, "send_message").error is None


def test_calls_are_followed_filtered_and_exported(gateway, page):
    bot, other = gateway.issue("bot"), gateway.issue("other")
    hostile = '=HYPERLINK("<img src=x>")'
    click(page, "Calls", "link")
    expect(page.get_by_text("No calls match")).to_be_visible()
    for agent, tool in [(bot, "whoami"), (bot, hostile), (other, "send_message")]:
        call(gateway, agent, tool)
    calls = page.locator("[data-label=Call]")
    expect(calls).to_have_text(["send_message", hostile, "whoami"])
    expect(page.locator(".tile .figure")).to_have_text(["3", "1", "2", "0"])
    expect(page.locator("main img")).to_have_count(0)

    page.get_by_label("Outcome").select_option("denied")
    click(page, "Filter")
    expect(calls).to_have_count(2)
    page.locator(".chart a", has_text="bot: 0 allowed").locator("rect.denied").click()
    expect(calls).to_have_text([hostile])
    page.locator(".timeline a").click()
    expect(page.locator(".heading")).to_contain_text("From ")
    with page.expect_download() as download:
        click(page, "Export CSV", "link")
    with download.value.path().open(newline="", encoding="utf-8-sig") as file:
        rows = [(row["agent"], row["tool"], row["outcome"]) for row in csv.DictReader(file)]
    assert rows == [("bot", f"'{hostile}", "denied")]


def test_inviting_and_offboarding(gateway, page, tmp_path):
    click(page, "People", "link")
    click(page, "Invite someone", "link")
    page.get_by_label("email address").fill("kim@example.com")
    page.get_by_label("reader").check()
    page.get_by_label("mailbox:create").check()
    page.get_by_label("Offline window").fill("a while")
    click(page, "Create invitation")
    expect(page.get_by_role("alert")).to_contain_text("Offline window")
    page.get_by_label("Offline window").fill("2d")
    click(page, "Create invitation")
    _, *command = page.locator("#secret").inner_text().split()
    run(BINARY, *command, "--out", tmp_path / "kim")
    kim, bystander = identity_in(tmp_path / "kim"), gateway.issue("bystander")
    [record] = gateway.json("list", "--agent", "kim")
    assert sorted(record["scopes"]) == ["mailbox:create", "mailbox:read"]
    gateway.json("invite", "KIM@example.com")

    page.reload()
    assert command[1] not in page.content()
    row = page.get_by_role("row").filter(has_text="kim@example.com")
    expect(row.locator("[data-label=Agents]")).to_have_text("1")
    click(page, "Offboard kim@example.com", "link")
    expect(page.locator("#preview")).to_contain_text("kim-2")
    assert call(gateway, kim, "whoami").status == 200
    click(page, "Offboard")
    expect(row.locator(".state")).to_have_text("offboarded")
    assert call(gateway, kim, "whoami").error == "certificate_revoked"
    assert call(gateway, bystander, "whoami").status == 200
    assert gateway.cli("invite", "kim@example.com", check=False).returncode == 1


def test_approving_and_minting_for_another_sponsor(gateway, page):
    Requester(gateway, agent_name="triage")
    click(page, "Enrollments", "link")
    page.get_by_label("Sponsor").fill("support@example.com")
    page.get_by_label("writer").check()
    page.get_by_label("Other scopes").fill("mailbox:raed")
    click(page, "Approve")
    expect(page.locator(".notice.good")).to_contain_text("mailbox:raed; is it misspelt?")
    visit(page, "mint")
    page.get_by_label("Label").fill("builders")
    page.get_by_label("Sponsor").fill("support@example.com")
    page.get_by_label("reader").check()
    click(page, "Mint token")
    expect(page.locator("#secret")).to_be_visible()
    theirs = gateway.json("list", "--sponsor", "support@example.com")
    assert {record["agent"]: sorted(record["scopes"]) for record in theirs} == {
        "triage": ["mailbox:raed", "mailbox:read", "mailbox:send"],
        "builders": ["mailbox:read"],
    }


def test_servers_show_health_traffic_and_who_may_use_a_tool(gateway, page):
    writer = gateway.issue("a-writer", "--role", "writer")
    gateway.issue("a-reader", "--role", "reader")
    call(gateway, writer, "whoami")
    assert gateway.request("/down", writer).status == 502
    click(page, "Servers", "link")
    down, demo = (
        page.get_by_role("article").filter(has=page.get_by_role("heading", name=path))
        for path in ("/down", "/mcp")
    )
    expect(down.locator(".state")).to_have_text("failing")
    expect(down).to_contain_text("Last error")
    expect(down).to_contain_text("0 allowed, 0 denied, 1 failed")
    expect(demo.locator(".state")).to_have_text("healthy")
    rule = demo.get_by_role("row").filter(has_text="send_message")
    expect(rule.locator("[data-label='Roles that may']")).to_have_text("writer")
    expect(rule).to_contain_text("a-writer")
    expect(rule).not_to_contain_text("a-reader")
    gateway.cli("suspend", "--agent", "a-writer")
    expect(rule).not_to_contain_text("a-writer")


def test_without_a_call_store_the_pages_say_so(serve, page):
    off = serve("--demo", config="calls.enabled = false")
    page.goto(off.json("console")["url"])
    for name in ["./", "calls", "agent?name=sample-agent"]:
        visit(page, name)
        expect(page.get_by_text("No calls are kept")).to_be_visible()


def test_two_hundred_agents_fit_a_desk_and_a_phone(gateway, page):
    socket = httpx.HTTPTransport(uds=str(gateway.data_dir / "admin.sock"))
    scopes, request = ["mailbox:create", "mailbox:read", "mailbox:send"], csr()
    with httpx.Client(transport=socket, timeout=PATIENCE, trust_env=False) as admin:
        for number in range(200):
            agent = f"customer-support-triage-{number:03}"
            sponsor = f"firstname.lastname{number % 40}@engineering.example.com"
            body = {"agent": agent, "sponsor": sponsor, "scopes": scopes, "csr": request}
            admin.post("http://localhost/v1/issue", json=body).raise_for_status()
    caller = gateway.issue("a-caller-whose-name-is-as-long-as-names-can-be-in-a-certificate")
    for tool in ["whoami"] * 3 + [f"a_tool_with_a_long_name_{number}" for number in range(30)]:
        call(gateway, caller, tool)

    # The many small tools together do not shrink the largest one's bar.
    bar = page.locator(".chart a", has_text="whoami")
    expect(bar.locator("title")).to_have_text("whoami: 3 allowed, 0 denied")
    assert float(bar.locator("rect.allowed").get_attribute("width").rstrip("%")) > 95
    heights = "links => links.map(link => link.getBoundingClientRect().height)"
    pages = ["./", "agents", f"agent?name={agent}", "people", "calls", "servers", "credentials"]
    for size in (DESK, PHONE):
        page.set_viewport_size(size)
        for name in [*pages, "tokens", "invite", "mint", "audit"]:
            visit(page, name)
            assert page.evaluate("document.documentElement.scrollWidth") <= size["width"], name
            assert page.evaluate("document.documentElement.scrollHeight") < 4000, name
            for card in page.locator(".flush").all():
                assert card.evaluate("card => card.scrollWidth <= card.clientWidth"), name
            # A name that had wrapped would be twice as high.
            assert max(page.locator("[data-row]").evaluate_all(heights), default=0) < 25, name
