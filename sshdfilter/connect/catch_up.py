"""Runs the log's new records through the rulebook."""

from __future__ import annotations

import os
import time
from typing import Any

from sshdfilter.connect import log_reader
from sshdfilter.connect.stored_state import StoredState
from sshdfilter.core import decisions
from sshdfilter.core.config import Config
from sshdfilter.core.decisions import Decision
from sshdfilter.core.events import NOAUTH, Event, Record
from sshdfilter.core.patterns import LOGIN
from sshdfilter.errors import Fault
from sshdfilter.state.history import BLOCK, Entry
from sshdfilter.system.log import Logger
from sshdfilter.text import finite

# Every connection starts with a call, and sshd gives it this long to log in. So unread attempts
# were made by then, and last night's typing mistakes do not start a block this morning.
_LOGIN_GRACE = 120
_MANY = 1000
# The records of a connection's end come together, so only the latest ends can have more to come.
_ENDS_KEPT = 100


def worth_keeping(dump: dict[str, Any]) -> dict[str, Any]:
    """Every call reads and writes this, so it must stay small under attack."""
    rows = sorted(dump["connections"], key=lambda row: row[1]["since"])
    live = [row for row in rows if row[1]["ending"] in (None, LOGIN)]
    ended = [row for row in rows if row[1]["ending"] not in (None, LOGIN)]
    # Sessions are known only so that they are not cut off, and a call cuts off nobody.
    return {**dump, "connections": ended[-_ENDS_KEPT:] + live, "sessions": []}


class CatchUp:
    def __init__(self, config: Config, stored: StoredState, log: Logger) -> None:
        self.blocked: list[tuple[Event, Decision]] = []
        self.extended: list[str] = []
        self.lifted: list[str] = []
        self._config = config
        self._stored = stored
        self._log = log

    def run(self, client: str, now: float) -> dict[str, Any]:
        """Judges the new records and the client's visit. Returns what the next call starts from."""
        last = self._stored.meta.get("connect") or {}
        name = log_reader.log_of(self._config.options)
        state = {**last, "log": name, "time": now}
        when = min(now, last.get("time", now) + _LOGIN_GRACE)
        records = self._read(name, last.get("place") if last.get("log") == name else None, state)
        if len(records) > _MANY:
            # Should these outlast the deadline, the next call must not meet them again.
            self._stored.save(connect=state)
        if records:
            self._judge(records, client, when, state)
        else:
            self._stored.load({client})
        self._visit(client, now)
        return state

    def _read(self, name: str, place: Any, state: dict[str, Any]) -> list[Record]:
        try:
            records, state["place"], cut = log_reader.read(
                name, self._config.options.sshdname, place
            )
        except Fault as fault:
            self._log.error(f"connect: {fault}; only the stored blocks apply")
            # All that a file holds when it turns up is new.
            state["place"] = [] if place is None and not os.path.lexists(name) else place
            return []
        if cut:
            self._log.warning(f"connect: {name} has grown too much; only its end was read")
        return records

    def _judge(
        self, records: list[Record], client: str, when: float, state: dict[str, Any]
    ) -> None:
        from sshdfilter.config.packs import recogniser_for
        from sshdfilter.core.engine import Engine

        stored = self._stored
        recogniser = recogniser_for(self._config, resolve=False)
        engine = Engine(self._config, recogniser, stored.ledger)
        recogniser.restore(state.get("connections", {}))
        found = [e for r in records for e in recogniser.feed(r.text, r.pid, when, r.repeat)]
        state["connections"] = worth_keeping(recogniser.dump())
        # Its connection was counted as a visit when it came.
        events = [event._replace(opens=False) for event in found if event.address]
        stored.load({client, *(event.address for event in events)})
        self._expire(when)
        moment = stored.clock.wall(when)
        for event, decision, count in engine.judge(events, when):
            assert decision is not None
            stored.history.append(Entry.of(event, moment, count))
            self._carry_out(event, decision, count)

    def _expire(self, now: float) -> None:
        for target in self._stored.ledger.blocks.expire(now):
            self._lift(target, "its time is up")

    def _carry_out(self, event: Event, decision: Decision, count: int) -> None:
        stored = self._stored
        outcome, target, block = decision.outcome, decision.target, decision.block
        if self._config.options.debug:
            self._log.debug(decisions.describe(event, decision, count))
        if block and outcome == decisions.BLOCKED:
            seconds = finite(block.seconds)
            stored.history.append(Entry(time.time(), BLOCK, target, None, 1, seconds, block.rule))
            self.blocked.append((event, decision))
        elif outcome == decisions.EXTENDED:
            self.extended.append(target)
        elif block and outcome == decisions.FORGIVEN:
            self._lift(target, "it logged in")

    def _visit(self, client: str, now: float) -> None:
        ledger = self._stored.ledger
        line = ledger.standing(client, now)
        if line is None:
            ledger.visit(client, now)
        elif not line.exempt:
            self._expire(now)
            event = Event(NOAUTH, client, evidence=f"connection from {client}")
            self._carry_out(event, ledger.judge(event, now), 1)
        for target, _ in ledger.blocks.covering(client, now):
            if why := ledger.lift_if_void(target, now):
                self._lift(target, why)

    def _lift(self, target: str, why: str) -> None:
        self.lifted.append(target)
        self._stored.note_unblock(target, why)
