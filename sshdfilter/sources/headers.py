"""The ways that a log line can begin.

A header is read from the start of the line, field by field. What looks like a header further on is
part of some program's message, and a client may have written it.
"""

from __future__ import annotations

import re
from functools import cache
from typing import Optional

# Any of stamp, host, level, tag, pid and text. A line with no tag has none, not an empty one.
Fields = dict[str, Optional[str]]

_CLOCK = r"\d\d:\d\d:\d\d"
# In any language: `Mar`, `févr.`, `июл`, `7月`, `Thg 7`.
_MONTH = r"(?:[^\x00-@\[-`{-\x7f][^\s\d:\[\]/-]{1,11}|\d\d?[月월]|Thg \d\d?)"
_ISO = r"\d{4}-\d\d-\d\dT\S+"
STAMP = "|".join(
    (
        # syslog, with a year (syslog-ng, OpenWrt), a weekday or short-precise's fraction.
        rf"(?:[A-Z][a-z]{{2}} |\d{{4}} +|de )?{_MONTH} +\d\d? (?:\d{{4}} )?"
        rf"{_CLOCK}(?:\.\d+| \d{{4}})?",
        rf"\d\d?[ /-]{_MONTH}[ /-](?:\d{{4}}[ :])?{_CLOCK}(?:\.\d+)?",
        rf"\d\d\.\d\d\.\d{{4}} {_CLOCK}(?:\.\d+)?",
        # ISO 8601 and its looser relatives, and journalctl's short-full.
        rf"[A-Z][a-z]{{2}} \d{{4}}-\d\d-\d\d {_CLOCK} (?:[A-Z]{{1,5}}|[+-]\d{{2,4}})",
        rf"\d{{4}}[-/]\d\d[-/]\d\d[T _]{_CLOCK}(?:[.,]\d+)?(?:Z| ?[+-]\d\d(?::?\d\d)?| UTC)?",
        r"@[0-9a-f]{24}",  # multilog
        r"\d{9,10}\.\d+|\[ *\d+\.\d+\]",  # journalctl's short-unix and short-monotonic
    )
)
_SEVERITY = "emerg|alert|crit|err|error|warn|warning|notice|info|debug"
LEVEL = rf"[a-z0-9|]+[.:](?:{_SEVERITY})"
HOST = r"[^\s\[\]]*[^\s\[\]:]"
STAMPED = rf"(?:<\d{{1,3}}>)?(?P<stamp>{STAMP})[ \t]+"
# How sshd's messages begin, and no host's or program's name.
SSHD_WORDS = (
    r"(?:Failed|Accepted|Postponed|Partial) \S+ for |(?:Invalid|Illegal) user "
    r"|User \S+ (?:from|not) |Connection (?:from|closed|reset) |Disconnect(?:ed|ing)[ :]"
    r"|Received disconnect |Did not receive |Bad protocol |Unable to negotiate "
    r"|Timeout before |Server listening "
    r"|(?:error|fatal|PAM|banner exchange|kex_\w+|ssh_dispatch_\w+): |pam_\w+\(sshd:"
)

_NAME = r"(?P<tag>[^\s\[\]:]+)"
_PID = r"(?P<pid>\d{1,10})"
_TAG = rf"{_NAME}(?:\[{_PID}\])?(?: <\w+>)?(?::|(?<=\]))"
_TEXT = r"(?:(?:[ \t]+|(?<=\]:))(?:\[ID \d+ [\w.]+\] )?(?P<text>.*))?"
_SUPERVISED = (
    rf"@[0-9a-f]{{24}}|\d{{4}}-\d\d-\d\d(?:_\S+|[T ]{_CLOCK}\.\d{{9}}(?:Z|[+-]\d\d:\d\d)?)"
)
_FORMATS = (
    # socklog puts a stamp and the level before whatever it was sent.
    rf"{STAMPED}{LEVEL}: (?:(?:{STAMP}) )?(?:(?=\S+\[\d+\]: |sshd: ){_TAG} )?(?P<text>.*)",
    # multilog, svlogd, s6 and Docker stamp sshd's stderr, where a message may look like a tag.
    rf"(?P<stamp>{_SUPERVISED}) +(?! |(?:{HOST} )?(?:{LEVEL}:? )?\S*\[\d+\]:? )"
    r"(?!\S+ \S+ \d+ \S+ [-\[])(?P<text>.*)",
    # Any other stamp before sshd's own words: `ts`, pm2, and with the pid first, Windows.
    rf"(?:{_PID} )??\[?(?P<stamp>{STAMP})\]?:?[ \t]+(?={SSHD_WORDS})(?P<text>.*)",
    # macOS's `log show`, in its default and compact styles
    rf"{STAMPED}0x\w+ +\w+ +0x\w+ +{_PID} +(?:\d+ +)?{_NAME}:{_TEXT}",
    rf"{STAMPED}[A-Z][a-z]? +{_NAME}\[{_PID}:\w+\]{_TEXT}",
    # syslog and its kin: BSD puts the priority before the host, busybox and AIX after it.
    rf"{STAMPED}(?:<\w+\.\w+> )?(?:(?P<host>{HOST})[ \t]+)??"
    rf"(?:(?P<level>{LEVEL}):? |[<\[]{LEVEL}[>\]] |(?:auth |authpriv )?(?:{_SEVERITY}) )?"
    rf"(?!{LEVEL}:){_TAG}{_TEXT}",
    # RFC 5424, which sysklogd stores without the priority and the version
    rf"(?:(?:(?:\d+ )?<\d{{1,3}}>)?1 |(?={_ISO} ))(?P<stamp>\S+) (?P<host>{HOST}) (?P<tag>\S+) "
    rf"(?:{_PID}|\S+) \S+ "
    r'(?:-|(?:\[(?:[^\]"]|"(?:[^"\\]|\\.)*")*\])+)(?: +\ufeff?(?P<text>.*))?',
    # A template with neither brackets nor a colon
    rf"{STAMPED}(?P<host>{HOST}) {_NAME} +(?:{_PID} (?:- - )?)?(?={SSHD_WORDS})(?P<text>.*)",
    # metalog
    rf"{STAMPED}\[(?!\d+\])(?P<tag>[^\s\]]+)\]:? (?P<text>.*)",
    # `dropbear -E`
    rf"(?:(?:{STAMP}) +)?\[{_PID}\] (?P<stamp>\w{{3}} [ \d]\d {_CLOCK}) (?P<text>.*)",
    # A tag and no stamp
    rf"(?:<\d{{1,3}}>)?(?=\S+\[\d+\]: ){_TAG}{_TEXT}",
    # A stamp and no tag, as in `-- MARK --`: some other program's
    rf"{STAMPED}(?P<tag>)(?P<text>.*)",
    # The headings of `log show`
    r"(?P<tag>)(?:Timestamp +T.* PID.*|Timestamp +Ty Process.*|Filtering the log data using .*)",
)
# What stands before a whole line, which may have a header of its own. It is matched at the start.
_PREFIXES = (
    # Kubernetes's files, and Podman's
    rf"(?P<stamp>{_ISO}) (?P<stream>std(?:out|err)) (?:F|(?P<unfinished>P))(?: |$)",
    # `kubectl logs --prefix`; Compose, Swarm, foreman, pm2 and supervisord's relays
    rf"(?P<stream>\[pod/\S+\] |(?:\x1b\[[\d;]*m)?(?:{_CLOCK} +)?(?:\d+\|)?\[?[\w.@-]+\]?"
    r"(?: std(?:out|err))? *\|(?: ?\x1b\[0m ?| +|$))",
    # A supervisor that puts the service's name first
    rf"(?P<stream>\[[A-Za-z][\w.-]*\]:?|sshd:) +(?={SSHD_WORDS})",
    # supervisord's `stderr_syslog`
    rf"{STAMPED}(?:(?P<host>{HOST}) )?(?P<stream>supervisord)(?:\[\d+\])?: {_NAME} ",
    # grep, given several files
    rf"[\w./-]*(?:log|secure|messages)[\w.-]*:(?=(?:{STAMP}) )",
    # A relay or a supervisor that stamps a line that has a stamp
    rf"{STAMPED}(?:{HOST} )??(?=(?:<\d{{1,3}}>)?(?:1 {_ISO}|{STAMP}) )",
)


@cache
def compiled(source: str) -> re.Pattern[str]:
    """Formats are compiled when first met: most logs need none of them."""
    return re.compile(source, re.DOTALL)


def fields_of(line: str) -> Fields:
    for source in _FORMATS:
        if found := compiled(source).fullmatch(line):
            return found.groupdict()
    return {"text": line}


def prefix_of(line: str) -> Fields | None:
    """Its `text` is the line within. It has a `stream` if that is some process's output."""
    for source in _PREFIXES:
        if found := compiled(source).match(line):
            return {**found.groupdict(), "text": line[found.end() :]}
    return None
