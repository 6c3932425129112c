"""The presets through the real ledger, against the figures of each tool's manual."""

import re
from pathlib import Path

import pytest

from sshdfilter.config import lint, parse
from sshdfilter.resources import resource
from sshdfilter.text import FOREVER
from tests.unit.ledger.rig import DAY, HOUR, Rig

SUFFIXES = ["", ".classic", ".sshguard", ".sshblock", ".sentry"]


def shipped(suffix):
    return Path(resource("etc", f"sshdfilterrc{suffix}")).read_text()


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_it_is_faultless(suffix):
    config = parse(shipped(suffix))
    assert [*config.problems, *lint.warnings(config)] == []
    assert lint.notes(config) == []
    assert "\nSECTION IPPOLICY\n" in shipped(suffix)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_its_examples_work_when_uncommented(suffix):
    config = parse(re.sub(r"(?m)^#(?=[^\s])(?!\+/)", "", shipped(suffix)))
    assert config.problems == []
    assert config.addresses


@pytest.mark.parametrize(
    ("kind", "user", "attempt", "days"),
    [
        ("noid", None, 1, 10),
        ("invalid", "jane.roe", 1, 10),
        ("invalid", "test", 1, 10),
        ("invalid", "jane", 4, 7),
        ("failed", "root", 3, 5),
        ("failed", "test", 4, 5),
    ],
)
def test_classic_blocks_for_days(kind, user, attempt, days):
    assert Rig(shipped(".classic")).sentences(2, kind, user) == [(attempt, days * DAY)] * 2


@pytest.mark.parametrize(("kind", "user"), [("failed", "a"), ("invalid", "b;"), ("noid", None)])
def test_sshguard_blocks_at_a_score_of_40_and_doubles(kind, user):
    found = Rig(shipped(".sshguard")).sentences(4, kind, user, pause=400 * DAY)
    assert found == [(4, 420), (4, 840), (4, 1680), (4, 3360)]


def test_sshguard_gives_four_fresh_attempts_after_a_block():
    assert Rig(shipped(".sshguard")).sentences(2, "failed", "root") == [(4, 420), (4, 840)]


def test_sshguard_forgets_after_20_minutes():
    assert Rig(shipped(".sshguard")).blocked_at("failed", "root", every=1200) is None
    assert Rig(shipped(".sshguard")).blocked_at("failed", "root", every=399) == 4


def test_sshguard_blacklists():
    guesser = Rig(shipped(".sshguard").replace("#blacklist_after", "blacklist_after"))
    assert guesser.sentences(3, "failed", "root") == [(4, 420), (4, 840), (4, FOREVER)]


def test_sshblock_schedule():
    hours = [3, 12, 48, 192, 768, 3072, 12288]
    found = Rig(shipped(".sshblock")).sentences(7, "invalid", "x", pause=400 * DAY)
    assert found == [(3, HOUR * n) for n in hours]


@pytest.mark.parametrize(
    ("kind", "user", "every", "attempt"),
    [
        ("invalid", "x", 44, 3),
        ("invalid", "x", 46, None),
        ("failed", "root", 14, 3),
        ("failed", "root", 16, None),
        ("failed", "alice", 1, None),
        ("noid", None, 1, None),
    ],
)
def test_sshblock_windows(kind, user, every, attempt):
    assert Rig(shipped(".sshblock")).blocked_at(kind, user, every) == attempt


@pytest.mark.parametrize(
    ("kind", "user", "attempt"),
    [("invalid", "x", 4), ("failed", "root", 11), ("noid", None, 11), ("noauth", None, 11)],
)
def test_sentry_blacklists(kind, user, attempt):
    stranger = Rig(shipped(".sentry"))
    assert stranger.blocked_at(kind, user, every=100 * DAY) == attempt
    assert stranger.seconds == FOREVER


def test_sentry_whitelists_after_one_login_and_more_than_three_connections():
    colleague = Rig(shipped(".sentry"))
    colleague.does("accepted", "alice")
    colleague.wait(1000 * DAY)
    assert colleague.blocked_at("invalid", "alcie") is None


FIRST = (Path(__file__).parents[2] / "fixtures" / "sshdfilterrc-1").read_text()


@pytest.mark.parametrize(
    ("kind", "user", "attempt"),
    [("failed", "root", 4), ("invalid", "oracle", 4), ("invalid", "a;b", 1), ("noid", None, 1)],
)
def test_the_first_releases_rulebook_decides_as_it_did(kind, user, attempt):
    minutes = [10, 40, 160, 640, 2560, 10240, 40960, 90 * 1440, 90 * 1440]
    assert Rig(FIRST).sentences(9, kind, user) == [(attempt, 60 * n) for n in minutes]
    assert Rig(FIRST).sentences(2, kind, user, pause=30 * DAY) == [(attempt, 600)] * 2
