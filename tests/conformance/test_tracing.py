"""What the daemon sends to a collector, decoded by OpenTelemetry's own definitions of OTLP."""

import gzip
import json
import os
import socket
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest import mock

from google.protobuf.unknown_fields import UnknownFieldSet
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.proto.trace.v1.trace_pb2 import Span, Status

from harness import BINARY, Case, endpoint, free_port, is_listening, wait_for

RAW = "format = 'raw'\n"
PRODUCER_SPAN = "00000000000000a1"


def context(trace, flags="01"):
    return f"00-{trace:032x}-{PRODUCER_SPAN}-{flags}"


def context_of(span):
    return f"00-{span.trace_id.hex()}-{span.span_id.hex()}-01"


def event(id, traceparent=None, **more):
    return json.dumps({"type": "paid", "id": id, "payload": id} | more | ({"traceparent": traceparent} if traceparent else {}))


def attributes(owner):
    return {pair.key: getattr(pair.value, pair.value.WhichOneof("value")) for pair in owner.attributes}


def assert_all_known(message):
    assert len(UnknownFieldSet(message)) == 0, message
    for field, value in message.ListFields():
        if field.message_type:
            for inner in value if field.is_repeated else [value]:
                assert_all_known(inner)


class Server(ThreadingHTTPServer):
    """A receiver or a collector. It answers with `statuses` in turn, and repeats the last."""

    request_queue_size = 256

    def __init__(self, case):
        self.statuses, self.requests = [200], []
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=[0.01]).start()
        case.addCleanup(self.server_close)
        case.addCleanup(self.shutdown)

    def contexts(self, count):
        wait_for("the requests", lambda: len(self.requests) >= count)
        return [request.headers["traceparent"] for request in self.requests]

    def exports(self):
        for request in [request for request in self.requests if request.status == 200]:
            assert request.headers["Content-Type"] == "application/x-protobuf"
            is_packed = request.headers["Content-Encoding"] == "gzip"
            export = ExportTraceServiceRequest.FromString(gzip.decompress(request.body) if is_packed else request.body)
            assert_all_known(export)
            yield from export.resource_spans

    def spans(self, name):
        return [span for export in self.exports() for scope in export.scope_spans for span in scope.spans if span.name == name]


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        statuses = self.server.statuses
        self.body = self.rfile.read(int(self.headers["Content-Length"]))
        self.status = statuses.pop(0) if len(statuses) > 1 else statuses[0]
        self.server.requests.append(self)
        self.send_response(self.status)
        self.send_header("Location", "/elsewhere?SESAME")
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, *_):
        pass


class Tracing(Case):
    def setUp(self):
        super().setUp()
        self.collector, self.receiver = Server(self), Server(self)
        self.on = f"telemetry.otlp = '{self.collector.url}'\n"

    def run_daemon(self, config, keys="", **variables):
        self.enterContext(mock.patch.dict(os.environ, variables))
        self.daemon = self.start(config + endpoint("crm", self.receiver.url, RAW + keys))

    def stop(self):
        self.daemon.terminate()
        self.assertEqual(self.daemon.wait(90), 0)

    def log(self):
        return (self.dir / "output").read_text()

    def test_attempts_are_children_of_the_acceptance_and_parents_of_the_receiver(self):
        self.receiver.statuses, began = [500, 200], time.time_ns()
        self.run_daemon(self.on, "tenant = 'Zürich'\nretry.schedule = ['10ms']")
        self.api("POST", "/v1/events", event("e1", tenant="Zürich").encode(), {"traceparent": context(7)}, status=202)
        wait_for("the spans", lambda: len(self.collector.spans("deliver")) == 2)
        [accept], [failed, delivered] = self.collector.spans("accept"), self.collector.spans("deliver")

        self.assertEqual((int.from_bytes(accept.trace_id), accept.parent_span_id.hex(), accept.kind), (7, PRODUCER_SPAN, Span.SPAN_KIND_SERVER))
        shared = {"hookspool.event.type": "paid", "hookspool.tenant": "Zürich"}
        self.assertEqual(attributes(accept), shared | {"hookspool.event.id": "e1", "hookspool.duplicate": False, "hookspool.endpoints": 1})
        for span in (failed, delivered):
            self.assertEqual((span.trace_id, span.parent_span_id, span.kind), (accept.trace_id, accept.span_id, Span.SPAN_KIND_CLIENT))
        for span in (accept, failed, delivered):
            self.assertTrue(began < span.start_time_unix_nano < span.end_time_unix_nano < time.time_ns())
        self.assertEqual(self.receiver.contexts(2), [context_of(failed), context_of(delivered)])
        self.assertEqual((failed.status.code, attributes(failed)["error.type"]), (Status.STATUS_CODE_ERROR, "500"))
        self.assertEqual(delivered.status.code, Status.STATUS_CODE_UNSET)
        self.assertEqual(attributes(delivered), shared | {
            "hookspool.endpoint": "crm", "hookspool.delivery.id": "e1", "hookspool.events": 1, "hookspool.attempt": 2,
            "http.request.method": "POST", "http.response.status_code": 200,
            "server.address": "127.0.0.1", "server.port": self.receiver.server_port,
        })
        self.assertEqual(self.collector.requests[0].path, "/v1/traces")
        self.assertEqual(attributes(next(self.collector.exports()).resource)["service.name"], "hookspool")

    def test_each_line_gets_its_own_answer_and_an_unsampled_one_no_span(self):
        self.run_daemon(self.on, "ordered = true", OTEL_BSP_SCHEDULE_DELAY="3600000")
        lines = [event("quiet", context(1, "00")), "bad", event("root"), event("root", context(2))]
        with socket.socket(socket.AF_UNIX) as producer:
            producer.connect(str(self.dir / "real/events.sock"))
            producer.sendall("\n".join(lines).encode() + b"\n")
            producer.shutdown(socket.SHUT_WR)
            self.assertEqual(len(producer.makefile().readlines()), 4)
        contexts = self.receiver.contexts(2)
        self.assertEqual(self.collector.requests, [])
        self.stop()
        [root, repeat], [attempt] = self.collector.spans("accept"), self.collector.spans("deliver")
        self.assertEqual(contexts, [context(1, "00"), context_of(attempt)])
        self.assertEqual((root.parent_span_id, attempt.parent_span_id), (b"", root.span_id))
        self.assertEqual([attributes(span)["hookspool.duplicate"] for span in (root, repeat)], [False, True])

    def test_a_batch_links_to_its_sampled_events(self):
        self.run_daemon(self.on, "batch.max_events = 131")
        self.send([event("quiet", context(999, "00")), *(event(f"e{n}", context(n)) for n in range(1, 131))])
        [header] = self.receiver.contexts(1)
        self.stop()
        [batch], accepted = self.collector.spans("deliver"), self.collector.spans("accept")
        self.assertEqual((header, batch.parent_span_id, batch.dropped_links_count), (context_of(batch), b"", 2))
        self.assertEqual([context_of(link) for link in batch.links], [context_of(span) for span in accepted[:128]])

    def test_a_trace_goes_on_after_a_restart(self):
        self.run_daemon(self.on)
        self.api("POST", "/v1/endpoints/crm/pause")
        self.send([event("e1", context(1))])
        self.stop()
        self.daemon = self.spawn([BINARY, "run", "--config", self.config])
        wait_for("the daemon", lambda: is_listening(socket.AF_UNIX, str(self.dir / "real/admin.sock")))
        self.api("POST", "/v1/endpoints/crm/resume")
        [attempt] = wait_for("the span", lambda: self.collector.spans("deliver"))
        self.assertEqual([attempt.parent_span_id], [span.span_id for span in self.collector.spans("accept")])

    def test_no_secret_and_no_payload_is_in_a_span(self):
        self.receiver.statuses = [302]
        keys = RAW + "secret = 'SESAME-SESAME-SESAME-SESAME-SESAME'\nheaders.X-Key = 'SESAME'"
        ports = {"moved": self.receiver.server_port, "down": free_port()}
        self.daemon = self.start(self.on + "".join(endpoint(name, f"http://SESAME:SESAME@127.0.0.1:{port}/SESAME?SESAME", keys) for name, port in ports.items()))
        self.send([event("e1", payload="SESAME", context={"a": "SESAME"}, key="SESAME")])
        self.settled()
        self.stop()
        self.assertEqual({attributes(span)["error.type"] for span in self.collector.spans("deliver")}, {"302", "unreachable"})
        self.assertNotIn(b"SESAME", b"".join(request.body for request in self.collector.requests))

    def test_the_variables_alone_set_it_up(self):
        self.run_daemon(
            "",
            OTEL_EXPORTER_OTLP_TRACES_ENDPOINT=f"{self.collector.url}/own", OTEL_EXPORTER_OTLP_ENDPOINT=self.receiver.url,
            OTEL_EXPORTER_OTLP_HEADERS="api-key=a%20b=, x=y", OTEL_EXPORTER_OTLP_COMPRESSION="gzip", OTEL_EXPORTER_OTLP_TIMEOUT="soon",
            OTEL_SERVICE_NAME="hooks", OTEL_RESOURCE_ATTRIBUTES="service.name=other,region=eu%2C1",
            OTEL_TRACES_SAMPLER="traceidratio", OTEL_TRACES_SAMPLER_ARG="0.25",
        )
        self.send([event("below", context(0xBF << 48)), event("above", context(0xC0 << 48, "00"))])
        self.assertIn(context(0xBF << 48), self.receiver.contexts(2))
        self.stop()
        self.assertEqual([attributes(span)["hookspool.event.id"] for span in self.collector.spans("accept")], ["above"])
        request, resource = self.collector.requests[0], attributes(next(self.collector.exports()).resource)
        self.assertEqual((request.path, request.headers["api-key"], request.headers["Content-Encoding"]), ("/own", "a b=", "gzip"))
        self.assertEqual((resource["service.name"], resource["region"]), ("hooks", "eu,1"))
        self.assertIn("OTEL_EXPORTER_OTLP_TIMEOUT is ignored", self.log())

    def check_off(self, config, **variables):
        self.run_daemon(config, **variables)
        self.send([event("e1", context(1))])
        self.assertEqual(self.receiver.contexts(1), [context(1)])
        self.stop()
        self.assertEqual(self.collector.requests, [])

    def test_a_variable_turns_it_off(self):
        self.check_off(self.on, OTEL_SDK_DISABLED="TRUE")

    def test_an_address_for_grpc_gets_a_warning(self):
        self.check_off("", OTEL_EXPORTER_OTLP_ENDPOINT=self.collector.url, OTEL_EXPORTER_OTLP_PROTOCOL="grpc")
        self.assertIn("it is for gRPC", self.log())

    def test_a_reload_turns_it_on(self):
        self.run_daemon("")
        self.config.write_text(self.on + self.config.read_text())
        self.cli("reload")
        self.send([event("e1")])
        wait_for("the span", lambda: self.collector.spans("deliver"))

    def test_a_busy_collector_is_tried_again_and_one_that_refuses_is_not(self):
        self.collector.statuses = [400, 503, 429, 200]
        self.run_daemon(self.on, "events = 'other'", OTEL_BSP_MAX_EXPORT_BATCH_SIZE="1")
        self.send([event("refused"), event("kept")])
        [span] = wait_for("the span", lambda: self.collector.spans("accept"))
        self.assertEqual((attributes(span)["hookspool.event.id"], len(self.collector.requests)), ("kept", 4))

    def test_an_outage_of_the_collector_keeps_no_more_than_the_queue_holds(self):
        self.collector.statuses = [503]
        self.run_daemon(self.on, OTEL_BSP_MAX_QUEUE_SIZE="10")
        self.send(event(f"e{n}") for n in range(100))
        self.assertEqual(self.settled()["crm"]["delivered"], 100)
        wait_for("the log", lambda: "the collector does not take spans" in self.log())
        self.collector.statuses = [200]
        self.stop()
        # The queue, and the batch that had left it.
        self.assertIn(len(self.collector.spans("accept") + self.collector.spans("deliver")), range(10, 21))
        self.assertIn("spans were dropped", self.log())

    def test_a_silent_collector_holds_up_neither_deliveries_nor_a_stop(self):
        silent = self.enterContext(socket.create_server(("127.0.0.1", 0)))
        self.run_daemon(f"telemetry.otlp = 'http://127.0.0.1:{silent.getsockname()[1]}'\n", OTEL_EXPORTER_OTLP_TIMEOUT="3600000")
        self.send([event("first")])
        self.enterContext(silent.accept()[0])
        self.send(event(f"e{n}") for n in range(50))
        self.assertEqual(self.settled()["crm"]["delivered"], 51)
        self.stop()
        self.assertIn("did not take the last spans", self.log())
