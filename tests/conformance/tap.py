"""Records what passes through the daemon's sockets, and holds it to /openapi.json."""

import contextlib
import gzip
import json
import re
import socket
import socketserver
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, urlsplit

import h11
from jsonschema import Draft202012Validator

# Stands for the media type of a CloudEvent's data, which can be anything.
BINARY_MODE = "binary mode"


class Exchange(NamedTuple):
    method: str
    target: str
    request_type: str
    request: bytes
    status: int
    answer_type: str
    answer: bytes


class Tap(socketserver.ThreadingUnixStreamServer):
    """Listens at `path`, and passes each connection on to `upstream`."""

    daemon_threads = True

    def __init__(self, path: Path, upstream: Path) -> None:
        super().__init__(str(path), socketserver.BaseRequestHandler)
        self.upstream = upstream
        self.connections: list[tuple[bytearray, bytearray]] = []
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def finish_request(self, client: Any, _address: Any) -> None:
        sent, answered = bytearray(), bytearray()
        self.connections.append((sent, answered))
        with socket.socket(socket.AF_UNIX) as daemon:
            daemon.connect(str(self.upstream))
            answering = threading.Thread(target=pump, args=[daemon, client, answered], daemon=True)
            answering.start()
            pump(client, daemon, sent)
            answering.join()

    def close(self) -> None:
        self.shutdown()
        self.server_close()

    def exchanges(self) -> Iterator[Exchange]:
        for sent, answered in self.connections:
            if sent.startswith(b"{"):
                # A line is described as the same event over HTTP.
                for line, reply in zip(bytes(sent).splitlines(), bytes(answered).splitlines(), strict=True):
                    yield Exchange("post", "/v1/events", "", line, 400 if "error" in json.loads(reply) else 202, "application/json", reply)
            elif sent:
                yield http_exchange(bytes(sent), bytes(answered))


def pump(source: socket.socket, sink: socket.socket, record: bytearray) -> None:
    with contextlib.suppress(OSError):
        while data := source.recv(1 << 16):
            record.extend(data)
            sink.sendall(data)
        sink.shutdown(socket.SHUT_WR)


def read_message(side: h11.Connection, data: bytes) -> tuple[Any, str, bytes]:
    """Gives the head, the media type and the body."""
    side.receive_data(data)
    head, body = side.next_event(), b""
    while not isinstance(event := side.next_event(), h11.EndOfMessage):
        body += event.data
    assert not side.trailing_data[0], "the suite's clients make one request a connection"
    headers = dict(head.headers)
    body = gzip.decompress(body) if headers.get(b"content-encoding") == b"gzip" else body
    return head, headers.get(b"content-type", b"").decode().split(";")[0], body


def http_exchange(sent: bytes, answered: bytes) -> Exchange:
    request, request_type, request_body = read_message(h11.Connection(h11.SERVER), sent)
    client = h11.Connection(h11.CLIENT)
    client.send(request)
    answer, answer_type, answer_body = read_message(client, answered)
    if any(name == b"ce-specversion" for name, _ in request.headers):
        request_type = BINARY_MODE
    return Exchange(request.method.decode().lower(), request.target.decode(), request_type, request_body, answer.status_code, answer_type, answer_body)


def as_array(events: bytes) -> bytes:
    """Takes an array, or JSON Lines."""
    return events if events.lstrip().startswith(b"[") else b"[" + b",".join(events.strip().splitlines()) + b"]"


class Description:
    """Each method raises an error for what the description does not allow."""

    def __init__(self, document: dict[str, Any]) -> None:
        self.document = document

    def validate(self, schema: dict[str, Any], value: Any) -> None:
        Draft202012Validator(schema | {"components": self.document["components"]}).validate(value)

    def operation(self, method: str, target: str) -> dict[str, Any]:
        for template, operations in self.document["paths"].items():
            if re.fullmatch(re.sub(r"\{\w+\}", "[^/]+", template), urlsplit(target).path) and method in operations:
                return operations[method]
        raise AssertionError(f"{method} {target} is not described")

    def check(self, exchange: Exchange) -> None:
        if exchange.method == "post" and exchange.target.endswith("/events") and exchange.answer.startswith(b"["):
            # The description gives many events as an array, and for /v1/events refers to /v1/bulk.
            target = "/v1/bulk" if exchange.target == "/v1/events" else exchange.target
            exchange = exchange._replace(target=target, request=as_array(exchange.request))
        operation = self.operation(exchange.method, exchange.target)
        is_refused = exchange.status >= 400
        if not is_refused:
            self.check_request(operation, exchange)
        content = operation["responses"]["default" if is_refused else str(exchange.status)].get("content", {})
        assert bool(content) == bool(exchange.answer), exchange
        if content:
            self.check_body(content, exchange.answer_type, exchange.answer)

    def check_request(self, operation: dict[str, Any], exchange: Exchange) -> None:
        parameters = {each["name"]: each["schema"] for each in operation.get("parameters", []) if each["in"] == "query"}
        for name, text in parse_qsl(urlsplit(exchange.target).query):
            is_number = "integer" in parameters[name].get("type", [])
            self.validate(parameters[name], int(text) if is_number else text)
        if not exchange.request:
            assert not operation.get("requestBody", {}).get("required"), exchange
            return
        if exchange.request_type == BINARY_MODE:
            return
        content = operation["requestBody"]["content"]
        # The daemon reads JSON whatever the type says, and curl calls it a form.
        self.check_body(content, exchange.request_type if exchange.request_type in content else "application/json", exchange.request)

    def check_body(self, content: dict[str, Any], media_type: str, body: bytes) -> None:
        self.validate(content[media_type]["schema"], json.loads(body) if re.search(r"[/+]json$", media_type) else body.decode())
