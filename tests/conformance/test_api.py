"""The CloudEvents SDK as a producer, and requests of every shape, which the taps hold to /openapi.json."""

import gzip
import json
from datetime import UTC, datetime

from cloudevents.core.bindings.http import to_binary_event, to_structured_event
from cloudevents.core.v1.event import CloudEvent
from harness import HERE, Case, endpoint, wait_for
from jsonschema import ValidationError
from tap import Exchange

DATA = {"total": 12.5, "note": "Crème \"brûlée\" 😀"}


def cloud_event(event_id, source="/shop"):
    attributes = {"type": "com.example.order.paid", "id": event_id, "source": source, "time": datetime(2026, 1, 31, 9, 30, tzinfo=UTC)}
    return CloudEvent(attributes | {"datacontenttype": "application/json", "subject": 'Zürich "7" 100%', "tenant": "acme"}, DATA)


class Api(Case):
    def setUp(self):
        super().setUp()
        self.secret, self.log = self.cli("secret")["secret"], self.dir / "log"
        self.url = self.serve(HERE / "receiver.py", SECRET=self.secret, LOG=str(self.log))
        self.start("network.allow = '127.0.0.1'\n" + endpoint("crm", f"{self.url}/library", f"secret = '{self.secret}'\ntenant = '*'"))

    def submit(self, body, headers=None):
        return self.api("POST", "/v1/events", body, headers, status=202)

    def test_the_cloudevents_sdk_is_a_producer_in_every_mode(self):
        for message in (to_structured_event(cloud_event("structured")), to_binary_event(cloud_event("binary"))):
            self.assertEqual([self.submit(message.body, message.headers)["duplicate"] for _ in range(2)], [False, True])
        batch = b"[" + b",".join(to_structured_event(cloud_event(name)).body for name in ("one", "two")) + b"]"
        self.submit(gzip.compress(batch), {"Content-Type": "application/cloudevents-batch+json", "Content-Encoding": "gzip"})

        self.assertEqual(self.settled()["crm"]["delivered"], 4)
        bodies = [json.loads(json.loads(line)["body"]) for line in self.log.read_text().splitlines()]
        self.assertCountEqual([body.pop("id") for body in bodies], ["structured", "binary", "one", "two"])
        self.assertEqual(bodies, [{"type": "com.example.order.paid", "timestamp": "2026-01-31T09:30:00.000Z", "tenant": "acme", "data": DATA}] * 4)
        for name in ("structured", "binary"):
            self.assertEqual(self.cli("show", name)["context"], {"source": "/shop", "subject": 'Zürich "7" 100%'})

    def test_cloud_events_of_two_sources_may_share_an_id(self):
        for source in ("/shop", "/warehouse"):
            message = to_binary_event(cloud_event("urn:order:7.1", source))
            self.assertFalse(self.submit(message.body, message.headers)["duplicate"])
        self.api("POST", "/v1/events/urn%3Aorder%3A7.1/resend", {"endpoint": "crm", "position": 1})
        self.api("POST", "/v1/endpoints/crm/events", [{"type": "a", "id": "direct", "payload": 1}], status=202)
        self.assertEqual(self.settled()["crm"]["delivered"], 4)
        self.assertEqual(len({json.loads(json.loads(line)["body"])["id"] for line in self.log.read_text().splitlines()}), 3)
        self.assertEqual(len(self.cli("show", "urn:order:7.1")["others"]), 2)

    def test_events_in_every_shape_are_described(self):
        self.submit({"type": "a", "data": None}, {"Idempotency-Key": "e1"})
        full = {"type": "a", "payload": [], "id": 7, "tenant": 7, "timestamp": 1769851800.5, "ttl": 60, "key": "k", "context": {}}
        self.submit([full, dict.fromkeys(full) | {"type": "a"}])
        self.submit(b'{"type":"a","payload":1}\n' * 2, {"Content-Type": "application/x-ndjson"})
        self.api("POST", "/v1/events", [{"type": "a"}], status=400)
        self.settled()
        for target in ["/healthz", "/v1/events/7?tenant=7", "/v1/attempts?since=2h&outcome=delivered&limit=1", "/v1/event-types?format=comapi"]:
            self.api("GET", target)
        self.api("GET", "/v1/events/unknown", status=404)

    def test_an_endpoints_whole_life_is_described(self):
        keys = {"events": ["a", {"type": "b", "filters": {"c": [1]}}], "timeout": 5, "headers": {"X-Key": "k"}, "retry": {"schedule": []}}
        self.api("POST", "/v1/endpoints", {"name": "own", "url": f"{self.url}/standard"} | keys, status=201)
        subscriptions = [{"type": "message.read", "filters": [{"name": "channel", "value": "sms"}]}]
        comapi = {"name": "comapi", "url": self.url, "batch": True, "maxBatchSize": 50, "batchTimeout": 30, "subscriptions": subscriptions}
        self.api("POST", "/v1/endpoints", comapi, status=201)
        self.api("PATCH", "/v1/endpoints/comapi", {"maxBatchSize": 10})
        self.api("PATCH", "/v1/endpoints/own", {"timeout": None, "rate_limit": "50/s", "headers": {"X-Key": None}})

        # The receiver does not know the generated secret.
        self.submit({"type": "a", "id": "e1", "payload": 1, "ttl": "1h"})
        wait_for("a death", lambda: self.api("GET", "/v1/dead?endpoint=own&since=2020-01-01")["items"])
        self.api("GET", "/v1/events/e1")
        for action, body in [
            *((action, None) for action in ("test", "verify", "retry-now", "rotate-secret", "resume", "pause")),
            ("rotate-secret", {"overlap": 3600}),
            ("replay", {"since": "2h", "until": 4102444800}),
            ("purge", None),
            ("purge", {}),
        ]:
            self.api("POST", f"/v1/endpoints/own/{action}", body)
        self.api("POST", "/v1/dead/replay", {"since": "2h", "ids": ["e1"]})
        self.api("POST", "/v1/dead/purge", {"all": True})
        self.cli("endpoint", "list")
        self.cli("reload")
        self.api("DELETE", "/v1/endpoints/own", status=204)

    def test_the_description_does_not_allow_just_anything(self):
        receipt = {"id": "a", "duplicate": False, "endpoints": 1}
        for target, request, status, answer in [
            ("/v1/events", [{"type": 7, "payload": 1}], 202, [receipt]),
            ("/v1/events", {"type": "a", "payload": 1}, 202, receipt | {"endpoints": "1"}),
            ("/v1/endpoints", {"name": "a", "ulr": "http://a.example"}, 201, self.cli("endpoint", "show", "crm")),
            ("/v1/dead/replay", {"since": []}, 200, {"count": 0}),
        ]:
            with self.assertRaises(ValidationError):
                self.description.check(Exchange("post", target, "", json.dumps(request).encode(), status, "application/json", json.dumps(answer).encode()))
