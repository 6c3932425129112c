"""`notify` in a rulebook that is wrong, or on a host without Apprise."""

import sys

import pytest

from sshdfilter import config
from sshdfilter.alerts import notify
from sshdfilter.config import lint

TOKEN = "s3cretT0ken"
URL = f"slack://{TOKEN}/b/c"


def test_without_apprise_blocking_goes_on_and_the_cure_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "apprise", None)
    rules = config.parse(f"SECTION OPTIONS\nnotify='{URL}'\n")
    (problem,) = rules.problems
    assert problem.error and not rules.broken and "pip install '.[notify]'" in problem.message
    assert "not installed" in notify.send(URL, "title", "body")


@pytest.mark.parametrize("section", ["OPTIONS", "MAILPOLICY", "USERPOLICY", "IPPOLICY", "SSHDLOG"])
@pytest.mark.parametrize(
    "line",
    ["notify='{}'", "notify='{}", "notify='{} x'", "notify {}", "notify: {}", "notfy='{}'", "{}"],
)
def test_no_complaint_about_a_slip_shows_the_token(section, line):
    rules = config.parse(f"SECTION {section}\n{line.format(URL)}\n")
    assert TOKEN not in str([*rules.problems, *lint.warnings(rules)])
