"""Lines that read like sshd's and are not used. They never block: they show a wrong set-up."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Optional

from sshdfilter.sources.headers import compiled

# Is told the cause with its cure, and the writer's pid.
Notify = Callable[[str, Optional[int]], None]

# Each of _MESSAGES begins with one of these.
STARTS = r"Failed |Accepted |Invalid u|Connection c|Bad pass|pam_unix\(sshd|error: PAM"
_MESSAGES = (
    r"(?:Failed|Accepted) \S{1,40} for .{0,200} from \S{1,60} port \d+ ssh2"
    r"|Invalid user .{0,100} from [0-9a-f.:]{3,45}(?: port \d+| *$)"
    r"|Connection closed by (?:authenticating|invalid) user |Bad password attempt for '"
    r"|pam_unix\(sshd:auth\): |error: PAM: Authentication \w+ for "
)

ON_STDERR = "the server logs to stderr, where clients can forge lines; drop its -e"
UNKNOWN_FORMAT = "the format is not known; have syslog write its default format"

# While sshd's own messages were read this recently, the others are a second server's, or forged.
_READ_LATELY = 600
_FORGOTTEN = 86400


class Lookalikes:
    """Those that a daemon has met."""

    def __init__(self) -> None:
        self.count = 0
        self.last_event = -float("inf")  # that the server's own messages gave; by `time.monotonic`
        self._cause = ""
        self._last = -float("inf")

    def note(self, cause: str) -> None:
        self.count += 1
        self._cause, self._last = cause, time.monotonic()

    @property
    def blinding(self) -> bool:
        """Whether they seem to be all that is heard of sshd."""
        return self.last_event < self._last - _READ_LATELY

    @property
    def complaint(self) -> str | None:
        recent = time.monotonic() - self._last < _FORGOTTEN
        return complaint(self.count, self._cause) if recent else None


def complaint(count: int, cause: str) -> str:
    lines = "1 line that looks" if count == 1 else f"{count:,} lines that look"
    return f"skipped {lines} like sshd's: {cause}"


def begins_like_sshd(text: str) -> bool:
    return compiled(_MESSAGES).match(text) is not None


def holds_message(text: str) -> bool:
    """Whether one follows a header that was not understood."""
    return compiled(_MESSAGES).search(text[:600], 1) is not None


def other_tag(tag: str) -> str:
    return f"the tag is {tag!r:.60}; if that is the sshd to guard, set sshdname to it"


def other_program(name: str) -> str:
    return f"the program {name!r:.60} is the writer; let sshd log to syslog itself"


def container(name: str) -> str:
    if not name:
        return "a container is the writer; to guard it, name its log in logsource"
    return f"a container is the writer; to guard it, add logsource='journal:{name:.60}'"
