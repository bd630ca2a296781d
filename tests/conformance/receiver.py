"""Verifies /FORMAT as its senders' customers do, and appends what it takes to the file LOG."""

import base64
import hmac
import json
import os
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs, urlsplit

from standardwebhooks.webhooks import Webhook, WebhookVerificationError

SECRET = os.environ["SECRET"]


def rewritten(body):
    if os.environ.get("STYLE") == "dotnet":
        import dotnet

        return dotnet.rewritten(body)
    return json.dumps(json.loads(body), separators=(",", ":"))


def is_signed(scheme, headers, query, body):
    def hex_mac(algorithm, text):
        return hmac.new(SECRET.encode(), text.encode(), algorithm).hexdigest()

    match scheme:
        case "standard" | "papercups":
            text = f"{headers['webhook-id']}.{headers['webhook-timestamp']}.{body}"
            mac = hmac.digest(base64.b64decode(SECRET.removeprefix("whsec_")), text.encode(), "sha256")
            return f"v1,{base64.b64encode(mac).decode()}" in headers["webhook-signature"].split()
        case "library":
            try:
                return Webhook(SECRET).verify(body, dict(headers)) is not None
            except WebhookVerificationError:
                return False
        case "comapi":
            return headers["X-Comapi-Signature"] == hex_mac("sha1", body)
        case "channelx":
            return headers["X-ChannelX-Signature"] == "sha256=" + hex_mac("sha256", f"{headers['X-ChannelX-Timestamp']}.{body}")
        case "solidscale":
            return headers["X-Webhook-Signature"] == "sha256=" + hex_mac("sha256", rewritten(body))
        case "stripe":
            sent, *signatures = (part.split("=")[1] for part in headers["Stripe-Signature"].split(","))
            return hex_mac("sha256", f"{sent}.{body}") in signatures
        case "github":
            return headers["X-Hub-Signature"] == "sha1=" + hex_mac("sha1", body)
        case "channelio":
            return parse_qs(query).get("token") == [SECRET]


def challenge(message):
    if not isinstance(message, dict):
        return ""
    if message.get("event") == "webhook:verify":
        return message["payload"]
    holders = [message, *(message.get(key) for key in ("data", "payload", "entity"))]
    return next((holder["challenge"] for holder in holders if isinstance(holder, dict) and "challenge" in holder), "")


class Hook(BaseHTTPRequestHandler):
    def do_POST(self):
        url, body = urlsplit(self.path), self.rfile.read(int(self.headers["Content-Length"])).decode()
        signed = is_signed(url.path.split("/")[1], self.headers, url.query, body)
        answer = challenge(json.loads(body)) if signed else ""
        if signed and not answer:
            entry = {"path": url.path, "body": body, "rewritten": rewritten(body), "target": self.path, "headers": self.headers.items()}
            with open(os.environ["LOG"], "a") as log:
                print(json.dumps(entry), file=log)
        self.send_response(200 if signed else 401)
        self.end_headers()
        self.wfile.write(answer.encode())


HTTPServer(("127.0.0.1", int(os.environ["PORT"])), Hook).serve_forever()
