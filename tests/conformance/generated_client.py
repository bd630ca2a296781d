"""Uses the client that openapi-python-client has generated. The arguments are the URL, the token and a receiver's URL."""

import sys

from hookspool_client import AuthenticatedClient
from hookspool_client.api.default import (
    create_endpoint,
    delete_endpoint,
    list_endpoints,
    list_events,
    pause,
    purge_pending,
    show_event,
    status,
    submit,
    submit_bulk,
    update_endpoint,
)
from hookspool_client.models import Code, EndpointKeys, NewEvent, Purge, State

url, token, receiver = sys.argv[1:]
client = AuthenticatedClient(url, token)

keys = EndpointKeys(name="python", url=receiver, events=["python.*"], timeout="5s")
created, repeated = (create_endpoint.sync(client=client, body=keys, idempotency_key="python") for _ in range(2))
assert created.secret.startswith("whsec_") and repeated.secret == created.secret
changed = update_endpoint.sync("python", client=client, body=EndpointKeys(description="Zürich"), if_match=created.etag)
assert changed.description == "Zürich"
assert delete_endpoint.sync("python", client=client, if_match=created.etag).error.code == Code.PRECONDITION_FAILED
assert pause.sync("python", client=client).state == State.PAUSED

event = NewEvent(type_="python.paid", id="p1", payload={"total": 1250})
assert [submit.sync(client=client, body=event).duplicate for _ in range(2)] == [False, True]
receipts = submit_bulk.sync(client=client, body=[event, NewEvent(type_="python.sent", payload=[1])])
assert [receipt.duplicate for receipt in receipts] == [True, False]
assert show_event.sync("p1", client=client).payload == {"total": 1250}
assert [listed.type_ for listed in list_events.sync(client=client, type_="python.*").items] == ["python.sent", "python.paid"]
assert [endpoint.pending for endpoint in status.sync(client=client).endpoints] == [2]

counted = purge_pending.sync("python", client=client, body=Purge(dry_run=True))
assert purge_pending.sync("python", client=client, body=Purge(upto=counted.upto)).count == counted.count == 2
assert delete_endpoint.sync_detailed("python", client=client).status_code == 204
assert list_endpoints.sync(client=client).items == []
