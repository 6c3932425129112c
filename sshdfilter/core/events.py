"""What flows into the core, and what the recogniser makes of it."""

from __future__ import annotations

from typing import NamedTuple

FAILED = "failed"
INVALID = "invalid"
NOID = "noid"
NOAUTH = "noauth"
ACCEPTED = "accepted"

# A record from another host of a central log has a multiple of this added to its pid.
PIDS_PER_HOST = 1 << 32


class Record(NamedTuple):
    """One whole message of the server, without stamp, tag or line end."""

    text: str
    pid: int | None = None
    repeat: int = 1


class Event(NamedTuple):
    """One attempt, or `attempts` identical ones where syslog folded them.

    With no attempts, it says that the one which this connection was counted for has now sent a
    password.
    """

    kind: str
    address: str  # canonical; empty when the record gave only `hostname`
    user: str | None = None  # as the client sent it, so never safe to show
    port: int | None = None
    attempts: int = 1
    opens: bool = True  # the first event of its connection
    evidence: str = ""  # the record
    hostname: str | None = None
    password: bool = True  # or an answer to PAM's prompt
    exists: bool = False  # an `invalid` user is an account that the server keeps out
