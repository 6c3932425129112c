"""Each target takes any bytes, and raises if a reader breaks its word. Each has seeds."""

from contextlib import suppress
from pathlib import Path

from sshdfilter import config
from sshdfilter.addresses import parse_address, parse_network
from sshdfilter.blocklists import feed, reader
from sshdfilter.blocklists.model import Listing
from sshdfilter.config import lint, service_packs
from sshdfilter.config.service_samples import samples_in
from sshdfilter.core.engine import Engine
from sshdfilter.core.events import Record
from sshdfilter.core.ledger import Ledger
from sshdfilter.errors import Fault
from sshdfilter.replay.driver import recogniser_of
from sshdfilter.replay.stamps import Stamps
from sshdfilter.sources import entries, journal
from sshdfilter.sources.formats import MOST_REPEATS
from sshdfilter.sources.lines import LineSplitter
from sshdfilter.sources.reading import reading_of
from sshdfilter.text import show_time
from tests.unit.recognition.reading import CAPTURES, syslog
from tests.unit.recognition.test_formats import HEADERS
from tests.unit.sources.test_spellings import LINES, WRONG

ROOT = Path(__file__).parents[2]
CASES = ROOT / "tests/unit/sources/cases"
NOW = 1772359205
RULES = config.parse("SECTION USERPOLICY\n2,10m = DEFAULT\n0,1h = NOID\n")
SERVICES = [config.for_service(RULES, name) for name in service_packs.names()]
SSHD = reading_of("sshd")


def _judge(rules, records):
    engine = Engine(rules, recogniser_of(rules), Ledger(rules, live=False))
    for now, record in enumerate(records):
        assert 0 < record.repeat <= MOST_REPEATS
        record.text.encode()
        for event, _, _ in engine.take(record, now):
            assert parse_address(event.address) == event.address


def _read(rules, parser, data):
    splitter, stamps = LineSplitter(), Stamps(NOW)
    lines = splitter.feed(data) + splitter.finish()
    every = parser.split(lines)
    assert len(every) == len(lines)
    for stamp, *_ in filter(None, every):
        show_time(stamps.read(stamp) or NOW)
    _judge(rules, [Record(*parts[1:]) for parts in every if parts])
    return lines


def logs(data):
    lines = _read(RULES, SSHD.parser(), data)
    for entry in filter(None, map(entries.parse, lines[:3])):
        for logsource in ("journal", "journal:sftp"):
            journal.Query(logsource, SSHD).record_of(entry)


def log_seeds():
    yield from (path.read_bytes() for path in CASES.glob("*.log"))
    yield from (f"{shape.replace('%', WRONG)}\n".encode() for shape, _, _ in LINES)
    again = "Mar  1 10:00:05 gate last message repeated 2 times"
    yield from (f"{header}{WRONG}\n{again}\n".encode() for header, _, _ in HEADERS)
    for connections in CAPTURES.values():
        for each in connections:
            lines = [syslog(record["text"].rstrip(), record["pid"]) for record in each["records"]]
            yield "".join(lines).encode(errors="replace")


def packs(data):
    """The first byte chooses the service."""
    rules = SERVICES[sum(data[:1]) % len(SERVICES)]
    _read(rules, reading_of("sshd", rules.pack).parser(), data[1:])


def pack_seeds():
    for number, rules in enumerate(SERVICES):
        for section in service_packs.written_patterns(rules.pack).values():
            for sample in samples_in(section.get("samples", "")):
                yield bytes([number]) + "\n".join(sample.messages).encode()


def rulebooks(data):
    # A rulebook can name files to read, and the fuzzer is to read none of this host's.
    rules = config.parse(data.replace(b"+/", b"+").replace(b"-/", b"-"), "/nonexistent/rc")
    for problem in [*rules.problems, *lint.warnings(rules)]:
        assert str(problem).isprintable()
    if not rules.broken:
        said = [
            WRONG,
            "Invalid user x from 2001:db8::9 port 1",
            WRONG.replace("Failed", "Accepted"),
        ]
        _judge(rules, [Record(text, pid, 3) for pid, text in enumerate(said)])


def rulebook_seeds():
    for path in [*(ROOT / "etc").glob("sshdfilterrc*"), *CASES.glob("*.rc")]:
        lines = [line for line in path.read_bytes().splitlines() if not line.startswith(b"#")]
        yield b"\n".join(lines)
    yield b"SECTION OPTIONS\nservices=exim\nSECTION SERVICE dovecot\nports=all\n5,10m = DEFAULT\n"
    yield b"SECTION IPPOLICY\n+'^10\\.[0-9]+\\.'\n-'^(?:1|2){1,3}[[:digit:]]\\d*$'\n+a.example\n"
    yield (
        b"SECTION SSHDLOG\nmsg_invalid='^Bad (.*) from ([0-9.]+)'\n"
        b"map_invalid='push @res,$1; push @res,$2;'\n"
    )


def block_lists(data):
    """The first byte chooses the format."""
    forms = [None, *reader.TEXT_FORMATS]
    told, listing = forms[sum(data[:1]) % len(forms)], Listing("list")
    with suppress(Fault):
        reader.read_text(data[1:], told, listing)
    with suppress(Fault):
        feed.read(data[1:], told)
    assert all(str(parse_network(target)) == target for target in listing.blocks)
    assert all(str(problem).isprintable() for problem in listing.problems)


def block_list_seeds():
    lists = [
        "192.0.2.9\n2001:db8::/48 ; remark\n192.0.2.0-192.0.2.77\n",
        "192.0.2.0\t192.0.2.255\t24\t7\n",
        "1772359205|100|4|192.0.2.9\n",
        "sshd, ftpd: 192.0.2. [2001:db8::]/32 EXCEPT 192.0.2.9 \\\n 10.0.0.0/255.0.0.0 : deny\n",
        '{"cidr":"198.51.100.0/24","sblid":"SBL1"}\n{"type":"metadata","timestamp":1}\n',
        '{"type": "list", "version": 1}\n{"type":"block","address":"192.0.2.9","expires":4e9}\n',
    ]
    forms = range(len(reader.TEXT_FORMATS) + 1)
    return [bytes([form]) + text.encode() for text in lists for form in forms]


TARGETS = {
    "logs": (logs, log_seeds),
    "packs": (packs, pack_seeds),
    "rulebooks": (rulebooks, rulebook_seeds),
    "block-lists": (block_lists, block_list_seeds),
}
