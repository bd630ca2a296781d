"""Every format and every JSON style, against each interpreter."""

import json
import math
import random
import struct

from harness import HERE, Case, endpoint

FORMATS = ["standard", "comapi", "channelx", "solidscale", "papercups", "channelio"]
PAYLOADS = [
    '{"text":"Crème brûlée, naïve façade"}',
    '{"text":"😀 👩‍👩‍👧 \\ud83c\\udf89","quote":"\\"\\\\\\n\\u0000\\u2028"}',
    '{"text":"What\'s + é > `x`"}',
    '{"url":"https://example.com/a/b?c=d&e=<f>"}',
    '{"floats":[1.0,1.10,-0.5,1e21,1E-7,0.1,123456789.125]}',
    '{"empty":{},"none":[],"nested":{"a":{}}}',
    '{ "b" : 1, "10" : 2, "2" : null }',
]


def generated_number(rng):
    while not math.isfinite(any_float := struct.unpack("d", rng.randbytes(8))[0]):
        pass
    return rng.choice([
        repr(any_float),
        f"{rng.uniform(-1000, 1000):.{rng.randrange(22)}f}",
        f"{rng.randrange(-99, 99)}{rng.choice('eE')}{rng.randrange(-25, 25):+}",
        str(rng.randrange(-(10 ** rng.randrange(1, 25)), 10 ** rng.randrange(1, 25))),
        str(rng.choice([1, -1]) * 2 ** rng.choice([31, 32, 53, 63, 64]) + rng.randrange(-1, 2)),
        rng.choice(["0", "-0", "0.0", "-0.0", "0e0", "5e-324", "1e-400", "1.7976931348623157e308"]),
    ])


def generated_string(rng):
    ranges = [(0, 0x80), (0x20, 0x7F), (0x80, 0x800), (0x2028, 0x202A), (0xE000, 0x10000), (0x10000, 0x110000)]
    text = "".join(chr(rng.randrange(*rng.choice(ranges))) for _ in range(rng.randrange(6)))
    return json.dumps(text, ensure_ascii=rng.random() < 0.5)


def generated_json(rng, depth=4):
    odd_keys = ["0", "1", "2", "01", "-1", "1.5", "+1", "", "4294967294", "4294967295", "__proto__", "a", "\\u0061", "\\u0030"]
    kind, count = rng.randrange(6 if depth else 4), rng.randrange(5)
    if kind == 4:
        return "[" + " , ".join(generated_json(rng, depth - 1) for _ in range(count)) + "]"
    if kind == 5:
        keys = [f'"{rng.choice(odd_keys)}"' if rng.random() < 0.7 else generated_string(rng) for _ in range(count)]
        return "{" + ",".join(f"{key}: {generated_json(rng, depth - 1)}" for key in keys) + "}"
    return [generated_number(rng), generated_number(rng), generated_string(rng), rng.choice(["true", "false", "null"])][kind]


class Interpreter:
    """The tests, for a `Case` that names its `script`, its `style` and its `extra_schemes`."""

    def setUp(self):
        super().setUp()
        self.secret, self.pair = self.cli("secret")["secret"], self.cli("secret", "--ed25519")
        self.log = self.dir / "log"
        self.url = self.serve(HERE / self.script, STYLE=self.style, SECRET=self.secret, PUBLIC_KEY=self.pair["public_key"], LOG=str(self.log))

    def taken(self, path):
        return [entry for entry in map(json.loads, self.log.read_bytes().split(b"\n")[:-1]) if entry["path"] == path]

    def endpoints(self, secret, signing_key, more):
        def one(scheme, mode, keys):
            style = self.style if scheme == "solidscale" else "verbatim"
            keys += f"\nformat = '{scheme if scheme in FORMATS else 'standard'}'\njson_style = '{style}'"
            return endpoint(f"{scheme} {mode}", f"{self.url}/{scheme}/{mode}", f"secret = '{signing_key if scheme == 'ed25519' else secret}'\n{keys}")

        modes = {"single": "", "batched": f"batch.max_events = {len(PAYLOADS)}"}
        endpoints = [one(scheme, mode, keys) for scheme in FORMATS + self.extra_schemes for mode, keys in modes.items()]
        return f"[defaults]\nallow_http = true\nordered = true\n{more}\n" + "".join(endpoints)

    def test_every_format_arrives_verified_singly_and_in_batches(self):
        self.start(self.endpoints(self.secret, self.pair["secret"], "verify = true"))
        self.send(f'{{"type":"message.sent","payload":{payload}}}' for payload in PAYLOADS)
        for name, status in self.settled().items():
            with self.subTest(name):
                self.assertEqual((status["delivered"], status["last_error"]), (len(PAYLOADS), None))
                bodies = [entry["body"] for entry in self.taken("/" + name.replace(" ", "/"))]
                self.assertEqual(len(bodies), 1 if name.endswith("batched") else len(PAYLOADS))
                if name.startswith("solidscale"):
                    first = json.loads(bodies[0])
                    self.assertEqual((first[0] if name.endswith("batched") else first)["data"], json.loads(PAYLOADS[0]))
                else:
                    for payload in PAYLOADS:
                        self.assertIn(payload[1:], "".join(bodies))

    def test_a_wrong_secret_is_rejected_in_every_format(self):
        self.start(self.endpoints(self.cli("secret")["secret"], self.cli("secret", "--ed25519")["secret"], "verify = false"))
        self.send(f'{{"type":"message.sent","payload":{payload}}}' for payload in PAYLOADS)
        for name, status in self.settled().items():
            self.assertEqual((status["delivered"], status["last_error"]), (0, "HTTP 401 Unauthorized"), name)

    def test_the_style_writes_what_the_interpreter_writes(self):
        styles = [endpoint(style, f"{self.url}/standard/{style}", f"json_style = '{style}'") for style in ("verbatim", self.style)]
        self.start(f"[defaults]\nsecret = '{self.secret}'\nordered = true\nbatch.max_events = 10\n" + "".join(styles))
        rng = random.Random(1)
        self.send(f'{{"type":"a","payload":{generated_json(rng)}}}' for _ in range(5000))
        self.assertEqual([status["delivered"] for status in self.settled().values()], [5000, 5000])
        for original, styled in zip(self.taken("/standard/verbatim"), self.taken(f"/standard/{self.style}"), strict=True):
            self.assertEqual(styled["body"], styled["rewritten"], "not a fixed point")
            self.assertEqual(styled["body"], original.get("settled", original["rewritten"]), "not the same value")


class Python(Interpreter, Case):
    script, style, extra_schemes = "receiver.py", "python", ["library"]


class DotNet(Interpreter, Case):
    script, style, extra_schemes = "receiver.py", "dotnet", []


class Node(Interpreter, Case):
    script, style, extra_schemes = "receiver.mjs", "javascript", ["library", "ed25519"]


class Php(Interpreter, Case):
    script, style, extra_schemes = "receiver.php", "php", ["ed25519"]
