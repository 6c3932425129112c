"""Foreign text made safe to show, and durations in both directions."""

from __future__ import annotations

import re
import time

FOREVER = float("inf")
# Longer than any sensible block, and short enough for every clock and date format.
LONGEST = 100 * 365 * 86400

_UNITS = {"w": 604800, "d": 86400, "h": 3600, "m": 60, "s": 1}
_UNPRINTABLE = re.compile(r"[^ -~]")


def decode(data: bytes) -> str:
    """Bytes from a log as text. Never raises, and keeps bytes that are not UTF-8 distinct."""
    return data.decode("utf-8", "backslashreplace")


def escape(text: str) -> str:
    """Printable ASCII on one line. All foreign text passes here before anyone sees it."""
    if text.isascii() and text.isprintable():
        return text
    return _UNPRINTABLE.sub(lambda found: ascii(found.group())[1:-1], text)


def show_rule(rule: str) -> str:
    """For a column of a table, which a list of bait names would push off the screen."""
    return rule if len(rule) <= 40 else f"{rule[:37]}..."


def parse_duration(text: str) -> float:
    """Seconds in `90`, `10m`, `1d12h`, `3600*24*3` or `forever`. Raises ValueError."""
    compact = "".join(text.lower().split())
    if compact == "forever":
        return FOREVER
    if not re.fullmatch(r"[0-9wdhms*+]{1,64}", compact):
        raise ValueError("a time such as 90, 10m, 3h, 5d or forever")
    seconds = 0
    for term in compact.split("+"):
        product = 1
        for factor in term.split("*"):
            parts = re.findall(r"([0-9]+)([wdhms]?)", factor)
            if not parts or "".join(map("".join, parts)) != factor:
                raise ValueError("a time such as 90, 10m, 3h, 5d or forever")
            product *= sum(int(number) * _UNITS.get(unit, 1) for number, unit in parts)
        seconds += product
    if not 0 < seconds <= LONGEST:
        raise ValueError("a time from 1 second to 100 years, or forever")
    return seconds


def show_duration(seconds: float | None) -> str:
    """The two largest units, such as `5d` or `1h30m`. None is `forever`, as in the JSON."""
    if seconds is None or seconds == FOREVER:
        return "forever"
    left = max(0, round(seconds))
    parts: list[str] = []
    for unit in "dhms":
        number, left = divmod(left, _UNITS[unit])
        if number or parts:
            parts.append(f"{number}{unit}" if number else "")
    return "".join(parts[:2]) or "0s"


def show_time(when: float | None) -> str:
    return "-" if when is None else time.strftime("%Y-%m-%d %H:%M", time.localtime(when))


def counted(number: int, noun: str, plural: str = "s") -> str:
    return f"{number:,} {noun}{'' if number == 1 else plural}"


def finite(seconds: float) -> int | None:
    """A time as JSON gives it: whole seconds, or None for forever."""
    return None if seconds == FOREVER else round(seconds)
