"""However a stream is cut into reads, the events are the same."""

import tempfile
from pathlib import Path

from hypothesis import given, settings
from hypothesis import strategies as st

from sshdfilter import config
from sshdfilter.config.packs import recogniser_for
from sshdfilter.sources.reading import reading_of
from sshdfilter.sources.source import Channel, Stream
from sshdfilter.system.loop import Loop
from tests.unit.sources.rig import Notes, Rig, line

RULES = config.parse("SECTION USERPOLICY\n3,1h = DEFAULT\n")
FIRST = line("Failed password for root from 192.0.2.1 port 1 ssh2", 1)

messages = st.builds(
    str.format,
    st.sampled_from(
        [
            "Failed password for {} from {} port 4000 ssh2",
            "message repeated 2 times: [ Failed password for {} from {} port 4000 ssh2]",
            "Invalid user {} from {} port 4000",
            "Accepted password for {} from {} port 4000 ssh2\r",
            "Connection closed by authenticating user {} {} port 4000 [preauth]",
        ]
    ),
    st.sampled_from(["root", "zoë", "名前", "a\rb"]) | st.text(max_size=8),
    st.sampled_from(["192.0.2.7", "192.0.2.77", "2001:db8::7"]),
)
pieces = (
    st.builds(line, messages, st.integers(2, 5))
    | st.just(b"Dec 21 07:00:00 host last message repeated 3 times\n")
    | st.binary(max_size=12)
)
streams = st.lists(pieces, max_size=10).map(lambda parts: b"".join([FIRST, *parts]))
sizes = st.lists(st.integers(1, 5) | st.integers(1, 200), min_size=1, max_size=8)


def cut(data, lengths):
    at = 0
    while at < len(data):
        for length in lengths:
            yield data[at : at + length]
            at += length


def events(records):
    feed = recogniser_for(RULES).feed
    found = [event for each in records for event in feed(each.text, each.pid, 0, each.repeat)]
    assert found[0].address == "192.0.2.1"
    return found


def streamed(reads):
    records = []
    stream = Stream(Channel(Loop(), Notes(), "-", reading_of("sshd"), records.append))
    for data in reads:
        stream.feed(data)
    return records


@given(streams, sizes, st.sampled_from([None, "utf-16", "utf-16-be"]))
def test_from_a_pipe(data, lengths, encoding):
    if encoding:
        data = data.decode(errors="replace").encode(encoding)
    assert events(streamed(cut(data, lengths))) == events(streamed([data]))


@settings(max_examples=30)
@given(streams, sizes)
def test_from_a_followed_file(data, lengths):
    data += b"\n" + line("the end")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "auth.log")
        with path.open("wb", buffering=0) as writer, Rig(path) as rig:
            for piece in cut(data, lengths):
                writer.write(piece)
                rig.turn()
            rig.through("the end")
    assert events(rig.records) == events(streamed([data]))
