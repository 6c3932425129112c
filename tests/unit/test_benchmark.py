"""The benchmark's arithmetic, its logs, and what it writes into the manual."""

import re
import sys
from xml.etree import ElementTree

import pytest

from tests.benchmark import __main__ as benchmark
from tests.benchmark import logs, machine, manual
from tests.benchmark.results import FAIL2BAN, FILE, SSHGUARD, US, WRAPPER, Row, figure, losses

LATENCY = Row(
    "Latency", "ms", {FAIL2BAN: [300], SSHGUARD: [9], WRAPPER: [0.3], FILE: [0.9]}, times=15
)
SPEED = Row(
    "Speed", "lines/s", {FAIL2BAN: [10], SSHGUARD: [400], US: [200]}, times=10, than=FAIL2BAN
)
STATUS = Row("Status", "ms", {US: [90, 100, 400]}, most=150)


def test_a_target_must_hold_in_both_modes():
    assert LATENCY.met is False and LATENCY._replace(times=10).met
    assert SPEED.met and STATUS.met and STATUS._replace(most=99).met is False
    assert LATENCY._replace(samples={WRAPPER: [1]}).met is None


def test_a_figure_has_its_median_and_spread():
    assert figure([12345, 20000, 1]) == "12,300 (1 to 20,000)"
    assert figure([0, *[2] * 8, 99]) == "2"


def test_the_rows_that_a_peer_wins_are_named():
    assert losses([LATENCY, SPEED, STATUS]) == "- Speed: SSHGuard, by 2×.\n"


def test_no_two_copies_of_a_log_share_a_line_or_an_address():
    text = logs.generate(50, sources=5)
    lines = logs.repeated(text, 2).splitlines()
    first, second = lines[:50], lines[50:]
    assert len(second) == 50 and not set(first) & set(second)
    one, other = (set(re.findall(r"10\.[\d.]+", "\n".join(copy))) for copy in (first, second))
    assert len(one) == len(other) == len(set(re.findall(r"10\.[\d.]+", text)))
    assert not one & other


def test_the_manual_describes_every_measure():
    page = manual.PAGE.read_text()
    assert [name for name in benchmark.MEASURES if f"\n| `{name}` |" not in page] == []


@pytest.fixture
def run(monkeypatch, tmp_path):
    """The command, with the given measures, on a copy of the manual."""
    (tmp_path / "PAGE").write_text(manual.PAGE.read_text())
    for name in ("PAGE", "CHART", "KEPT"):
        monkeypatch.setattr(manual, name, tmp_path / name)
    monkeypatch.setattr(machine, "busy", lambda: True)

    def run(*words, **measures):
        monkeypatch.setattr(benchmark, "MEASURES", measures)
        monkeypatch.setattr(sys, "argv", ["run", *words])
        return benchmark.main()

    return run


def test_a_failed_measure_holds_the_manual_back_until_it_is_taken_again(run, capsys):
    before = manual.PAGE.read_text()
    assert run("--publish", one=lambda _: 1 / 0, other=lambda _: [LATENCY, SPEED]) == 2
    assert "1,000× / 333×" in capsys.readouterr().out
    assert manual.PAGE.read_text() == before

    assert run("--publish", "one", one=lambda _: [STATUS], other=None) == 0
    page = manual.PAGE.read_text()
    assert re.search(r"Latency, ms † .*30× / 10× .*15× SSHGuard: \*\*missed", page)
    assert re.search(r"Status, ms † +\| 100 \(90 to 400\) \| at most 150: met", page)
    assert "busy with other work" in page and page.endswith(before[before.index("## Running") :])
    assert len(ElementTree.parse(manual.CHART).findall(".//{*}g/{*}rect")) == 7


def test_a_missed_target_shows_in_the_exit_status(run):
    assert run(one=lambda _: [LATENCY]) == 1 and not manual.CHART.exists()
