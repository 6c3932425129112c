"""A rulebook's SSHDLOG section at work."""

import pytest

from sshdfilter import config
from tests.unit.recognition.reading import CAPTURES, CLIENT, FORGED, OTHER, of_records, tally
from tests.unit.recognition.test_captures import check, records

IP = r"([0-9a-f:.]+)"


def rulebook(*pairs, options=""):
    lines = [f"msg_{kind}='{text}'\nmap_{kind}='push @res,{row};'" for kind, text, row in pairs]
    read = config.parse("\n".join(["SECTION OPTIONS", options, "SECTION SSHDLOG", *lines]))
    assert len(read.log_patterns) == len(pairs), read.problems
    return read


@pytest.mark.parametrize("start", ["^", r"\n"])
@pytest.mark.parametrize(
    ("key", "kind"),
    [("invalid", "invalid"), ("failed_valid", "failed"), ("accepted_user", "accepted")],
)
def test_each_key_gives_its_kind(start, key, kind):
    own = rulebook((key, rf"{start}OTP {IP} as (\w+)$", "$2,$1"))
    (event,) = of_records([f"OTP ::ffff:{CLIENT} as bob"], own)
    assert (event.kind, event.address, event.user) == (kind, CLIENT, "bob")


def test_every_match_counts():
    own = rulebook(("no_id_string", f"^Mute {IP}", "$1"), ("invalid", f"^Who {IP}", '"x",$1'))
    texts = [f"Mute {CLIENT}"] * 2 + [f"Who {CLIENT}"] * 3 + ["Who 999.1.1.1"]
    assert tally(of_records(texts, own)) == {"noid": 2, "invalid": 3}


def test_a_pattern_spans_the_records_of_one_process():
    own = rulebook(("no_id_string", rf"\nHello {IP}\nGone$", "$1"))
    texts = [(1, f"Hello {CLIENT}"), (2, f"Hello {OTHER}"), (1, "Gone"), (1, "Gone")]
    assert tally(of_records([*texts, (2, "Else"), (2, "Gone")], own)) == {"noid": 1}


def test_a_clients_newline_starts_no_record():
    own = rulebook(("no_id_string", rf"\nMute {IP}", "$1"))
    assert not of_records([f"New wording x\r\nMute {FORGED}"], own)


def test_pid_maps():
    own = rulebook(
        ("pid_2_ip", rf"^child (\d+) serves {IP}", "$1,$2"),
        ("failed_valid", r"^child (\d+) refuses (\w+)", "$2,$pid2ip{$1}"),
        ("pid_exit", r"^child (\d+) ends", "$1"),
    )
    texts = [f"child 5 serves {CLIENT}", f"child 6 serves {OTHER}", "child 5 refuses bob"]
    texts += ["child 5 ends", "child 5 refuses bob", "child 8 refuses bob"]
    assert tally(of_records(texts, own)) == {"failed": 1}


def test_the_packs_go_first():
    own = rulebook(("failed_valid", rf"^Failed \S+ for (.*) from {IP} port", "$1,$2"))
    assert not of_records([f"Failed publickey for bob from {CLIENT} port 4000 ssh2"], own)


def test_without_the_packs_only_the_files_patterns_count():
    pair = ("failed_valid", rf"^Failed password for (.*?) from {IP} port", "$1,$2")
    texts = [
        f"Invalid user x from {OTHER} port 4000",
        f"Failed password for bob from {CLIENT} port 4000 ssh2",
        f"Failed password for invalid user x from {FORGED} port 5 from {CLIENT} port 4000 ssh2",
    ]
    assert tally(of_records(texts, rulebook(pair, options="patterns=none"))) == {"failed": 1}


def test_a_quit_message_stops_nothing():
    own = rulebook(("quit", r"^Bye (\d+)", "$1"), ("no_id_string", f"^Mute {IP}", "$1"))
    assert tally(of_records(["Bye 15", f"Mute {CLIENT}"], own)) == {"noid": 1}


def test_a_pattern_that_would_run_for_years_is_given_up():
    own = rulebook(("failed_valid", rf"^Odd ((?:a+)+) from {IP}$", "$1,$2"))
    texts = [f"Odd {'a' * 200}!"] * 1000 + [f"Odd aa from {CLIENT}"]
    assert tally(of_records(texts, own)) == {"failed": 1}
    assert len(own.stalls) == 1 and "ran out of time" in own.stalls[0]


@pytest.mark.samples
@pytest.mark.parametrize("server", CAPTURES)
def test_the_stock_patterns_spoil_no_capture(server, samples):
    stock = config.load(str(samples / "rc" / "stock-1.5.6"))
    pairs = [pair for each in CAPTURES[server] for pair in records(each)]
    check(CAPTURES[server], of_records(pairs, stock))
