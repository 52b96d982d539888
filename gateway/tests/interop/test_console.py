"""The web console, in headless Chromium and with a plain HTTP client."""

import base64
import getpass
import hashlib
import http.client
import json
import re
import socket
import threading
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlsplit

import httpx
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from playwright.sync_api import expect

from harness import BINARY, PATIENCE, free_port, run

USER = getpass.getuser()
MCP = {"Content-Type": "application/json", "Accept": "application/json, text/event-stream"}
ROUTE = "[[route]]\npath = '/'\norigin = 'http://127.0.0.1:1'\n"


class Requester:
    """An agent that has asked to enroll."""

    def __init__(self, gateway, **words):
        self.gateway, self.key = gateway, Ed25519PrivateKey.generate()
        pem, der = (
            self.key.public_key().public_bytes(encoding, PublicFormat.SubjectPublicKeyInfo)
            for encoding in (Encoding.PEM, Encoding.DER)
        )
        self.fingerprint = hashlib.sha256(der).hexdigest()
        start = {
            "pubkey_pem": pem.decode(),
            "pop_signature": self.sign(f"enrollment-pop:v1|{self.fingerprint}"),
            "requester_name": "Support team",
            "requester_email": "support@example.com",
        }
        answer = gateway.request("/v1/enrollment/start", body=json.dumps(start | words))
        self.id = json.loads(answer.body)["session_id"]

    def sign(self, text):
        return base64.urlsafe_b64encode(self.key.sign(text.encode())).decode().rstrip("=")

    def status(self):
        proof = {"X-Enrollment-Proof": self.sign(f"enrollment-status:v1|{self.id}")}
        answer = self.gateway.request(f"/v1/enrollment/{self.id}/status", headers=proof)
        return json.loads(answer.body)


def tool_call(name, **more):
    params = {"name": name, **more}
    return json.dumps({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params})


def login_link(gateway):
    return gateway.json("console")["url"]


def plain_client(**options):
    return httpx.Client(follow_redirects=True, trust_env=False, timeout=PATIENCE, **options)


def log_in(client, gateway):
    """Returns the CSRF token. The client's paths then start at the console's base."""
    home = client.get(login_link(gateway)).raise_for_status()
    client.base_url = home.url
    return re.search(r'name="csrf" value="(\w+)"', home.text)[1]


def click(page, name, role="button"):
    page.get_by_role(role, name=name).first.click()


def search(page, words):
    page.get_by_role("searchbox").fill(words)
    click(page, "Search")


@pytest.fixture
def gateway(serve):
    return serve("--demo")


@pytest.fixture
def client():
    with plain_client() as client:
        yield client


@pytest.fixture
def page(browser, gateway, request):
    """Logged in. A script error or a violation of the CSP fails the test."""
    scripts = getattr(request, "param", "script") == "script"
    context = browser.new_context(java_script_enabled=scripts, ignore_https_errors=True)
    context.set_default_timeout(PATIENCE * 1000)
    page, faults = context.new_page(), []
    page.on("pageerror", faults.append)
    page.on("console", lambda line: "Security Policy" in line.text and faults.append(line.text))
    page.goto(login_link(gateway))
    yield page
    context.close()
    assert not faults


with_and_without_script = pytest.mark.parametrize("page", ["script", "no script"], indirect=True)


@with_and_without_script
def test_approving(gateway, page):
    requester = Requester(gateway)
    page.goto(f"{gateway.url}/proxy/enrollments")
    expect(page.locator(".fingerprint")).to_have_text(requester.fingerprint)
    page.get_by_label("Agent name").fill("sample-agent")
    page.get_by_label("Scopes").fill("mailbox:read, mailbox:send")
    with page.expect_response("**/approve") as refusal:
        click(page, "Approve")
    assert refusal.value.status == 409
    expect(page.get_by_role("alert")).to_contain_text("is taken")
    assert requester.status()["status"] == "pending"

    page.get_by_label("Agent name").fill("triage-bot")
    click(page, "Approve")
    expect(page.locator(".notice.good")).to_contain_text("Approved triage-bot")
    assert requester.status()["capabilities"] == ["mailbox:read", "mailbox:send"]
    assert gateway.json("list", "--agent", "triage-bot")[0]["sponsor"] == USER
    assert gateway.json("audit")[-1]["caller"] == f"console:{USER}"


def test_rejecting_a_request_that_arrives_while_the_page_is_open(gateway, page):
    click(page, "Enrollments", "link")
    expect(page.get_by_text("Nobody is waiting")).to_be_visible()
    requester = Requester(gateway)
    page.get_by_label("Reason for rejecting").fill("unknown key")
    Requester(gateway)
    expect(page.get_by_role("article")).to_have_count(2)
    click(page, "Reject")
    expect(page.get_by_role("article")).to_have_count(1)
    status = requester.status()
    assert (status["status"], status["rejection_reason"]) == ("rejected", "unknown key")


@with_and_without_script
def test_revoking_after_a_preview_closes_a_stream(gateway, page):
    agent, bystander = gateway.issue("deploy-bot"), gateway.issue("bystander")
    connection = http.client.HTTPSConnection(
        "localhost", gateway.port, context=gateway.tls(agent), timeout=PATIENCE
    )
    count = tool_call("count", arguments={"to": 600}, _meta={"progressToken": 1})
    connection.request("POST", "/mcp", count, MCP)
    stream = connection.getresponse()
    assert stream.readline()

    click(page, "Agents", "link")
    row = page.get_by_role("row").filter(has_text="deploy-bot")
    expect(row.locator("[data-label=Connections]")).to_have_text("1")
    click(page, "Revoke deploy-bot", "link")
    click(page, "All of its sponsor", "link")
    expect(page.locator("#preview")).to_contain_text("bystander")
    click(page, "This credential", "link")
    expect(page.locator("#preview")).to_contain_text("revoke 1 credential and close 1 connection")
    assert gateway.json("show", agent.serial)["connections"] == 1

    page.get_by_label("Reason").fill("laptop lost")
    click(page, "Revoke")
    expect(page.locator(".notice.good")).to_contain_text("closed 1 connection")
    with pytest.raises((http.client.IncompleteRead, ConnectionError)):
        stream.read()
    assert gateway.request("/mcp", agent).error == "certificate_revoked"
    assert gateway.json("show", agent.serial)["reason"] == "laptop lost"
    assert gateway.json("show", bystander.serial)["state"] == "active"


def test_scopes_suspension_and_bans(gateway, page):
    agent = gateway.issue("deploy-bot", "--scope", "old")
    click(page, "Agents", "link")
    page.get_by_role("link", name="deploy-bot", exact=True).click()
    page.get_by_label("Scopes").fill("new")
    click(page, "Save")
    expect(page.locator(".notice.good")).to_contain_text("saved")
    assert gateway.json("show", agent.serial)["scopes"] == ["new"]
    for action, state in [("Suspend", "suspended"), ("Resume", "active")]:
        click(page, action)
        expect(page.locator(".state")).to_have_text(state)
        assert gateway.json("show", agent.serial)["state"] == state

    click(page, "Revoke", "link")
    click(page, "The whole agent", "link")
    expect(page.locator(".notice.warning")).to_contain_text("bans agent deploy-bot")
    click(page, "Revoke")
    expect(page.locator(".state")).to_have_text("revoked")
    assert len(gateway.json("bans")) == 1
    click(page, "Bans", "link")
    click(page, "Lift ban")
    expect(page.locator(".notice.good")).to_contain_text("Lifted")
    assert gateway.json("bans") == []


@with_and_without_script
def test_a_minted_token_is_shown_once(gateway, page):
    click(page, "Tokens", "link")
    click(page, "New token", "link")
    page.get_by_label("Label").fill("build fleet")
    page.get_by_label("Max agents").fill("many")
    click(page, "Mint token")
    expect(page.get_by_role("alert")).to_contain_text("Max agents")
    page.get_by_label("Max agents").fill("3")
    click(page, "Mint token")
    token = page.locator("#secret").inner_text()
    redemption = json.dumps({"enrollment_token": token, "agent_handle": "builder"})
    assert "agent_key" in json.loads(gateway.request("/v1/enroll", body=redemption).body)

    if page.url.endswith("/mint"):
        click(page, "Done", "link")
    page.reload()
    assert token not in page.content()
    expect(page.locator("[data-label=Agents]")).to_have_text("1 of 3")
    assert [minted["sponsor"] for minted in gateway.json("token", "list")] == [USER]


def test_a_minted_token_is_only_in_the_answer_to_the_form(gateway, client):
    form = {"csrf": log_in(client, gateway), "label": "fleet"}
    assert "pk_enroll_" in client.post("mint", data=form, follow_redirects=False).text
    assert "pk_enroll_" not in client.get("tokens").text


def test_search_and_paging(gateway, page):
    names = [f"worker-{number:02}" for number in range(55)]
    serials = [gateway.issue(name).serial for name in names]
    click(page, "Agents", "link")
    search(page, "WORKER ops@")
    rows = page.locator("[data-row]")
    expect(rows).to_have_text(names[:50])
    click(page, "Next page", "link")
    expect(rows).to_have_text(names[50:])
    expect(page.get_by_role("link", name="Next page")).to_have_count(0)

    gateway.cli("revoke", serials[54])
    expect(rows).to_have_text(names[50:54])
    click(page, "revoked", "link")
    expect(rows).to_have_text(names[54:])

    click(page, "Audit", "link")
    search(page, "issue worker")
    named = page.locator("td.wide a")
    expect(named).to_have_text(names[:4:-1])
    click(page, "Older", "link")
    expect(named).to_have_text(names[4::-1])
    click(page, "Verify the chain")
    expect(page.locator(".notice.good")).to_contain_text("intact")


def test_the_chart_counts_calls_and_denials(gateway, page):
    agent = gateway.issue("reader")
    for tool in ["whoami", "whoami", "send_message"]:
        gateway.request("/mcp", agent, tool_call(tool), MCP)
    expect(page.locator(".chart title")).to_have_text(
        [
            "reader: 2 allowed, 1 denied",
            "whoami: 2 allowed, 0 denied",
            "send_message: 0 allowed, 1 denied",
        ]
    )


def test_the_keyboard(page):
    page.keyboard.type("ga")
    page.wait_for_url("**/agents")
    page.keyboard.type("/")
    expect(page.get_by_role("searchbox")).to_be_focused()
    for key in ["Escape", "j", "Enter"]:
        page.keyboard.press(key)
    expect(page.get_by_role("heading", level=1)).to_have_text("sample-agent")


def test_requester_text_stays_text(gateway, page):
    markup = '"><img src=x onerror=alert(1)><script>alert(1)</script>'
    hostile = f"{markup}\u202e\x1b\n"
    fields = ["requester_name", "requester_email", "reason", "device_info"]
    Requester(gateway, agent_name=markup, **dict.fromkeys(fields, hostile))
    click(page, "Enrollments", "link")
    expect(page.locator("article bdi")).to_have_text([markup + r"\u{202e}\u{1b}\n"] * 4)
    expect(page.get_by_label("Agent name")).to_have_value(markup)
    expect(page.locator("main img, main script")).to_have_count(0)


def test_a_link_works_once_and_previews_do_not_use_it(gateway, client):
    link = login_link(gateway)
    assert client.head(link).status_code == 403
    for preview in [{"Sec-Purpose": "prefetch"}, {"Sec-Fetch-Dest": "image"}]:
        assert client.get(link, headers=preview).status_code == 403
    assert not client.cookies

    home = client.get(link).raise_for_status()
    assert {"HttpOnly", "SameSite=Lax"} <= set(home.history[0].headers["Set-Cookie"].split("; "))
    policy = home.headers["Content-Security-Policy"]
    assert "frame-ancestors 'none'" in policy
    assert "unsafe" not in policy
    code = link.rpartition("=")[2]
    assert code not in f"{home.url}{home.text}{gateway.process.output()}"
    with plain_client() as latecomer:
        assert latecomer.get(link).status_code == 403
        assert not latecomer.cookies


def test_nothing_is_shown_or_done_after_logging_out(gateway, client):
    requester, csrf = Requester(gateway), log_in(client, gateway)
    cookie = {"Cookie": f"drawbridge_console={client.cookies['drawbridge_console']}"}
    client.post("logout", data={"csrf": csrf}).raise_for_status()
    for headers in [{}, cookie]:
        for path in ["", "enrollments", "agents", "tokens", "bans", "audit"]:
            answer = client.get(path, headers=headers)
            assert (answer.status_code, "drawbridge console" in answer.text) == (403, True)
        form = {"csrf": csrf, "id": requester.id, "agent": "intruder"}
        assert client.post("approve", data=form, headers=headers).status_code == 403
    assert requester.status()["status"] == "pending"


def test_forged_and_oversized_forms_are_refused(gateway, client):
    requester = Requester(gateway)
    form = {"csrf": log_in(client, gateway), "id": requester.id, "agent": "triage-bot"}
    for change, headers, status in [
        ({"csrf": ""}, {}, 403),
        ({"csrf": "0" * 64}, {}, 403),
        ({}, {"Origin": gateway.url}, 403),
        ({}, {"Origin": "null"}, 403),
        ({}, {"Sec-Fetch-Site": "same-site"}, 403),
        ({}, {"Host": "rebound.example"}, 421),
        ({"scopes": "a" * (256 << 10)}, {}, 413),
    ]:
        assert client.post("approve", data=form | change, headers=headers).status_code == status
    assert client.get("approve", params=form).status_code == 405
    assert requester.status()["status"] == "pending"
    client.post("approve", data=form).raise_for_status()
    assert requester.status()["status"] == "approved"


def test_a_browsers_cookie_changes_nothing_elsewhere(gateway, page, client):
    click(page, "Tokens", "link")
    click(page, "New token", "link")
    page.get_by_label("Label").fill("from the browser")
    click(page, "Mint token")
    expect(page.locator("#secret")).to_be_visible()
    cookie = {"Cookie": "{name}={value}".format(**page.context.cookies()[0])}
    form = {"csrf": page.locator("body").get_attribute("data-csrf"), "label": "from elsewhere"}
    answer = client.post(page.url.replace("tokens", "mint"), data=form, headers=cookie)
    assert (answer.status_code, "another browser" in answer.text) == (403, True)
    assert len(gateway.json("token", "list")) == 1


def test_the_cookie_stays_away_from_other_servers_on_the_host(serve, page, echo):
    first = page.url
    page.goto(echo)
    assert '"path"' in page.content()
    assert "drawbridge_console" not in page.content()
    for url in [login_link(serve("--demo")), first]:
        assert page.goto(url).status == 200


def test_the_edge_strips_the_cookie_both_ways(serve, client):
    class Planter(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(204)
            self.send_header("Received", self.headers["Cookie"])
            self.send_header("Set-Cookie", f"{cookie.name}=planted")
            self.send_header("Set-Cookie", "theme=light")
            self.end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 0), Planter) as origin:
        threading.Thread(target=origin.serve_forever, args=(0.02,), daemon=True).start()
        gateway = serve("--origin", f"http://127.0.0.1:{origin.server_port}", "--public", "/")
        log_in(client, gateway)
        (cookie,) = client.cookies.jar
        sent = {"Cookie": f"{cookie.name}={cookie.value}; theme=dark"}
        answer = gateway.request(cookie.path, headers=sent)
        origin.shutdown()
    assert answer.headers["Received"] == "theme=dark"
    assert answer.headers.get_all("Set-Cookie") == ["theme=light"]


def test_beyond_loopback_the_console_speaks_tls(serve):
    gateway = serve("--demo", config="console.listen = '0.0.0.0:0'")
    with plain_client(verify=gateway.tls()) as client:
        log_in(client, gateway)
        assert client.base_url.scheme == "https"
        assert [cookie.secure for cookie in client.cookies.jar] == [True]


def test_a_certificate_that_does_not_cover_the_console_is_refused(gateway, tmp_path):
    unfit, file = gateway.issue("not-a-server"), tmp_path / "drawbridge.toml"
    file.write_text(
        f"{ROUTE}[tls]\ncertificate = '{unfit.certificate}'\nkey = '{unfit.key}'\n"
        "[console]\nlisten = '0.0.0.0:0'"
    )
    refusal = run(BINARY, "check-config", file, check=False).stderr
    assert "does not cover the console's host" in refusal


def test_silent_connections_are_bounded_and_dropped(gateway, client):
    agent, link = gateway.issue("deploy-bot"), login_link(gateway)
    descriptors = Path(f"/proc/{gateway.process.child.pid}/fd")
    before = len(list(descriptors.iterdir()))
    with ExitStack() as crowd:
        for _ in range(60):
            address = ("127.0.0.1", urlsplit(link).port)
            crowd.enter_context(socket.create_connection(address))
        gateway.cli("revoke", agent.serial)
        assert len(list(descriptors.iterdir())) < before + 40
        client.get(link).raise_for_status()


def test_behind_a_proxy_the_console_answers_to_its_url(serve, client):
    port, url = free_port(), "https://console.example.com"
    gateway = serve("--demo", config=f"[console]\nlisten = '127.0.0.1:{port}'\nurl = '{url}'")
    gateway.process.expect(f"console is at {url}")
    link = login_link(gateway).replace(url, f"http://127.0.0.1:{port}")
    answer = client.get(link, headers={"Host": urlsplit(url).netloc}, follow_redirects=False)
    assert (answer.status_code, "; Secure" in answer.headers["Set-Cookie"]) == (303, True)


def test_the_console_can_be_turned_off(serve):
    gateway = serve("--demo", config="console.enabled = false")
    assert "the console is off" in gateway.cli("console", check=False).stderr
    assert gateway.request("/proxy/enrollments").status == 404


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("listen = '0.0.0.0:9444'\nurl = 'http://localhost:9444'", "must start with https://"),
        ("listen = '127.0.0.1:9444'\nurl = 'http://example.com'", "only for a loopback host"),
        ("url = 'https://console.example.com'", "needs a fixed port"),
    ],
)
def test_unsafe_settings_are_refused(settings, cause, tmp_path):
    file = tmp_path / "drawbridge.toml"
    file.write_text(f"{ROUTE}[console]\n{settings}")
    assert cause in run(BINARY, "check-config", file, check=False).stderr
