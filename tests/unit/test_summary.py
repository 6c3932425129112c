"""The summary's figures, its bounds, and its tables on a terminal."""

import pickle
import time

import pytest

from sshdfilter.errors import Fault
from sshdfilter.report import terminal, timeline
from sshdfilter.report.page import write_page
from sshdfilter.report.summary import Summary
from sshdfilter.state.history import Entry

NOON = 1790856000  # Thursday 2026-10-01 12:00 UTC
LONG6 = "2001:db8:aaaa:bbbb:cccc:dddd:eeee:ffff"


@pytest.fixture(autouse=True)
def zone(monkeypatch):
    def move_to(name):
        monkeypatch.setenv("TZ", name)
        time.tzset()
        timeline._utc_offset.cache_clear()

    move_to("UTC0")
    monkeypatch.setenv("COLUMNS", "80")
    yield move_to
    monkeypatch.undo()
    time.tzset()
    timeline._utc_offset.cache_clear()


def summed(entries, **options):
    summary = Summary(**options)
    for entry in entries:
        summary.add(entry)
    return summary


STORY = [
    Entry(NOON, "failed", "192.0.2.9", "root", 2),
    Entry(NOON + 30, "invalid", "192.0.2.9", "oracle"),
    Entry(NOON + 30, "block", "192.0.2.9", seconds=600, rule="2,10m = DEFAULT"),
    Entry(NOON + 630, "unblock", "192.0.2.9", rule="expired"),
    Entry(NOON + 700, "noid", "192.0.2.7"),
    Entry(NOON + 800, "accepted", "192.0.2.1", "alice"),
    Entry(NOON + 7200, "failed", "192.0.2.9", "root"),
    Entry(NOON + 7200, "block", "192.0.2.9", seconds=None, rule="2,10m = DEFAULT"),
]


def test_figures():
    facts = summed(STORY).facts()
    periods = facts.pop("periods")
    assert facts == {
        "first": NOON,
        "last": NOON + 7200,
        "exact": True,
        "totals": {"guesses": 4, "probes": 1, "logins": 1, "blocks": 2, "sources": 2, "names": 2},
        "sources": [
            {"address": "192.0.2.9", "guesses": 4, "probes": 0, "logins": 0, "last": NOON + 7200},
            {"address": "192.0.2.7", "guesses": 0, "probes": 1, "logins": 0, "last": NOON + 700},
        ],
        "names": [{"user": "root", "guesses": 3}, {"user": "oracle", "guesses": 1}],
        "offenders": [{"address": "192.0.2.9", "blocks": 2, "longest": None, "last": NOON + 7200}],
        "rules": [{"rule": "2,10m = DEFAULT", "blocks": 2}],
    }
    assert periods[0] == {"start": NOON, "seconds": 300, "guesses": 3, "blocks": 1}
    assert [period["guesses"] for period in periods] == [3, *[0] * 23, 1]


def test_a_pause_ends_an_attack():
    summary = summed(STORY)
    assert (
        summary.attacks() == summary.attacks() == [("192.0.2.9", 30, 3, 1), ("192.0.2.9", 0, 1, 1)]
    )


def test_days_start_at_local_midnight_also_when_the_clocks_change(zone):
    zone("CET-1CEST,M3.5.0,M10.5.0/3")
    hours = range(NOON + 20 * 86400, NOON + 30 * 86400, 3600)
    periods = summed(Entry(t, "failed", "192.0.2.9") for t in hours).facts()["periods"]
    assert {time.localtime(period["start"]).tm_hour for period in periods} == {0}
    assert [period["guesses"] for period in periods[1:-1]] == [24, 24, 24, 25, 24, 24, 24, 24, 24]


def flood(length):
    for n in range(length):
        yield Entry(NOON + n * 61, "invalid", f"2001:db8::{n:x}", f"{n}{'x' * 500}")
        if n % 10 == 0:
            yield Entry(NOON + n * 61, "failed", "192.0.2.9", "root")


def test_a_flood_takes_bounded_room_and_keeps_the_heavy_entries():
    short, long = (summed(flood(length), cap=200) for length in (1990, 39800))
    assert len(pickle.dumps(long)) < 1.2 * len(pickle.dumps(short))
    facts = long.facts()
    assert facts["totals"]["guesses"] == sum(each["guesses"] for each in facts["periods"]) == 43780
    assert (facts["sources"][0]["address"], facts["sources"][0]["guesses"]) == ("192.0.2.9", 3980)
    assert facts["names"][0] == {"user": "root", "guesses": 3980}
    assert sum(attack.alike for attack in long.attacks()) == 39801
    assert "lower bounds" in terminal.render(facts, "title")


def test_tables_fit_80_columns_and_client_text_stays_text():
    names = ["[bold red]x[/]", "[/nothing]", ":smile:", "\x1b[2J\r\n\u202e", "W" * 900, ""]
    entries = [Entry(NOON, "invalid", LONG6, name, 1_000_000) for name in names]
    entries += [Entry(NOON, "block", f"{LONG6[:-1]}0/124", seconds=90000, rule="[a-z] " * 40)] * 2
    lines = terminal.render(summed(entries).facts(), "title").splitlines()
    assert max(map(len, lines)) <= 80 and all(line.isprintable() for line in lines)
    rows = [line.split() for line in lines]
    assert [LONG6, "6,000,000", "0", "0", "2026-10-01"] in rows
    assert [f"{LONG6[:-1]}0/124", "2", "1d1h", "2026-10-01", "12:00"] in rows
    for shown in ("[bold red]x[/]", "[/nothing]", ":smile:", r"\x1b[2J\r\n\u202e", '""'):
        assert [*shown.split(), "1,000,000"] in rows


@pytest.mark.parametrize(
    ("entries", "plots"),
    [
        ([], 0),
        (STORY[:1], 2),
        (STORY[2:3], 1),
        (STORY[4:6], 0),
        ([Entry(0, "failed", "192.0.2.9", "\udcff"), *STORY], 3),
    ],
)
def test_thin_and_odd_histories_still_make_a_page_and_tables(tmp_path, entries, plots):
    summary = summed(entries)
    write_page(summary, str(tmp_path / "page.html"), "title")
    assert (tmp_path / "page.html").read_text().count("<svg") == plots
    assert ("Totals" in terminal.render(summary.facts(), "title")) == bool(entries)


@pytest.mark.parametrize(
    ("path", "said"),
    [("auth.log", "overwrite"), ("no/page.html", "no such"), (".", "directory"), ("-", "stdout")],
)
def test_a_page_goes_only_where_it_destroys_nothing(tmp_path, monkeypatch, path, said):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "auth.log").write_text("a line")
    with pytest.raises(Fault, match=said):
        write_page(summed(STORY), path, "title")
    assert [each.read_text() for each in tmp_path.iterdir()] == ["a line"]
