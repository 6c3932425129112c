"""Trimming, on a real server."""

import time
from contextlib import closing

from sshdfilter import config
from sshdfilter.fleet.hub import Hub
from sshdfilter.fleet.trim import trim
from tests.e2e.fleet.hub import STREAM

DAY = 86400


def test_only_dead_entries_go(hub):
    now, kept = int(time.time()), []

    def send(stays, days_ago, address, **fields):
        sent = now - days_ago * DAY
        entry = hub.send(address, sent=sent, id=f"{sent}000-*", **fields)
        kept.extend([entry] * stays)

    send(True, 400, "192.0.2.1", seconds="forever")
    send(False, 400, "192.0.2.2", seconds="forever")
    send(True, 400, "192.0.2.2", seconds="forever", host="stubborn")
    send(False, 400, "198.51.100.0/24", seconds="forever")
    send(True, 400, "192.0.2.4", seconds="forever")
    send(True, 400, "192.0.2.5", v=2)
    send(False, 400, "nonsense")
    send(False, 40, "192.0.2.2", kind="withdraw")
    send(False, 40, "198.51.100.3", kind="unblock", host="anyone")
    send(True, 35, "198.51.100.0/24", seconds="forever")
    for _ in range(600):
        send(False, 3, "192.0.2.6", seconds=DAY)
    send(True, 3, "192.0.2.7", seconds=4 * DAY)
    send(True, 2, "192.0.2.4", kind="unblock")
    send(True, 1, "192.0.2.8", seconds=1)  # as the last entry

    with hub.lab.client.network():
        hub.lab.client.add_address("198.51.100.10")
        member = Hub(config.parse(hub.rules()).options)
    with closing(member):
        assert member.claim_trim(60) and not member.claim_trim(60)
        hub.client.config_set("maxmemory", 1)
        assert member.claim_trim(60)
        list(trim(member))
    assert [entry for entry, _ in hub.client.xrange(STREAM)] == kept
