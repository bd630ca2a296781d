"""Stripe's and Octokit's own verifiers, as docs/formats.md uses them, and oauthlib as an issuer."""

import json
import urllib.request

from harness import HERE, Case, endpoint
from test_docs import SUFFIXES, blocks_of
from test_formats import PAYLOADS

OTHER_SECRET = "whsec_somebody-elses-secret-that-is-long-enough"


class Verifiers(Case):
    def deliver(self, name, endpoints):
        """`endpoints` gives each one's keys, from the secret that the receiver has."""
        secret, (language, code) = self.cli("secret")["secret"], blocks_of(name)[-1]
        script = self.dir / f"hook{SUFFIXES[language]}"
        script.write_text(code)
        url = self.serve(script, SECRET=secret)
        self.start("".join(endpoint(role, f"{url}/hooks", f"format = '{name}'\n{keys}") for role, keys in endpoints(secret).items()))
        ids = ["e1", "gid://shop/Order/7", "Zürich 1.5"]
        self.send(f'{{"type":"issues","id":"{ids[n % 3]}{n}","payload":{payload}}}' for n, payload in enumerate(PAYLOADS))
        return {role: status["last_error"] or status["delivered"] for role, status in self.settled().items()}

    def test_stripe_takes_every_payload_under_either_secret_of_a_rotation(self):
        outcomes = self.deliver("stripe", lambda secret: {
            "current": f"secret = '{secret}'\nprevious_secret = '{OTHER_SECRET}'",
            "previous": f"secret = '{OTHER_SECRET}'\nprevious_secret = '{secret}'",
            "templated": f"secret = '{secret}'\ntemplate = '{{{{ [payload] }}}}'",
            "wrong": f"secret = '{OTHER_SECRET}'",
        })
        self.assertEqual(outcomes, dict.fromkeys(["current", "previous", "templated"], len(PAYLOADS)) | {"wrong": "HTTP 401 Unauthorized"})

    def test_octokit_takes_every_payload(self):
        outcomes = self.deliver("github", lambda secret: {"right": f"secret = '{secret}'", "wrong": f"secret = '{OTHER_SECRET}'"})
        self.assertEqual(outcomes, {"right": len(PAYLOADS), "wrong": "HTTP 401 Unauthorized"})


class OAuth2(Case):
    SECRET = "a secret with +, %, : and é"

    def register(self, name, url, **changes):
        oauth2 = {"token_url": f"{url}/token", "client_id": "hookspool", "client_secret": self.SECRET, "scope": "hooks:read hooks:write"}
        keys = {"name": name, "url": f"{url}/hooks", "format": "raw", "events": name, "description": "An API", "oauth2": oauth2 | changes}
        self.api("POST", "/v1/endpoints", keys | {"when": "payload.n >= 0", "template": "{{ payload.n }}"}, status=201)

    def check(self, method):
        url = self.serve(HERE / "issuer.py", SECRET=self.SECRET, METHOD=method)
        self.start("network.allow = '127.0.0.1'")
        self.register("api", url)
        self.assertEqual(self.cli("endpoint", "preview", "api", "api", '{"n":1}')["headers"]["Authorization"], "Bearer …")
        for delivered in (50, 100):
            self.send(json.dumps({"type": "api", "payload": {"n": n}}) for n in range(50))
            status = self.settled()["api"]
            self.assertEqual((status["delivered"], status["last_error"]), (delivered, None))
            with urllib.request.urlopen(f"{url}/revoke", b"") as tokens_granted:
                self.assertEqual(tokens_granted.read(), b"1")

        for name, change, cause in [("stranger", {"client_secret": "wrong"}, "invalid_client"), ("greedy", {"scope": "admin"}, "invalid_scope")]:
            self.register(name, url, **change)
            self.assertIn(cause, self.api("POST", f"/v1/endpoints/{name}/test")["error"])

    def test_an_issuer_that_takes_basic_authentication(self):
        self.check("basic")

    def test_an_issuer_that_takes_the_secret_in_the_form(self):
        self.check("form")
