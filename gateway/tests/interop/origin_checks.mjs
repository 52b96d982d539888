// What a server in JavaScript would do. Arguments: `verify KEYS TOKEN AUDIENCE`, or `parse FILE`.

import { readFileSync } from "node:fs";
import { createLocalJWKSet, jwtVerify } from "jose";

const [command, ...words] = process.argv.slice(2);
if (command === "verify") {
  const [keys, token, audience] = words;
  const { payload } = await jwtVerify(token, createLocalJWKSet(JSON.parse(keys)), { audience });
  console.log(JSON.stringify(payload));
} else {
  // The TypeScript SDK looks a resource up by `new URL(uri).toString()`.
  const uris = JSON.parse(readFileSync(words[0], "utf8"));
  console.log(JSON.stringify(uris.map((uri) => URL.parse(uri)?.toString() ?? null)));
}
