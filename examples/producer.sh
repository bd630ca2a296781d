#!/bin/sh
# Says that an order was paid: producer.sh 1042
# The id comes from the order, so running it again, as --retry may, queues nothing twice.
set -eu
order=$1

curl --silent --show-error --fail-with-body --retry 5 --retry-all-errors \
  --unix-socket "${HOOKSPOOL_SOCKET:-/run/hookspool/events.sock}" http://localhost/v1/events \
  --data "$(printf '{"type":"order.paid","id":"order-%d-paid","payload":{"order":%d}}' "$order" "$order")"
