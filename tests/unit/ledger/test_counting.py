"""Counts, windows, forgiveness, escalation and trust."""

from contextlib import closing

import pytest

from sshdfilter.core.decisions import describe
from sshdfilter.core.events import Event
from sshdfilter.core.tables import FLEET, MANUAL, Block
from sshdfilter.state import database
from sshdfilter.text import FOREVER, LONGEST
from tests.lab import FRIEND, GUESSER, rulebook
from tests.unit.ledger.rig import DAY, HOUR, Rig, rig, sound


def test_one_count_is_tested_against_the_newest_rule():
    d = rig("5,1h = DEFAULT", "2,5d = '^root$'")
    assert [d.does("failed", user).tally for user in ("alice", "root", "alice")] == [1, 2, 3]
    assert d.does("failed", "root", FRIEND).tally == 1
    decision = d.does("failed", "root")
    assert (decision.outcome, decision.block.seconds) == ("blocked", 5 * DAY)
    assert [each.user for each in decision.failures] == ["alice", "root", "alice", "root"]


@pytest.mark.parametrize(("pause", "tally"), [(HOUR - 1, 3), (HOUR, 1)])
def test_a_count_is_forgotten_one_block_time_after_its_newest_failure(pause, tally):
    d = rig("5,1h = DEFAULT", "5,5d = '^root$'")
    d.does("failed", "root")
    d.wait(DAY)
    d.does("failed", "alice")
    d.wait(pause)
    assert d.does("failed", "alice").tally == tally


def test_a_block_ends_on_time_and_all_the_chances_come_back():
    d = rig("2/1h,60 = DEFAULT")
    assert d.blocked_at() == 3
    assert d.ledger.blocks.next_end() == d.now + 60
    assert (d.wait(59), d.blocked()) == ([], [GUESSER])
    assert (d.wait(1), d.blocked()) == ([GUESSER], [])
    assert d.ledger.blocks.next_end() == FOREVER
    assert d.blocked_at() == 3


@pytest.mark.parametrize(
    ("live", "outcome", "end"), [(True, "extended", 90), (False, "stopped", 60)]
)
def test_only_a_failure_seen_live_moves_the_end(live, outcome, end):
    d = rig("0,60 = DEFAULT", live=live)
    d.does("failed")
    d.wait(30)
    assert d.does("failed").outcome == outcome
    assert d.wait(end - 31) == []
    assert d.wait(1) == [GUESSER]


@pytest.mark.parametrize(("every", "attempt"), [(44, 3), (45, None)])
def test_a_window(every, attempt):
    assert rig("2/90s,3h = INVALID").blocked_at("invalid", "x", every) == attempt


def test_a_window_slides_and_may_outlast_the_block_time():
    d = rig("2/90s,5 = DEFAULT")
    tallies = []
    for pause in (0, 80, 20, 20):
        d.wait(pause)
        tallies.append(d.does("failed").tally)
    assert (tallies, d.blocked()) == ([1, 2, 2, 3], [GUESSER])


def test_never_counts_nothing():
    d = rig("1,1h = DEFAULT", "never = '^backup$'")
    assert d.blocked_at("failed", "backup") is None
    assert d.blocked_at("failed", "alice") == 2


def test_forever_neither_forgets_nor_ends():
    d = rig("2,forever = DEFAULT")
    assert d.blocked_at(every=400 * DAY) == 3
    assert (d.wait(10 * LONGEST), d.blocked()) == ([], [GUESSER])


def test_noauth_counts_only_with_its_line():
    assert rig("0 = DEFAULT", "0 = NOID").blocked_at("noauth") is None
    assert rig("10,1d = NOAUTH").sentences(1, "noauth") == [(11, DAY)]


def test_a_login_forgives_all_but_failures_against_other_accounts():
    d = rig("9 = DEFAULT")
    for kind, user in [("failed", "alice"), ("invalid", "alcie"), ("noid", None), ("failed", None)]:
        d.does(kind, user)
    assert d.does("accepted", "alice").tally == 0
    d.does("failed", "root")
    assert d.does("accepted", "alice").tally == 1
    assert d.does("accepted", "root").tally == 0


def test_an_account_holder_gains_no_guesses_at_root():
    d = rig("2,5d = '^root$'")
    outcomes = []
    for _ in range(4):
        outcomes.append(d.does("failed", "root").outcome)
        d.does("accepted", "alice")
    assert outcomes == ["counted", "counted", "blocked", "blocked"]


def test_nor_by_burying_them_under_failures_that_a_login_forgives():
    d = rig("2,5d = '^root$'", "2/90s,3h = INVALID")
    d.does("failed", "root")
    d.does("failed", "root")
    assert d.blocked_at("invalid", "x", every=90) is None
    assert len(d.ledger.tallies.main.rows[GUESSER].failures) <= 8
    d.does("accepted", "alice")
    assert d.blocked_at("failed", "root") == 1


def test_a_login_lifts_its_own_block_and_no_other():
    d = rig("0,1h = DEFAULT")
    block = d.does("failed", "alice").block
    assert d.does("accepted", "alice", FRIEND).block is None
    assert (d.does("accepted", "alice").block, d.blocked()) == (block, [])


@pytest.mark.parametrize("origin", [MANUAL, FLEET])
def test_a_client_neither_lifts_nor_moves_a_block_that_it_did_not_earn_here(origin):
    d = rig("0,1h = DEFAULT")
    d.ledger.blocks.put(GUESSER, Block(60, 60, origin, "", "", GUESSER), 0)
    d.wait(30)
    d.does("failed", "alice")
    d.does("accepted", "alice")
    assert (d.wait(29), d.wait(1)) == ([], [GUESSER])


@pytest.mark.parametrize(
    ("time", "options", "lengths"),
    [
        ("3h", {"escalate": 4}, [HOUR * n for n in (3, 12, 48, 192, 768, 3072, 12288)]),
        ("420", {"escalate": 2, "blacklist_after": 3}, [420, 840, FOREVER]),
        ("100", {"escalate": 1.5, "escalate_max": 300}, [100, 150, 225, 300, 300]),
        ("100", {"escalate": 2, "escalate_max": 50}, [100, 100]),
        ("100", {"blacklist_after": 1}, [FOREVER]),
        ("100", {}, [100, 100, 100]),
    ],
)
def test_escalation_with_a_restart_in_each_block(tmp_path, time, options, lengths):
    now, found = 0, []
    for _ in lengths:
        d = rig(f"1,{time} = DEFAULT", **options)
        with closing(database.connect(str(tmp_path / "state"))) as db:
            database.load(db, d.ledger)
            if found:
                assert (d.wait(now - 1), d.blocked()) == ([], [GUESSER])
                assert d.wait(1) == [GUESSER]
            assert d.blocked_at() == 2
            database.save(db, [{"rows": database.changes(d.ledger)}])
        found.append(d.seconds)
        now = d.now + d.seconds
    assert found == lengths


@pytest.mark.parametrize(("factor", "last"), [(1000, LONGEST), (1.01, round(100 * 1.01**199))])
def test_the_two_hundredth_block(factor, last):
    assert rig("0,100 = DEFAULT", escalate=factor).sentences(200)[-1] == (1, last)


@pytest.mark.parametrize(("pause", "second"), [(DAY - 1, 120), (DAY, 60)])
def test_earlier_blocks_are_remembered_from_the_true_end_of_the_last(pause, second):
    d = rig("0,60 = DEFAULT", escalate=2, remember="1d")
    d.does("failed")
    d.wait(59)
    d.does("failed")
    d.wait(60 + pause)
    assert d.does("failed").block.seconds == second


def office(*events, **options):
    d = rig("1,1d = DEFAULT", "0,1d = DIRTY", "never = '^backup$'", "20,10m = TRUSTED", **options)
    for kind in events:
        d.does(kind, "alice")
    return d


@pytest.mark.parametrize(
    ("events", "trusted"),
    [
        (["accepted"] * 4, True),
        (["accepted"] * 3, False),
        (["noauth"] * 3 + ["accepted"], True),
        (["noauth"] * 9, False),
    ],
)
def test_trust_takes_a_login_and_more_than_three_connections(events, trusted):
    d = office(*events)
    d.does("invalid", "a;b", opens=False)
    assert bool(d.blocked()) != trusted


def test_trust_replaces_every_rule_that_counts():
    d = office(*["accepted"] * 4)
    assert d.blocked_at("noauth") is None
    assert d.blocked_at("failed", "backup") is None
    assert d.sentences(1, "invalid", "a;b") == [(21, 600)]
    assert d.blocked_at(source=FRIEND) == 2


@pytest.mark.parametrize(("pause", "attempt"), [(HOUR - 50, 21), (HOUR, 2)])
def test_only_a_login_renews_trust(pause, attempt):
    d = office("accepted", trust_after=0, trust_time="1h")
    d.wait(HOUR - 1)
    d.does("accepted", "alice")
    d.wait(pause - 10)
    d.does("noauth")
    d.wait(10)
    assert d.blocked_at() == attempt


def test_a_file_without_the_additions_trusts_no_one():
    d = Rig("")
    for _ in range(9):
        d.does("accepted", "alice")
    assert d.sentences(2) == [(4, 3 * DAY)] * 2


def test_a_reload_keeps_the_counts():
    d = rig("9 = DEFAULT")
    d.does("failed")
    d.ledger.configure(sound(rulebook("1 = DEFAULT")))
    assert d.blocked_at() == 1


def test_what_debug_says():
    d = rig("1,10m = DEFAULT", ip=[f"+{FRIEND}"])
    events = [Event("failed", GUESSER, "a\n")] * 3
    events += [Event("accepted", GUESSER, "a\n"), Event("noauth", GUESSER), Event("noid", FRIEND)]
    said = [describe(event, d.ledger.judge(event, 0)) for event in events]
    assert said[0].startswith(f"event failed from {GUESSER}, failed login as 'a\\n'; ")
    assert [each.partition("; ")[2] for each in said] == [
        "rule line 2: 1,10m = DEFAULT; count 1, 1 tolerated",
        f"rule line 2: 1,10m = DEFAULT; count 2, 1 tolerated; blocks {GUESSER} for 10m",
        f"{GUESSER} is already blocked",
        "forgiven, count 0, block lifted",
        "not counted",
        f"rule line 4: +{FRIEND}; exempt",
    ]
