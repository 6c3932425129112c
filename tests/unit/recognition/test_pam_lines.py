"""PAM's own line counts where sshd says nothing, once, and never against someone who gets in."""

import ctypes
import json

import pytest

from sshdfilter.config import packs
from sshdfilter.core.pam_failures import PATIENCE
from sshdfilter.text import FOREVER
from tests.unit.recognition.reading import CLIENT, PLAIN, of_records, tally

AT = f"{CLIENT} port 4000"
FIELDS = f"logname= uid=0 euid=0 tty=ssh ruser= rhost={CLIENT} "
UNKNOWN = f"pam_unix(sshd:auth): authentication failure; {FIELDS}"
UNIX = f"{UNKNOWN} user=root"
SSS = f"pam_sss(sshd:auth): authentication failure; {FIELDS}user=root"
MORE = f"PAM 2 more authentication failures; {FIELDS} user=root"
WRONG = f"Failed password for root from {AT} ssh2"
ANSWER = f"error: PAM: Authentication failure for root from {CLIENT}"
VERDICT = f"Failed keyboard-interactive/pam for root from {AT} ssh2"
LEFT = f"Connection closed by authenticating user root {AT} [preauth]"
LOGIN = f"Accepted keyboard-interactive/pam for root from {AT} ssh2"
SESSION = "pam_unix(sshd:session): session opened for user root(uid=0) by (uid=0)"
LATER = PATIENCE + 1  # a number is a wait; a pair has a pid other than 7

STORIES = {
    "sshd dies in the delay": ([UNIX], {"failed": 1}),
    "sshd reports it": ([UNIX, WRONG, WRONG, WRONG, LEFT, MORE], {"failed": 3}),
    "sshd reports it late": ([UNIX, LATER, WRONG, WRONG], {"failed": 2}),
    "sshd reports it first": ([WRONG, UNIX, LEFT], {"failed": 1}),
    "the grace time ends": ([UNIX, f"Timeout before authentication for {AT}"], {"failed": 1}),
    "an unknown user": ([f"Invalid user x from {AT}", UNKNOWN], {"invalid": 1}),
    "a quiet sshd": ([UNIX, MORE, (8, UNKNOWN)], {"failed": 3, "invalid": 1}),
    "two modules refuse one password": ([UNIX, SSS, (None, UNIX), (None, SSS)], {"failed": 2}),
    "a module that logs each password": ([SSS, SSS, SSS], {"failed": 3}),
    "keyboard-interactive": ([(8, UNIX), (9, UNIX), ANSWER, VERDICT], {"failed": 2}),
    "keyboard-interactive, reported late": ([(8, UNIX), LATER, ANSWER, VERDICT], {"failed": 1}),
    "an answer of an hour later": ([(8, UNIX), LATER, "other", 3600, ANSWER], {"failed": 2}),
    "keyboard-interactive, abandoned": ([(8, UNIX), LEFT], {"failed": 1}),
    "a wrapped sshd's syslog": ([(None, UNIX), (None, UNIX), WRONG, LEFT], {"failed": 2}),
    "another connection's report": ([(8, UNIX), WRONG], {"failed": 2}),
    "the next module lets in": ([(8, UNIX), LOGIN, LATER, MORE], {"accepted": 1}),
    "the next module lets in, and sshd is quiet": ([(8, UNIX), SESSION, MORE], {}),
    "the next module agrees": ([UNIX, SSS.replace("failure", "success")], {}),
    "a first factor": ([UNIX, f"Partial password for root from {AT} ssh2"], {}),
    "only the first slow login costs anything": (
        [(8, UNIX), LATER, LOGIN, (9, UNIX), LATER, (10, LOGIN)],
        {"failed": 1, "accepted": 2},
    ),
}


def events_of(steps, reload=False):
    recogniser, now, events = packs.recogniser_for(PLAIN), 0, []
    for step in steps:
        if isinstance(step, int):
            now += step
            continue
        pid, text = (7, step) if isinstance(step, str) else step
        events += recogniser.feed(text, pid, now)
        if reload:
            dump, recogniser = json.dumps(recogniser.dump()), packs.recogniser_for(PLAIN)
            recogniser.restore(json.loads(dump))
    return events + recogniser.overdue(FOREVER)


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("story", STORIES)
def test_story(story, stored):
    steps, expected = STORIES[story]
    assert tally(events_of(steps, stored)) == expected


def test_a_line_waits_before_it_counts_and_then_is_a_password():
    recogniser = packs.recogniser_for(PLAIN)
    assert not recogniser.feed(UNIX, 7, 100) and recogniser.pam.next_due == 100 + PATIENCE
    assert not recogniser.overdue(99 + PATIENCE)
    (event,) = recogniser.overdue(100 + PATIENCE)
    assert (event.user, event.password, recogniser.pam.next_due) == ("root", True, FOREVER)


def test_a_flood_of_lines_is_counted_and_not_kept():
    recogniser = packs.recogniser_for(PLAIN)
    events = [event for pid in range(5000) for event in recogniser.feed(UNIX, pid, 0)]
    assert len(recogniser.dump()["pam"]["held"]) <= 2001
    assert tally(events + recogniser.overdue(FOREVER)) == {"failed": 5000}


def test_every_reason_that_pam_can_give():
    strerror = ctypes.CDLL("libpam.so.0").pam_strerror
    strerror.restype = ctypes.c_char_p
    reasons = {strerror(None, number).decode() for number in range(1, 40)}
    assert len(reasons) > 30
    for reason in reasons:
        for user, kind in (("root", "failed"), ("illegal user root", "invalid")):
            (event,) = of_records([f"error: PAM: {reason} for {user} from {CLIENT}"])
            assert (event.kind, event.user, event.address) == (kind, "root", CLIENT), reason
