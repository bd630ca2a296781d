"""The configs, events, requests and receivers in docs/formats.md are real."""

import json
import re
import tomllib

from harness import HERE, ROOT, Case

SUFFIXES = {"python": ".py", "js": ".mjs", "php": ".php"}
CHANGES_WITH_TIME = re.compile(r"timestamp|delivery|^webhook-signature|channelx-signature|stripe-signature", re.IGNORECASE)
LEFT_OUT = re.compile(r"Host:|Accept:|Content-|User-Agent: hookspool")
WRONG_SECRET = "whsec_c29tZWJvZHkgZWxzZSdzIHNlY3JldCwgbG9uZyBlbm91Z2g="


def comparable(header_lines):
    return [line.split(":")[0] if CHANGES_WITH_TIME.search(line.split(":")[0]) else line for line in header_lines if not LEFT_OUT.match(line)]


def blocks_of(name):
    section = re.search(rf"^## {name}\n(.*?)^## ", (ROOT / "docs/formats.md").read_text(), re.DOTALL | re.MULTILINE)[1]
    return re.findall(r"```(\w+)\n(.*?)\n```", section, re.DOTALL)


class Formats(Case):
    def check(self, name):
        (_, config), (_, event), (_, request), (language, code) = blocks_of(name)
        secret, script, log = tomllib.loads(config)["endpoint"][0]["secret"], self.dir / f"hook{SUFFIXES[language]}", self.dir / "log"
        script.write_text(code)
        urls = {
            "right": self.serve(script, SECRET=secret),
            "wrong": self.serve(script, SECRET=WRONG_SECRET),
            "witness": self.serve(HERE / "receiver.py", SECRET=secret, LOG=str(log)),
        }
        endpoints = [config.replace('"crm"', f'"{role}"').replace("https://crm.example", f"{url}/{name}") for role, url in urls.items()]
        self.start("defaults.allow_http = true\n" + "\n".join(endpoints))
        self.send([event])
        statuses = self.settled()
        self.assertEqual((statuses["right"]["delivered"], statuses["wrong"]["last_error"]), (1, "HTTP 401 Unauthorized"))

        seen, (head, body) = json.loads(log.read_text()), request.split("\n\n")
        line, *headers = head.split("\n")
        self.assertEqual((f"POST {seen['target'].removeprefix('/' + name)} HTTP/1.1", seen["body"]), (line, body))
        self.assertEqual(comparable(f"{key}: {value}" for key, value in seen["headers"]), comparable(headers))

    def test_standard(self):
        self.check("standard")

    def test_comapi(self):
        self.check("comapi")

    def test_channelx(self):
        self.check("channelx")

    def test_solidscale(self):
        self.check("solidscale")

    def test_papercups(self):
        self.check("papercups")

    def test_channelio(self):
        self.check("channelio")

    def test_stripe(self):
        self.check("stripe")

    def test_github(self):
        self.check("github")
