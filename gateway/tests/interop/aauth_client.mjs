// Signs and verifies with @hellocoop/httpsig. Reads one job as JSON from the file that is its
// argument, and prints the result as a line of JSON.

import { readFileSync } from "node:fs";
import httpsig from "@hellocoop/httpsig";

const { sign, verify } = JSON.parse(readFileSync(process.argv[2], "utf8"));

if (sign) {
  const { url, ...options } = sign;
  const { headers } = await httpsig.fetch(url, { ...options, dryRun: true });
  console.log(JSON.stringify(Object.fromEntries(headers)));
} else {
  console.log(JSON.stringify(await httpsig.verify(verify, { requireContentDigest: true })));
}
