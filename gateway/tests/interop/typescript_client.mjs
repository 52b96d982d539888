// Calls one tool with the official TypeScript SDK, and prints each event as a line of JSON.
// Arguments: SDK generation (1 or 2), revision, URL, identity directory, tool, its JSON arguments.

import { readFileSync } from "node:fs";
import { join } from "node:path";
import { Agent, fetch } from "undici";

const [generation, revision, url, identity, name, input] = process.argv.slice(2);
const report = (event) => console.log(JSON.stringify(event));

const read = (file) => readFileSync(join(identity, file));
const dispatcher = new Agent({
  connect: { cert: read("agent.crt"), key: read("agent.key"), ca: read("ca.crt") },
});

const modules =
  generation === "1"
    ? ["sdk/client/index.js", "sdk/client/sse.js", "sdk/client/streamableHttp.js"]
    : ["client"];
const sdk = Object.assign(
  {},
  ...(await Promise.all(modules.map((path) => import(`@modelcontextprotocol/${path}`)))),
);

const Transport = url.endsWith("/sse") ? sdk.SSEClientTransport : sdk.StreamableHTTPClientTransport;
const transport = new Transport(new URL(url), {
  fetch: (target, options) => fetch(target, { ...options, dispatcher }),
});
// Generation 1 ignores both options, and offers its newest revision.
const client = new sdk.Client(
  { name: "interop", version: "1" },
  revision >= "2026"
    ? { versionNegotiation: { mode: { pin: revision } } }
    : { supportedProtocolVersions: [revision] },
);
// The SDK reports a broken stream here, and leaves the call waiting for its timeout.
client.onerror = (error) => report({ broken: error.message });

try {
  await client.connect(transport);
  const negotiated = client.getNegotiatedProtocolVersion?.() ?? transport.protocolVersion;
  report({ revision: negotiated, session: transport.sessionId });
  const call = { name, arguments: JSON.parse(input) };
  const options = { onprogress: ({ progress }) => report({ progress }) };
  const result = await (generation === "1"
    ? client.callTool(call, undefined, options)
    : client.callTool(call, options));
  report({ text: result.content[0].text });
} catch (error) {
  report({ failed: error.message });
  process.exitCode = 1;
}
client.onerror = undefined;
await client.close();
await dispatcher.destroy();
