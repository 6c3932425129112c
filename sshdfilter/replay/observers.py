"""What a replay tells as it goes: JSON Lines, explanations, and the history behind a page."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from json import dumps
from typing import TextIO

from sshdfilter.core.decisions import BLOCKED, STOPPED, Decision, describe, describe_record
from sshdfilter.core.events import Event
from sshdfilter.replay.driver import Observer, Replay
from sshdfilter.state.history import BLOCK, Entry
from sshdfilter.text import escape, finite


class JsonLines(Observer):
    def __init__(self, paths: Sequence[str]) -> None:
        self._files = [f',"file":{dumps(path)}' if paths[1:] else "" for path in paths]
        self._pending: list[str] = []

    def judged(self, event: Event, decision: Decision, count: int, line: int, run: Replay) -> None:
        # Put together here, since encoding a dict takes longer than recognising the event.
        end = f'"time":{"null" if run.first is None else int(run.when)}{self._files[run.rank]}'
        if count:
            self._pending.append(
                f'{{"type":"event","line":{line},"kind":"{event.kind}","address":"{event.address}",'
                f'"user":{dumps(event.user)},"count":{count},'
                f'"stopped":{"true" if decision.outcome == STOPPED else "false"},'
                f'"tally":{decision.tally},{end}}}\n'
            )
        if decision.outcome == BLOCKED and (block := decision.block):
            self._pending.append(
                f'{{"type":"block","line":{line},"address":"{decision.target}",'
                f'"seconds":{dumps(finite(block.seconds))},"rule":{dumps(block.rule)},{end}}}\n'
            )

    def pause(self) -> None:
        sys.stdout.write("".join(self._pending))
        sys.stdout.flush()
        self._pending.clear()


class Explanations(Observer):
    """The same as the daemon logs under `debug`."""

    def __init__(self, out: TextIO) -> None:
        self._out = out

    def read(self, line: int, text: str, pattern: str | None) -> None:
        self._say(f"line {line}: {describe_record(text, pattern)}")

    def passed_over(self, line: int) -> None:
        self._say(f"line {line}: not a message of the server")

    def judged(self, event: Event, decision: Decision, count: int, line: int, run: Replay) -> None:
        self._say(f"  {describe(event, decision, count)}")

    def _say(self, text: str) -> None:
        print(escape(text), file=self._out, flush=True)


class History(Observer):
    """Every attempt in the log, stopped or not, and the blocks that the rulebook gives."""

    def __init__(self, add: Callable[[Entry], object]) -> None:
        self._add = add

    def judged(self, event: Event, decision: Decision, count: int, line: int, run: Replay) -> None:
        if count:
            self._add(Entry.of(event, run.when, count))
        if decision.outcome == BLOCKED and (block := decision.block):
            seconds = finite(block.seconds)
            self._add(Entry(run.when, BLOCK, decision.target, None, 1, seconds, block.rule))
