"""What must hold for every shipped pack."""

import pickle
import re

import pytest

from sshdfilter.config import service_packs
from sshdfilter.config.service_samples import agrees, samples_in
from sshdfilter.core.service_recogniser import ServiceRecogniser
from sshdfilter.replay.stamps import Stamps
from sshdfilter.sources.service_lines import ServiceLineParser

FORGED = "192.0.2.77"
CLIENT = re.compile(r"192\.0\.2\.9\b|2001:db8::9\b")


@pytest.fixture(params=service_packs.names())
def pack(request):
    return service_packs.load(request.param)


def samples_of(pack):
    written = service_packs.written_patterns(pack).values()
    return [sample for keys in written for sample in samples_in(keys["samples"])]


def messages_of(pack):
    return list(dict.fromkeys(text for sample in samples_of(pack) for text in sample.messages))


def read(pack, lines):
    recogniser, records = ServiceRecogniser(pack), ServiceLineParser(pack).split(lines)
    return [
        event
        for _, text, pid, repeat in filter(None, records)
        for event in recogniser.feed(text, pid, 0, repeat)
    ]


def test_samples_and_near_misses_are_read_rightly(pack):
    assert service_packs.sample_faults(pack) == []


def test_every_pattern_has_a_sample_and_each_that_counts_has_a_near_miss(pack):
    for name, keys in service_packs.written_patterns(pack).items():
        assert keys.get("samples"), name
        assert keys.get("misses") or keys["role"] in ("ignore", "connect", "close"), name


def test_samples_read_the_same_through_syslog(pack):
    tag = pack.tags[0].replace("*", "x")
    for sample in samples_of(pack):
        if len(sample.messages) == 1 or not (pack.spans or pack.spans_live):
            lines = [f"Mar  1 10:00:05 host {tag}[7]: {text}" for text in sample.messages]
            assert agrees(read(pack, lines), sample.readings), lines


def test_the_servers_own_lines_are_read_with_their_time(pack):
    for text in messages_of(pack):
        header = pack.header_of(text)
        if header and header.groupdict().keys() & {"stamp", "clock"}:
            stamp, kept, _, _ = ServiceLineParser(pack).split([text])[0]
            assert kept == text
            assert Stamps(2e9).read(stamp), text
            assert ServiceLineParser(pack).first_stamp(["", text]) == stamp


@pytest.mark.parametrize(
    "header",
    [
        "Mar  1 10:00:05 host other[7]: ",
        "Mar 01 10:00:05 host other: ",
        "2026-03-01 10:00:05 host other[7]: ",
        "2026-03-01 10:00:05 host other: ",
        "2026-03-01T10:00:05.123456+01:00 host other: ",
        "2026-03-01T10:00:05Z host other: ",
        "Mar  1 10:00:05 host sshd[7]: Invalid user Mar  1 10:00:05 host {tag}[7]: ",
    ],
)
def test_another_programs_line_counts_for_nothing(pack, header):
    header = header.format(tag=pack.tags[0].replace("*", "x"))
    assert read(pack, [header + text for text in messages_of(pack)]) == []


def test_no_message_sent_as_a_name_blames_the_address_in_it(pack):
    forgeries = [CLIENT.sub(FORGED, text) for text in messages_of(pack)]
    forgeries += [text[at:] for text in forgeries for at in _places_of("alice", text)]
    for sample in samples_of(pack):
        for forgery in forgeries if any("alice" in text for text in sample.messages) else ():
            if pack.name == "nginx":
                forgery = forgery.partition(":")[0]  # where HTTP ends a name
            recogniser = ServiceRecogniser(pack)
            for text in sample.messages:
                events = recogniser.feed(text.replace("alice", forgery), 7, 0)
                assert FORGED not in [event.address for event in events], events


def _places_of(word, text):
    return [found.start() for found in re.finditer(word, text)]


def test_a_match_can_go_to_another_process(pack):
    for text in messages_of(pack):
        match = ServiceRecogniser(pack).match(text)
        assert pickle.loads(pickle.dumps(match)) == match
