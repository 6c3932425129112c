"""Holds a pack's pattern to its samples and near misses."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from sshdfilter.addresses import parse_address
from sshdfilter.core.events import ACCEPTED, FAILED, INVALID, Event
from sshdfilter.core.line_breaks import LineBreakFilter
from sshdfilter.core.service_pack import ServicePack, ServicePattern
from sshdfilter.core.service_recogniser import ServiceRecogniser

_READING = re.compile(rf"=> *(?:([0-9]{{1,4}}) +)?({FAILED}|{INVALID}|{ACCEPTED}) +(\S+)(?: (.*))?")
_NOTHING = re.compile("=> *nothing")
_PID = 7


class Reading(NamedTuple):
    attempts: int
    kind: str
    address: str
    user: str | None


class Sample(NamedTuple):
    messages: list[str]
    readings: list[Reading]


def lines_of(value: str) -> list[str]:
    return [line.strip() for line in value.split("\n") if line.strip()]


def samples_in(value: str) -> list[Sample]:
    """Raises ValueError."""
    samples: list[Sample] = []
    read = True
    for line in lines_of(value):
        if not line.startswith("=>"):
            if read:
                samples.append(Sample([], []))
            samples[-1].messages.append(line)
        elif not samples:
            raise ValueError(f"{line!r} follows no message")
        elif not _NOTHING.fullmatch(line):
            samples[-1].readings.append(_reading(line))
        read = line.startswith("=>")
    if not read:
        raise ValueError(f"no line with => follows {samples[-1].messages[-1]!r}")
    return samples


def faults(pack: ServicePack, pattern: ServicePattern, keys: Mapping[str, str]) -> Iterator[str]:
    try:
        samples = samples_in(keys.get("samples", ""))
    except ValueError as error:
        yield f"samples: {error}"
        return
    for sample in samples:
        events, used = _feed(pack, sample.messages)
        if pattern.name not in used:
            others = ", ".join(sorted(filter(None, used))) or "no pattern"
            yield f"does not read its sample ({others} does): {sample.messages[-1]}"
        elif not agrees(events, sample.readings):
            found = [Reading(each.attempts, each.kind, each.address, each.user) for each in events]
            yield f"gives {_shown(found)}, not {_shown(sample.readings)}: {sample.messages[-1]}"
    for miss in lines_of(keys.get("misses", "")):
        events, used = _feed(pack, [miss])
        if pattern.name in used:
            yield f"matches its near miss: {miss}"
        elif any(event.kind != ACCEPTED for event in events):
            yield f"has a near miss that {used.pop()} counts as a failure: {miss}"


def agrees(events: list[Event], readings: list[Reading]) -> bool:
    found: Counter[tuple[str, str]] = Counter()
    for event in events:
        found[event.kind, event.address] += event.attempts
    for reading in readings:
        found[reading.kind, reading.address] -= reading.attempts
    users = {(event.kind, event.address, event.user) for event in events}
    named = all(each.user is None or each[1:] in users for each in readings)
    return named and not any(found.values())


def _reading(line: str) -> Reading:
    found = _READING.fullmatch(line)
    address = parse_address(found[3]) if found else None
    if not (found and address):
        raise ValueError(
            f"{line!r} is neither '=> nothing' nor '=> [COUNT] KIND ADDRESS [USER]', "
            f"where KIND is {FAILED}, {INVALID} or {ACCEPTED}"
        )
    return Reading(int(found[1] or 1), found[2], address, found[4])


def _feed(pack: ServicePack, messages: list[str]) -> tuple[list[Event], set[str | None]]:
    """The events, and the names of the patterns that read the messages."""
    recogniser = ServiceRecogniser(pack)
    held: LineBreakFilter[str] = LineBreakFilter(pack, live=True)
    believed = [kept for message in messages for kept in held.add(message, message, 0)]
    believed += held.release(math.inf)
    events = [event for message in believed for event in recogniser.feed(message, _PID, 0)]
    matches = map(recogniser.match, messages)
    return events, {pack.patterns[match.pattern].name if match else None for match in matches}


def _shown(readings: list[Reading]) -> str:
    words = [" ".join(str(field) for field in each if field is not None) for each in readings]
    return " and ".join(map(repr, words)) or "nothing"
