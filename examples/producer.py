#!/usr/bin/env python3
"""Says that an order was paid: producer.py 1042"""

import json
import os
import socket
import sys


def submit(event: dict[str, object]) -> dict[str, object]:
    """Returns once the event is on disk. After any exception, call it again with the same id."""
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(30)
        connection.connect(os.environ.get("HOOKSPOOL_SOCKET", "/run/hookspool/events.sock"))
        connection.sendall(json.dumps(event).encode() + b"\n")
        reply: dict[str, object] = json.loads(connection.makefile().readline())
    if "error" in reply:
        raise RuntimeError(reply["error"])
    return reply


order: int = int(sys.argv[1])
print(json.dumps(submit({"type": "order.paid", "id": f"order-{order}-paid", "payload": {"order": order}})))
