"""From the members' reports to verdicts."""

import pytest

from sshdfilter import config
from sshdfilter.fleet import reports as module
from sshdfilter.fleet.messages import BLOCK, UNBLOCK, WITHDRAW, Message
from sshdfilter.fleet.reports import GRACE, Reports
from sshdfilter.text import FOREVER

X, Y = "192.0.2.9", "192.0.2.10"


def reports_with(**options):
    return Reports(config.parse("").options._replace(**options))


def take(reports, target, host="a", kind=BLOCK, sent=0, until=10_000, now=None):
    return reports.take(Message(kind, host, target, sent, until), sent, now or sent)


def ends(reports, now=0):
    return {each.target: each.until for each in reports.verdicts(now)}


def test_a_block_lasts_while_a_quorum_does():
    reports = reports_with(fleet_quorum=2)
    take(reports, X, "a", until=900)
    take(reports, X, "a", until=800)
    assert ends(reports) == {}
    take(reports, X, "b", until=100)
    assert ends(reports) == {X: 100}
    take(reports, X, "c", until=500)
    assert ends(reports) == {X: 500}
    take(reports, X, "c", WITHDRAW)
    assert ends(reports) == {X: 100}
    take(reports, X, "anyone", UNBLOCK)
    assert ends(reports) == {X: 0}


def test_a_member_withdraws_its_own_report_alone():
    reports = reports_with()
    take(reports, X, "a")
    take(reports, X, "b", WITHDRAW)
    assert ends(reports) == {X: 10_000}


def test_an_unblock_opens_a_covering_network_but_cannot_sweep_the_internet():
    reports = reports_with()
    for target in ("192.0.2.0/24", Y):
        take(reports, target)
    ends(reports)
    for target in (X, "0.0.0.0/0"):
        take(reports, target, kind=UNBLOCK)
    assert ends(reports) == {"192.0.2.0/24": 0}


def test_reading_a_permanent_block_again_does_not_renew_it():
    reports = reports_with(fleet_max_time=100)
    take(reports, X, sent=0, until=FOREVER, now=150)
    take(reports, Y, sent=90, until=FOREVER, now=150)
    assert ends(reports, 150) == {Y: 190}


@pytest.mark.parametrize(("apart", "taken"), [(0, 6), (10, 100)])
def test_a_backlog_is_judged_by_when_it_was_stored(apart, taken):
    reports = reports_with(fleet_rate=6)
    said = [take(reports, f"10.0.0.{n}", sent=n * apart, now=2000) for n in range(100)]
    assert said.count(None) == taken
    assert take(reports, X, "another", now=2000) is None


def test_many_names_do_not_beat_the_rate_or_delay_a_lift():
    reports = reports_with(fleet_rate=2)
    take(reports, X)
    ends(reports)
    for number in range(100):
        take(reports, f"10.0.0.{number}", f"name{number}")
    assert len(ends(reports)) == 19
    take(reports, X, kind=UNBLOCK)
    assert ends(reports) == {X: 0}
    assert len(ends(reports, 60)) == 20


def test_the_table_is_capped_and_frees_what_ends(monkeypatch):
    monkeypatch.setattr(module, "MOST_TARGETS", 1)
    reports = reports_with()
    take(reports, X, until=10)
    assert "already reports" in take(reports, Y)
    reports.sweep(10)
    assert take(reports, Y, sent=10) is None


def test_after_a_wipe_only_what_is_sent_again_outlasts_the_grace():
    reports = reports_with()
    reports.held("192.0.2.11", 10_000, "gone")
    take(reports, X)
    take(reports, Y)
    ends(reports)
    reports.start_over(100)
    take(reports, Y, sent=101)
    assert ends(reports, 99 + GRACE) == {}
    assert ends(reports, 100 + GRACE) == {X: 0, "192.0.2.11": 0}
