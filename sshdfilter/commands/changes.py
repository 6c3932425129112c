"""Makes a change to blocks or exemptions in each service, and reports how it went."""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeVar, cast

from sshdfilter.addresses import Network, NetworkMap
from sshdfilter.commands import common
from sshdfilter.control.server import Answer
from sshdfilter.core.config import SSH, Config, Problem
from sshdfilter.daemon.access import Ask, session
from sshdfilter.errors import Fault
from sshdfilter.text import show_duration

T = TypeVar("T")

# The daemon handles a request in one turn of its loop.
_BATCH = 1000


def batches(items: Sequence[T]) -> Iterator[Sequence[T]]:
    return (items[start : start + _BATCH] for start in range(0, len(items), _BATCH))


def entries(arguments: argparse.Namespace) -> Iterator[Sequence[Answer]]:
    addresses = dict.fromkeys(arguments.addresses)
    return batches([{"address": each, "seconds": arguments.time} for each in addresses])


def merged(answers: Iterable[Answer]) -> Answer:
    """Lists are joined, and of other values the first that is set stays."""
    whole: Answer = {"fault": None, "unsaved": None}
    for answer in answers:
        for key, value in answer.items():
            if isinstance(value, list):
                whole.setdefault(key, []).extend(value)
            else:
                whole[key] = whole.get(key) or value
    return whole


def shortfall(answer: Answer) -> str | None:
    """Why a long change is not whole."""
    if answer["fault"]:
        return f"the firewall does not have the change: {answer['fault']}"
    return f"the change is not on disk: {answer['unsaved']}" if answer["unsaved"] else None


def complaints(place: str, bad: Iterable[Answer], refused: Iterable[Answer]) -> list[Problem]:
    """The lines of a list that were not taken, in order."""
    said = [(each["line"], each["why"]) for each in bad]
    said += [(e["line"], f"{e['address']} is refused: {e['why']}") for e in refused]
    return [Problem(place, *each) for each in sorted(said, key=lambda each: each[0])]


def tally(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{n:,} {what}" for what, n in counts.items() if n or what == "blocked")


def remaining(row: Answer) -> str:
    left = row["seconds_left"]
    return "for good" if left is None else f"for another {show_duration(left)}"


def stays(row: Answer, state: str, asked: int) -> str:
    """For an entry that a shorter one has not replaced."""
    cure = f"--force shortens it to {show_duration(asked)}"
    return f"{row['address']} stays {state} {remaining(row)}, which is longer; {cure}"


def unblocked(answer: Answer) -> Iterator[str]:
    for each in answer["unblocked"]:
        yield f"unblocked {'the whole network ' if '/' in each else ''}{each}"


def untouched(asked: Iterable[str], changed: Iterable[str]) -> list[str]:
    """Those of the targets asked for that overlap none that changed."""
    found: NetworkMap[str] = NetworkMap()
    for each in changed:
        found.add(Network.of(each), each)
    networks = map(Network.of, asked)
    return [str(each) for each in networks if not (found.covering(each) or any(found.inside(each)))]


def _pardon(config: Config, targets: Sequence[str]) -> str | None:
    # A daemon from before an upgrade does not know the request.
    with suppress(Fault), session(config) as ask:
        answer = ask("pardon", targets=targets)
        if answer["wrapped"]:
            return cast("str | None", answer["sshd"])
    if "dropbear" in os.path.basename(config.options.sshdpath):
        return None
    from sshdfilter.wrapper import penalties, settings

    return penalties.advice(settings.read([config.options.sshdpath]))


class Outcome:
    """One change, made in each of some services. A fault in one does not stop the others."""

    def __init__(
        self, services: Sequence[Config], change: Callable[[Ask], Iterable[Answer]]
    ) -> None:
        self._services = services
        self._several = len(services) > 1
        self._faults: list[str] = []
        self.answers: dict[str, Answer] = {}
        for config in services:
            try:
                with session(config) as ask:
                    self.answers[config.service] = merged(change(ask))
            except Fault as fault:
                self._faults.append(self._about(config.service, str(fault)))
        if not self.answers:
            raise Fault("\n".join(self._faults))

    def _about(self, service: str, text: str) -> str:
        return f"{service}: {text}" if self._several else text

    def pardon(self, targets: Sequence[str]) -> list[str]:
        """Sees to sshd's own penalties, which outlast our block. Gives what to say of them."""
        if SSH not in self.answers:
            return []
        said = self.answers[SSH]["sshd"] = _pardon(self._services[0], targets)
        return [said] if said else []

    def all(self, key: str) -> list[Any]:
        return [each for answer in self.answers.values() for each in answer.get(key, ())]

    def lines(self, describe: Callable[[Answer], Iterable[str]]) -> list[str]:
        """Each line once, with the services that it holds for."""
        said: dict[str, dict[str, None]] = {}
        for service, answer in self.answers.items():
            for line in describe(answer):
                said.setdefault(line, {})[service] = None
        plain = not self._several and SSH in self.answers
        return [line if plain else f"{line} ({', '.join(where)})" for line, where in said.items()]

    def _json(self) -> Answer:
        """Each address stands once in a list, as the first service has it."""
        whole = merged(self.answers.values())
        for key, value in whole.items():
            if isinstance(value, list):
                first: Answer = {}
                for each in value:
                    first.setdefault(each if isinstance(each, str) else each["address"], each)
                whole[key] = list(first.values())
        whole["fault"] = whole["fault"] or next(iter(self._faults), None)
        return {**whole, "services": self.answers}

    def conclude(
        self, arguments: argparse.Namespace, lines: Iterable[str], more: Mapping[str, Any] = {}
    ) -> int:
        """Reports the change, and whatever kept it from being whole."""
        faults = []
        for service, answer in self.answers.items():
            own = [f"{e['address']} is refused: {e['why']}" for e in answer.get("refused", ())]
            if answer["fault"]:
                own.append(f"the change is recorded, but the firewall failed: {answer['fault']}")
                lines = ()
            if answer["unsaved"]:
                common.warn(self._about(service, f"not stored: {answer['unsaved']}"))
            faults += [self._about(service, each) for each in own]
        common.show(arguments, {**self._json(), **more}, lines)
        if faults or self._faults:
            raise Fault("\n".join(faults + self._faults))
        return 0


def for_each_address(arguments: argparse.Namespace, op: str) -> tuple[Outcome, Answer]:
    """The outcome, and the JSON's fields that say what was asked."""
    addresses = list(dict.fromkeys(arguments.addresses))

    def change(ask: Ask) -> Iterator[Answer]:
        for address in addresses:
            answer = ask(op, address=address)
            answer.pop("address")
            yield answer

    asked = {"address": addresses[0] if len(addresses) == 1 else None, "addresses": addresses}
    return Outcome(common.services_of(arguments), change), asked
