"""The value types of the options that configobj's validator does not have.

Each raises ValueError, which says what was expected.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from sshdfilter.config import files, patterns
from sshdfilter.config.lines import unescape
from sshdfilter.config.problems import Problems
from sshdfilter.core.fleet_url import locate
from sshdfilter.text import FOREVER, parse_duration

_RESERVED_CHAIN = r"INPUT|OUTPUT|FORWARD|(PRE|POST)ROUTING|ACCEPT|DROP|REJECT|RETURN|QUEUE|LOG"


def _string(value: str, least: str = "0") -> str:
    if len(value) < int(least):
        raise ValueError("a value")
    return unescape(value)


def _period(value: str) -> float:
    with suppress(ValueError):
        if (seconds := parse_duration(value)) != FOREVER:
            return seconds
    raise ValueError("a time that ends, such as 90, 10m or 3h")


def _chain(value: str) -> str:
    # iptables allows 28 characters, and the back ends add a few of their own.
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]{0,23}", value):
        raise ValueError("up to 24 letters, digits, _ and -, with a letter first")
    if re.fullmatch(_RESERVED_CHAIN, value):
        raise ValueError("a chain of the filter's own, such as SSHD, since it empties that chain")
    return value


def _ports(value: str) -> list[int]:
    words = value.replace(",", " ").split()
    if not all(re.fullmatch(r"[0-9]{1,5}", word) and 0 < int(word) < 65536 for word in words):
        raise ValueError("ports from 1 to 65535, such as 22,2222")
    return sorted(set(map(int, words)))


def _template(value: str) -> str:
    """`\\'` only keeps a quote from ending the value. The other escapes are for rendering."""
    return re.sub(r"\\(.)", lambda found: "'" if found[1] == "'" else found[0], value)


def _redis_url(value: str) -> str:
    url = unescape(value)
    if url:
        locate(url)
    return url


def _names(value: str) -> list[str]:
    names = value.lower().replace(",", " ").split()
    if not all(re.fullmatch(r"[a-z0-9][a-z0-9-]{0,63}", name) for name in names):
        raise ValueError("auto, or names such as dovecot,postfix")
    return list(dict.fromkeys(names))


def _urls(value: str) -> list[str]:
    if value and not re.fullmatch(r"[A-Za-z][\w+.-]*://\S*", value):
        raise ValueError("a URL without spaces, such as ntfy://ntfy.example.org/alerts")
    return [unescape(value)] if value else []


def checks(problems: Problems) -> dict[str, Callable[..., Any]]:
    def path(value: str, least: str = "0") -> str:
        return files.beside(problems.path, _string(value, least))

    def sources(value: str) -> list[str]:
        if not value:
            raise ValueError("STDIN, journal, - or the path of a file or FIFO")
        if re.fullmatch(r"journal:[\w.-]+", value):  # a container's records
            return [value]
        return [
            {"stdin": "STDIN", "journal": "journal", "-": "-"}.get(value.lower()) or path(value)
        ]

    def pid_or_file(value: str) -> int | str:
        if re.fullmatch(r"-?[0-9]{1,9}", value):
            return max(0, int(value))
        if "/" not in value or "`" in value:
            raise ValueError("a pid, 0 for none, or the path of a pid file")
        return path(value)

    return {
        "chain": _chain,
        "duration": parse_duration,
        "names": _names,
        "path": path,
        "pattern": lambda value: patterns.for_sanitise(value, problems.stalls),
        "period": _period,
        "pid_or_file": pid_or_file,
        "ports": _ports,
        "redis_url": _redis_url,
        "sources": sources,
        "string": _string,
        "template": _template,
        "urls": _urls,
    }
