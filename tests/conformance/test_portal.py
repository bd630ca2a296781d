"""The routes that the portal brought, held to /openapi.json, and the config of its manual."""

import re

from harness import HERE, ROOT, Case


class Portal(Case):
    def test_links_lists_and_secrets_are_described(self):
        manual = re.search(r"```toml\n(.*?)```", (ROOT / "docs/portal.md").read_text(), re.DOTALL)[1]
        secret = self.cli("secret")["secret"]
        url = self.serve(HERE / "receiver.py", SECRET=secret, LOG=str(self.dir / "log"))
        self.start("network.allow = '127.0.0.1'\n" + manual.replace(":9411", ":0"))
        for body in (None, {"access": "read", "expires": 60}):
            self.assertRegex(self.api("POST", "/v1/tenants/acme/portal", body)["url"], r"^https://hooks.example.com/webhooks/#hsp_")
        self.api("DELETE", "/v1/tenants/acme/portal", status=204)

        keys = {"url": f"{url}/library", "secret": secret, "tenant": "acme", "self_service": True}
        name = self.api("POST", "/v1/endpoints", keys, status=201)["name"]
        self.assertEqual(self.cli("endpoint", "secret", name), {"secret": secret})
        self.cli("send", "order.paid", "{}", "--tenant", "acme")
        self.settled()
        self.assertEqual(len(self.api("GET", "/v1/events?tenant=acme&type=order.*&state=delivered&since=2h")["items"]), 1)
        serial = self.api("GET", "/v1/attempts?tenant=acme")["items"][0]["serial"]
        self.assertEqual(self.api("GET", f"/v1/attempts/{serial}")["request"]["method"], "POST")
        for listing in ("status", "endpoints", "dead"):
            self.api("GET", f"/v1/{listing}?tenant=acme")
        self.assertEqual(self.api("POST", f"/v1/endpoints/{name}/replay", {"since": "1h", "dry_run": True})["count"], 1)
        self.api("POST", "/v1/dead/purge", {"tenant": "acme", "dry_run": True})
