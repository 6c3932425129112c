"""Answers fail2ban's settings, wherever they stand in a rulebook, with our spelling.

Only the wording of a problem changes. An error stays an error, and a warning a warning.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from sshdfilter.addresses import parse_network
from sshdfilter.core.config import Problem
from sshdfilter.text import parse_duration, show_duration

_SETTING = re.compile(r"[+-]?\s*([A-Za-z][\w.-]{0,40})(?:\s*[=:]|\s|$)(.*)")
_JAIL = re.compile(r"\[\s*[A-Za-z][\w.-]{0,40}\s*\]\s*(?:[#;].*)?")
_TIME_PART = re.compile(r"(\d{1,9})\s*(mo|[smhdwy])[a-z]*")
_LONG_UNITS = {"mo": "*30d+", "y": "*365d+"}
_MOST_NAMED = 8

# What fail2ban's own jail.conf sets.
_LIMITS = {"maxretry": "5", "findtime": "10m", "bantime": "10m"}
_FIREWALL = "in SECTION OPTIONS write firewall=nftables or the like, or leave it out"
# By the name in lower case, without its punctuation.
_OTHERS = {
    "bantimeincrement": "in SECTION OPTIONS write escalate=2",
    "bantimefactor": "in SECTION OPTIONS, escalate= multiplies each further block",
    "bantimemultipliers": "in SECTION OPTIONS, escalate= multiplies each further block",
    "bantimemaxtime": "in SECTION OPTIONS write escalate_max=",
    "ignoreself": "leave it out: this host's own addresses are exempt",
    "enabled": "leave it out: SSH is always guarded, and services= turns others on",
    "filter": "leave it out: the patterns are built in",
    "failregex": "patterns of your own go in SECTION SSHDLOG",
    "mode": "the NOID and NOAUTH lines of SECTION USERPOLICY decide on probes",
    "port": "leave it out, or in SECTION OPTIONS write ports=",
    "logpath": "leave it out to wrap sshd, or in SECTION OPTIONS write logsource=FILE",
    "backend": "leave it out to wrap sshd, or in SECTION OPTIONS write logsource=journal",
    "banaction": _FIREWALL,
    "action": _FIREWALL,
    "destemail": "in SECTION OPTIONS write mailto=",
    "sender": "in SECTION OPTIONS write mailfrom=",
    "usedns": "in SECTION OPTIONS write resolve_hostnames=1, or leave it out",
}


def _setting(line: str) -> tuple[str, str, str]:
    """The name as written, the name to look up, and the value."""
    found = _SETTING.fullmatch(line)
    if not found:
        return "", "", ""
    value = re.split("[#;]", found[2], maxsplit=1)[0].strip().strip("'\"")
    return found[1], re.sub("[._-]", "", found[1].lower()), value


def _time(value: str) -> str:
    """fail2ban also spells units out, and writes -1 for ever."""
    if re.fullmatch(r"-\d+", value):
        return "forever"
    ours = _TIME_PART.sub(
        lambda part: part[1] + _LONG_UNITS.get(part[2], part[2]), value[:64].lower()
    )
    try:
        return show_duration(parse_duration(ours.rstrip("+")))
    except ValueError:
        return "TIME"


def _rule(limits: Mapping[str, str]) -> str:
    tries = limits["maxretry"]
    count = max(int(tries) - 1, 0) if re.fullmatch("[0-9]{1,9}", tries) else "COUNT"
    line = f"{count}/{_time(limits['findtime'])},{_time(limits['bantime'])} = DEFAULT"
    return f'in SECTION USERPOLICY write "{line}", which is maxretry less one/findtime,bantime'


def _exemptions(value: str) -> str:
    words = [each for each in re.split(r"[\s,]+", value) if re.fullmatch(r"[\w.:/-]{1,64}", each)]
    lines = ", ".join(f"+{each}" for each in words[:_MOST_NAMED] or ["192.0.2.0/24"])
    more = " and so on" if len(words) > _MOST_NAMED else ""
    return f"it exempts no one here; in SECTION IPPOLICY write one a line: {lines}{more}"


def _advice(lines: Mapping[int, str]) -> dict[int, str]:
    """For those of the faulty lines that are fail2ban's."""
    settings = {number: _setting(line) for number, line in lines.items()}
    # In line order, so that a jail's value overrides that of [DEFAULT] above it.
    limits = {**_LIMITS, **{name: value for _, name, value in settings.values()}}
    advice = {}
    list_ends = -1  # ignoreip may go on over several lines
    for number, (written, name, value) in settings.items():
        line, what = lines[number], f"{written} is fail2ban's word"
        if name in _LIMITS:
            advice[number] = f"{what}; {_rule(limits)}"
        elif name == "ignoreip":
            advice[number], list_ends = f"{what}; {_exemptions(value)}", number
        elif name in _OTHERS:
            advice[number] = f"{what}; {_OTHERS[name]}"
        elif _JAIL.fullmatch(line):
            advice[number] = (
                f"{line.partition(']')[0]}] starts a jail of fail2ban; leave it out: a section "
                "starts with a line such as SECTION USERPOLICY or SECTION SERVICE dovecot"
            )
        elif number == list_ends + 1 and parse_network(re.split(r"[\s,]", line)[0]):
            advice[number], list_ends = f"more of fail2ban's ignoreip; {_exemptions(line)}", number
    return advice


def reworded(problems: Sequence[Problem], path: str, text: str) -> list[Problem]:
    """The problems of the rulebook `text`, with only the gravest of each fail2ban line."""
    lines = text.split("\n")
    numbers = sorted({each.line for each in problems if each.path == path})
    advice = _advice({n: lines[n - 1].strip() for n in numbers if 0 < n <= len(lines)})
    result: list[Problem] = []
    for problem in problems:
        if problem.path == path and problem.line in advice:
            if result and (result[-1].path, result[-1].line) == (path, problem.line):
                problem = max(result.pop(), problem, key=lambda e: (e.error, not e.contained))
            ignored = "" if problem.error else "this line is ignored: "
            problem = problem._replace(message=ignored + advice[problem.line])
        result.append(problem)
    return result
