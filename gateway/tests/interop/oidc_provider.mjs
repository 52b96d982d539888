// npm's oidc-provider with its own sign-in pages: oidc_provider.mjs REDIRECT_URI SECRET ACCOUNTS_FILE
// The file maps subjects to claims, and is read at each request. Any password will do.

import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import Provider from "oidc-provider";

const [redirect, secret, accounts] = process.argv.slice(2);
const server = createServer().listen(0, "127.0.0.1");
await once(server, "listening");
const issuer = `http://127.0.0.1:${server.address().port}`;

const redirect_uris = [redirect];
const provider = new Provider(issuer, {
  clients: [
    { client_id: "confidential", client_secret: secret, redirect_uris },
    { client_id: "public", token_endpoint_auth_method: "none", redirect_uris },
  ],
  pkce: { required: () => true },
  claims: { email: ["email", "email_verified"], groups: ["groups"] },
  findAccount: (_, sub) => ({
    accountId: sub,
    claims: () => ({ sub, ...JSON.parse(readFileSync(accounts))[sub] }),
  }),
});

const answer = provider.callback();
server.on("request", (request, response) => {
  // The pages import a web font, and a test must stay on loopback.
  response.setHeader("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'");
  answer(request, response);
});
console.log(`provider on ${issuer} .`);
