"""What the tests of recognition share: sshd's ways of writing, and a short way of reading."""

import json
from collections import Counter
from pathlib import Path

from sshdfilter import config
from sshdfilter.config import packs
from sshdfilter.sources.formats import LineParser
from sshdfilter.sources.lines import LineSplitter

CLIENT, OTHER, FORGED = "192.0.2.9", "192.0.2.10", "192.0.2.77"
PLAIN = config.parse("SECTION USERPOLICY\n2,10m = DEFAULT\n")

CAPTURES = {
    path.stem: [json.loads(line) for line in path.read_text().splitlines()]
    for path in sorted((Path(__file__).parents[2] / "captures").glob("*.jsonl"))
}

_OCTAL = {byte: f"\\{byte:03o}" for byte in range(256) if not 32 <= byte < 127}
_FOR_SYSLOG = {**_OCTAL, 9: r"\t", 10: r"\n", 13: r"\r", 92: "\\\\"}


def vis(data):
    """Bytes as sshd escapes them for syslog."""
    return data.decode("latin-1").translate(_FOR_SYSLOG)


def syslog(text, pid=7, stamp="Mar  1 10:00:00", tag="sshd"):
    return f"{stamp} gate {tag}[{pid}]: {text}\n"


def of_records(records, rulebook=PLAIN):
    """The events of texts, or of pairs of a pid and a text."""
    recogniser = packs.recogniser_for(rulebook)
    pairs = [(7, each) if isinstance(each, str) else each for each in records]
    return [event for pid, text in pairs for event in recogniser.feed(text, pid, 0)]


def of_log(*reads, rulebook=PLAIN):
    splitter, parser = LineSplitter(), LineParser(rulebook.options.sshdname)
    reads = [each.encode() if isinstance(each, str) else each for each in reads]
    lines = [line for data in reads for line in splitter.feed(data)] + splitter.finish()
    feed = packs.recogniser_for(rulebook).feed
    records = filter(None, map(parser.parse, lines))
    return [event for each in records for event in feed(each.text, each.pid, 0, each.repeat)]


def tally(events, address=CLIENT):
    """Attempts by kind, all of which must be that address's."""
    assert {event.address for event in events} <= {address}
    counts = Counter()
    for event in events:
        counts[event.kind] += event.attempts
    return dict(counts)
