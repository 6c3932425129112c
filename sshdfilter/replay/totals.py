"""What a replay adds up to. The totals are exact, and the tables behind the lists are capped."""

from __future__ import annotations

from heapq import nlargest
from typing import Any, NamedTuple

from sshdfilter.core.decisions import BLOCKED, STOPPED, Decision
from sshdfilter.core.events import ACCEPTED, FAILED, INVALID, NOAUTH, NOID, Event
from sshdfilter.replay.driver import Observer, Replay

SHOWN = 20

_MOST_TARGETS = 20_000
_KINDS = (FAILED, INVALID, NOID, NOAUTH, ACCEPTED)


class Offender:
    __slots__ = ("blocks", "longest", "rule", "stopped")

    def __init__(self) -> None:
        self.blocks = self.stopped = 0
        self.longest = 0.0
        self.rule = ""  # of the longest block


class Refusal(NamedTuple):
    address: str
    user: str | None
    when: float
    rule: str


class Totals(Observer):
    def __init__(self) -> None:
        self.seen = dict.fromkeys(_KINDS, 0)
        self.stopped = dict.fromkeys(_KINDS, 0)
        self.blocks = self.refused = 0
        self.offenders: dict[str, Offender] = {}
        self.pruned = False
        self.refusals: dict[tuple[str, str | None], Refusal] = {}  # the first of each

    def judged(self, event: Event, decision: Decision, count: int, line: int, run: Replay) -> None:
        kind, outcome, block = event.kind, decision.outcome, decision.block
        self.seen[kind] += count
        if block is None:
            return
        if outcome == STOPPED:
            self.stopped[kind] += count
            if offender := self.offenders.get(decision.target):
                offender.stopped += count
        elif outcome == BLOCKED:
            self.blocks += 1
            offender = self._offender(decision.target)
            offender.blocks += 1
            if block.seconds >= offender.longest:
                offender.longest, offender.rule = block.seconds, block.rule
        # The login that sets off a ban is cut off too.
        if kind == ACCEPTED and outcome in (STOPPED, BLOCKED):
            self.refused += count
            if len(self.refusals) < SHOWN:
                refusal = Refusal(event.address, event.user, run.when, block.rule)
                self.refusals.setdefault((event.address, event.user), refusal)

    def _offender(self, target: str) -> Offender:
        if target not in self.offenders:
            if len(self.offenders) >= _MOST_TARGETS:
                self.offenders, self.pruned = dict(self.worst(_MOST_TARGETS // 2)), True
            self.offenders[target] = Offender()
        return self.offenders[target]

    def worst(self, most: int) -> list[tuple[str, Offender]]:
        return nlargest(most, self.offenders.items(), lambda row: (row[1].stopped, row[1].blocks))

    def facts(self, run: Replay) -> dict[str, Any]:
        guesses = self.seen[FAILED] + self.seen[INVALID]
        return {
            "type": "summary",
            "lines": run.progress.lines,
            "failures": guesses + self.seen[NOID],
            "stopped": self.stopped[FAILED] + self.stopped[INVALID] + self.stopped[NOID],
            "blocks": self.blocks,
            "unrecognised": run.recogniser.unrecognised,
            "guesses": guesses,
            "kinds": self.seen,
            "refused": self.refused,
            "skipped": run.progress.skipped,
            "unfollowed": run.progress.unfollowed,
        }
