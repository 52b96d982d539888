// Adds live state, ticking times and shortcuts. Every page works without it.

const POLL_MS = 2000;
const { body } = document;
const clockSkew = Number(body.dataset.now) - Date.now();
const all = (selector, root = document) => [...root.querySelectorAll(selector)];

// Storage is private to this port and the cookie is not, so forms also carry a key from there.
const browserKey = loadBrowserKey();

function loadBrowserKey() {
  const name = `key:${new URL(".", location.href).pathname}`;
  try {
    localStorage[name] ??= crypto.randomUUID();
    return localStorage[name];
  } catch {
    return "";
  }
}

function enhance(root) {
  for (const form of all("form[method=post]", root)) {
    const input = document.createElement("input");
    form.append(Object.assign(input, { type: "hidden", name: "browser_key", value: browserKey }));
  }
  tick(root);
}

function rough(milliseconds) {
  const seconds = Math.max(0, Math.floor(milliseconds / 1000));
  const [minutes, hours, days] = [60, 3600, 86400].map((unit) => Math.floor(seconds / unit));
  if (days) return `${days}d ${hours % 24}h`;
  if (hours) return `${hours}h ${minutes % 60}m`;
  return minutes ? `${minutes}m ${seconds % 60}s` : `${seconds}s`;
}

function tick(root) {
  const now = Date.now() + clockSkew;
  for (const time of all("time", root)) {
    const left = Date.parse(time.dateTime) - now;
    const text = "until" in time.dataset ? rough(left) : `${rough(-left)} ago`;
    if (time.textContent !== text) time.textContent = text;
  }
}

// A request never moves under the pointer: a decided one is greyed out, and new ones go last.
function keep(region, fresh) {
  const waiting = new Set([...fresh.children].map((card) => card.id));
  for (const card of region.children) card.inert = !waiting.has(card.id);
  region.append(...[...fresh.children].filter((card) => !document.getElementById(card.id)));
}

function replace(region, fresh) {
  const selection = getSelection();
  const isSelected = !selection.isCollapsed && region.contains(selection.anchorNode);
  if (region.isEqualNode(fresh) || isSelected || region.matches(":active")) return;
  const focused = region.contains(document.activeElement) ? document.activeElement : null;
  region.replaceChildren(...fresh.childNodes);
  if (focused) {
    const twin = all("a, button", region).find((other) => target(other) === target(focused));
    twin?.focus({ preventScroll: true });
  }
}

function target(control) {
  return control.form?.outerHTML ?? control.getAttribute("href");
}

function report(state, text) {
  const pulse = document.getElementById("pulse");
  if (pulse.textContent !== text) Object.assign(pulse, { className: state, textContent: text });
}

async function refresh() {
  const response = await fetch(location.href, { headers: { "Drawbridge-Refresh": "1" } });
  if (!response.ok) {
    report("lost", response.status === 403 ? "Logged out" : "Out of date");
    return;
  }
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  enhance(page);
  tick(document);
  for (const region of all("[data-live]")) {
    const fresh = page.getElementById(region.id);
    if (fresh) (region.dataset.live === "keep" ? keep : replace)(region, fresh);
  }
  report("live", "Live");
}

// A page that is slow to make is asked for less often.
async function poll() {
  const started = performance.now();
  if (!document.hidden) await refresh().catch(() => report("lost", "Offline"));
  setTimeout(poll, Math.min(POLL_MS + 10 * (performance.now() - started), 60_000));
}

function step(by) {
  const rows = all("[data-row]:not([inert])");
  const at = rows.findIndex((row) => row.contains(document.activeElement));
  rows[Math.max(0, Math.min(rows.length - 1, at + by))]?.focus();
}

const shortcuts = new Map([
  ["/", () => document.querySelector("[role=search] input")?.select()],
  ["?", () => document.getElementById("keys").togglePopover()],
  ["j", () => step(1)],
  ["k", () => step(-1)],
]);
let previousKey = "";

document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.target.matches("input, select")) {
    if (event.key === "Escape") event.target.blur();
    return;
  }
  const section = previousKey === "g" && all("[data-key]").find((a) => a.dataset.key === event.key);
  previousKey = event.key;
  const action = section ? () => section.click() : shortcuts.get(event.key);
  if (action) {
    event.preventDefault();
    action();
  }
});

for (const button of all("[data-copy]")) {
  button.hidden = !navigator.clipboard;
  button.addEventListener("click", async () => {
    await navigator.clipboard.writeText(document.getElementById(button.dataset.copy).textContent);
    button.textContent = "Copied";
  });
}

// A reload then shows the list, instead of making another token or invitation.
for (const secret of all("#secret")) history.replaceState(null, "", secret.dataset.after);

enhance(document);
document.getElementById("help").hidden = false;
setInterval(tick, 1000, document);
if (browserKey && !("bound" in body.dataset)) {
  const proofs = new URLSearchParams({ csrf: body.dataset.csrf, browser_key: browserKey });
  fetch("bind", { method: "POST", body: proofs, keepalive: true });
}
if ("polls" in body.dataset && document.querySelector("main [data-live]:not(#fault)")) {
  report("live", "Live");
  setTimeout(poll, POLL_MS);
}
