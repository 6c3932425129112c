"""Runs one operation of a back end on the loop."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from sshdfilter.firewalls.protocol import Refused, Steps
from sshdfilter.system.jobs import Job, Result
from sshdfilter.system.loop import Loop, Timer


class Task:
    """`done` gets what the steps return, or their Refused, perhaps before `start` returns."""

    def __init__(
        self, loop: Loop, limit: float, steps: Steps[Any], done: Callable[[Any], object]
    ) -> None:
        self._loop = loop
        self._limit = limit
        self._steps = steps
        self._done = done
        self._awaited: Job | Timer | None = None

    def start(self) -> None:
        self._advance(None)

    def _advance(self, result: Result | None) -> None:
        outcome: object
        try:
            command = next(self._steps) if result is None else self._steps.send(result)
        except StopIteration as end:
            outcome = end.value
        except Refused as refused:
            outcome = refused
        except Exception as error:
            # A bug must not leave its targets waiting for ever.
            self._done(Refused(f"internal error: {error!r}"))
            raise
        else:
            if command is None:
                self._awaited = self._loop.later(0, self.start)
            else:
                self._awaited = Job(self._loop, command, self._limit, self._advance)
            return
        self._done(outcome)

    def cancel(self) -> None:
        """Ends the command that is running, without calling back."""
        if self._awaited:
            self._awaited.cancel()
        self._steps.close()
