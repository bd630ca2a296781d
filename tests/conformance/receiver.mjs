// Verifies /FORMAT as its senders' customers do, and appends what it takes to the file LOG.

import { createHmac, createPublicKey, verify } from "node:crypto";
import { appendFileSync } from "node:fs";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { Webhook } from "standardwebhooks";

const { SECRET, PUBLIC_KEY, LOG, PORT } = process.env;
const hexMac = (algorithm, signed) => createHmac(algorithm, SECRET).update(signed).digest("hex");
const standardText = (headers, body) => `${headers["webhook-id"]}.${headers["webhook-timestamp"]}.${body}`;
const decoded = (key) => Buffer.from(key.split("_")[1], "base64");

function standard(headers, body) {
  const mac = createHmac("sha256", decoded(SECRET)).update(standardText(headers, body));
  return headers["webhook-signature"].split(" ").includes(`v1,${mac.digest("base64")}`);
}

const schemes = {
  standard,
  papercups: standard,
  library(headers, body) {
    try {
      return Boolean(new Webhook(SECRET).verify(body, headers));
    } catch {
      return false;
    }
  },
  ed25519(headers, body) {
    const key = createPublicKey({ format: "jwk", key: { kty: "OKP", crv: "Ed25519", x: decoded(PUBLIC_KEY).toString("base64url") } });
    const [version, signature] = headers["webhook-signature"].split(",");
    return version === "v1a" && verify(null, Buffer.from(standardText(headers, body)), key, Buffer.from(signature, "base64"));
  },
  comapi: (headers, body) => headers["x-comapi-signature"] === hexMac("sha1", body),
  channelx: (headers, body) =>
    headers["x-channelx-signature"] === `sha256=${hexMac("sha256", `${headers["x-channelx-timestamp"]}.${body}`)}`,
  solidscale: (headers, body) => headers["x-webhook-signature"] === `sha256=${hexMac("sha256", JSON.stringify(JSON.parse(body)))}`,
  channelio: (_headers, _body, url) => url.searchParams.get("token") === SECRET,
};

createServer(async (request, response) => {
  const [url, body] = [new URL(request.url, "http://localhost"), await text(request)];
  if (!schemes[url.pathname.split("/")[1]](request.headers, body, url)) return response.writeHead(401).end();
  const message = JSON.parse(body);
  const holder = [message, message.data, message.payload, message.entity].find((each) => each?.challenge);
  const challenge = message.event === "webhook:verify" ? message.payload : holder?.challenge;
  if (!challenge) appendFileSync(LOG, `${JSON.stringify({ path: url.pathname, body, rewritten: JSON.stringify(message) })}\n`);
  response.end(JSON.stringify({ challenge }));
}).listen(PORT, "127.0.0.1");
