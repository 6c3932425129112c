"""What real servers wrote, read as its labels say."""

import re

import pytest

from tests.unit.recognition.reading import CAPTURES, of_log, of_records, syslog, tally, vis


def records(connection):
    for each in connection["records"]:
        text = re.sub(r"^\[\d+\] .{15} ", "", each["text"])
        yield each["pid"], text.removesuffix("\n").removesuffix("\r")


def tag(connection):
    server = connection["server"]
    return "dropbear" if "Dropbear" in server else "sshd-session" if "10." in server else "sshd"


def as_records(connections):
    return of_records([pair for each in connections for pair in records(each)])


def as_syslog(connections):
    return of_log(
        *(
            syslog(vis(text.encode()), pid, tag=tag(each))
            for each in connections
            for pid, text in records(each)
        )
    )


def in_turns(connections):
    """All connections at once, a record from each."""
    rows = [(turn, pair) for each in connections for turn, pair in enumerate(records(each))]
    return of_records([pair for _, pair in sorted(rows, key=lambda row: row[0])])


def without_pids(connections):
    lines = (vis(text.encode()) for each in connections for _, text in records(each))
    return of_log(*(f"Mar  1 10:00:00 [sshd] {text}\n" for text in lines))


def check(connections, events):
    assert {event.address for event in events} <= {each["address"] for each in connections}
    for each in connections:
        found = tally([e for e in events if e.address == each["address"]], each["address"])
        found.pop("noauth", None)
        labelled = {each["kind"]: each["failures"], "accepted": int(each["accepted"])}
        assert found == {kind: n for kind, n in labelled.items() if n}, each["client"]


def test_every_capture_is_here():
    assert sum(map(len, CAPTURES.values())) == 79


@pytest.mark.parametrize("read", [as_records, as_syslog, in_turns])
@pytest.mark.parametrize("server", CAPTURES)
def test_connections_are_read_as_labelled(server, read):
    check(CAPTURES[server], read(CAPTURES[server]))
    for connection in CAPTURES[server]:
        check([connection], read([connection]))


@pytest.mark.parametrize("server", [name for name in CAPTURES if "openssh" in name])
def test_openssh_needs_no_pids(server):
    check(CAPTURES[server], without_pids(CAPTURES[server]))


def test_dropbears_own_stamps():
    connections = CAPTURES["dropbear-2022.83"]
    check(connections, of_log(*(r["text"] for each in connections for r in each["records"])))
