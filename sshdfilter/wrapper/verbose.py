"""The further messages that sshd is asked for with LogVerbose, and that stay out of the log.

LogVerbose chooses by function, whatever a message's level, and puts its origin before each.
"""

from __future__ import annotations

import re
from typing import NamedTuple

from sshdfilter.wrapper import untested
from sshdfilter.wrapper.settings import INFO_LEVEL, Settings

# A connection's start, each request to log in, its success, the course of keyboard-interactive,
# and whether a password is tested.
_ALWAYS = (
    "sshd*.c:main(*",
    "auth2.c:input_userauth_r*",
    "*:monitor_child_preauth(*",
    "*:sshpam_respond(*",
    "*:sshpam_query(*",
    "*:import_environments(*",
    *(f"*:{function}(*" for function in untested.FUNCTIONS),
)
# From 9.3 only this function's verbose messages tell a silent probe from a host-key scan.
_BANNER = "kex_exchange_identification"
_VERDICTS = "auth_log"
_PENALTY = "srclimit_penalise"

_TAGGED = re.compile(r"(debug(\d): )?([\w-]+\.c:(\w+)\(\):\d+ \([^()]*\)): ")
# By function, the messages that are not for debugging and yet need LogLevel VERBOSE.
_VERBOSE = {
    "main": re.compile("Connection from |Transferred: |Closing connection to "),
    _BANNER: re.compile("Connection closed by remote host|banner line |client sent invalid proto"),
    _PENALTY: re.compile(r"ipv\d: new |ipv\d penalty table full"),
    _VERDICTS: re.compile(r"(?!Accepted |\w+ password |\S+ \S+ for invalid user )"),
}
# _BANNER and _PENALTY put their name before each message, apart from these.
_UNNAMED = ("Bad remote ", "Protocol major ", "Connection timed ", "probed from ", "scanned from ")


class Tagged(NamedTuple):
    function: str
    said: str  # without level and origin
    debugging: bool
    plain: str  # as sshd words it without LogVerbose
    logged: str | None  # what sshd would have logged, had we not asked


class Verbose:
    def __init__(self, settings: Settings) -> None:
        self._level = max(settings.level, INFO_LEVEL)
        self._own = [
            word for word in settings.values.get("logverbose", "").split() if word != "none"
        ]
        asked = list(_ALWAYS) if settings.can_announce else []
        if asked and settings.version > (9, 2):
            asked.append(f"*:{_BANNER}(*")
        if asked and settings.penalties:
            asked.append(f"*:{_PENALTY}(*")
        if asked and settings.quiet_matches:
            asked.append(f"*:{_VERDICTS}(*")
        self.options = [" ".join([f"LogVerbose={','.join(asked)}", *self._own])] if asked else []

    def read(self, text: str) -> Tagged | None:
        """None for a message that LogVerbose has not touched."""
        tag = _TAGGED.match(text)
        if tag is None:
            return None
        debug, depth, origin, function = tag.groups("")
        said = text[tag.end() :]
        named = function in (_BANNER, _PENALTY) and not said.startswith(_UNNAMED)
        plain = f"{debug}{function}: {said}" if named else debug + said
        level = INFO_LEVEL
        if debug:
            level += 1 + int(depth)
        elif function in _VERBOSE and _VERBOSE[function].match(said):
            level += 1
        logged = plain if level <= self._level else None
        if self._own and self._wanted(origin):
            logged = text
        return Tagged(function, said, bool(debug), plain, logged)

    def _wanted(self, origin: str) -> bool:
        """Whether the administrator's own LogVerbose asks for it."""
        from fnmatch import fnmatchcase

        for patterns in self._own:
            hits = [each for each in patterns.split(",") if fnmatchcase(origin, each.lstrip("!"))]
            if hits and not any(each.startswith("!") for each in hits):
                return True
        return False
