"""The daemon's side of the fleet. It never waits: the server is the business of a child.

To the child go lists of notes: `order`, then a note for each block and `briefed`, then each change
as `own`, `held`, `free` or `pardon`. Back come `verdicts`, `delivered`, `overruled` and `state`.
"""

from __future__ import annotations

import socket
from collections.abc import Iterator
from itertools import islice
from typing import Any

from sshdfilter.core.fleet_url import locate
from sshdfilter.core.tables import FLEET, FORCED, MANUAL, RULE, Block
from sshdfilter.fleet.adoption import Adoption, Blocker, Verdict
from sshdfilter.fleet.child import Child
from sshdfilter.fleet.health import LinkHealth
from sshdfilter.fleet.messages import LONGEST_NAME
from sshdfilter.system.channel import Channel
from sshdfilter.system.log import Logger
from sshdfilter.system.loop import Loop
from sshdfilter.text import escape

# Not a `-` line's, which says who may come to this host and not who guesses; nor an import's.
_SHARED = (RULE, MANUAL, FORCED)
_SLICE = 500
_MOST_STORED = 1000
_LOG_BACKLOG_EVERY = 10


class FleetLink:
    def __init__(self, loop: Loop, log: Logger, blocker: Blocker, suspended: bool) -> None:
        self._suspended = suspended  # takes no new block
        self._loop = loop
        self._log = log
        self._blocker = blocker
        options, meta = blocker.config.options, blocker.store.meta
        self._options = {k: v for k, v in options._asdict().items() if k.startswith("fleet")}
        self._name = escape(options.fleet_name or socket.gethostname())[:LONGEST_NAME]
        self._health = LinkHealth(log, blocker.clock, str(locate(options.fleet)), self._name)
        self._adoption = Adoption(blocker)
        # Until they are in the stream, so that they outlast a restart.
        self._pardons: dict[str, None] = dict.fromkeys(meta.get("pardons", ()))
        # Our blocks that were unblocked elsewhere, and must not be sent again after a wipe.
        self._overruled: dict[str, None] = dict.fromkeys(meta.get("overruled", ()))
        self._new_pardons: list[str] = []
        self._changed: dict[str, bool] = {}  # True for a block that is new
        self._briefing: Iterator[str] | None = None
        self._flushing = self._closed = False
        self._unlogged = 0
        self._child = Child(loop, self._brief, self._hear, self._flush, self._health.failed)
        blocker.store.set_meta("fleet", True)
        self._review(iter(list(blocker.ledger.blocks.rows)))

    def _review(self, targets: Iterator[str]) -> None:
        if not self._closed and (some := list(islice(targets, _SLICE))):
            self._adoption.review(some)
            self._loop.soon(lambda: self._review(targets))

    def placed(self, target: str, block: Block) -> None:
        if block.origin != FLEET:
            self._change(target, True)

    def released(self, target: str) -> None:
        self._change(target, False)

    def pardoned(self, target: str) -> None:
        self._pardons[target] = None
        self._new_pardons.append(target)
        self._store("pardons", self._pardons)
        self._flush_soon()

    def _store(self, key: str, targets: dict[str, None]) -> None:
        self._blocker.store.set_meta(key, list(islice(reversed(targets), _MOST_STORED))[::-1])
        self._blocker.settle()

    def _change(self, target: str, fresh: bool) -> None:
        if target in self._overruled:
            del self._overruled[target]
            self._store("overruled", self._overruled)
        self._changed[target] = fresh
        self._flush_soon()

    def _brief(self, channel: Channel) -> None:
        reading, service = self._blocker.clock.reading(), self._blocker.config.service
        channel.send([["order", self._options, self._name, reading, service]])
        self._new_pardons = list(self._pardons)
        self._briefing = iter(list(self._blocker.ledger.blocks.rows))
        self._flush_soon()

    def _note(self, target: str, fresh: bool) -> list[object]:
        block = self._blocker.ledger.blocks.rows.get(target)
        if block and block.origin == FLEET:
            return ["held", target, block.until, block.source]
        if block and block.origin in _SHARED and target not in self._overruled:
            return ["own", target, block.until, block.reason, fresh]
        return ["free", target]

    def _flush_soon(self) -> None:
        if not self._flushing:
            self._flushing = True
            self._loop.soon(self._flush)

    def _flush(self) -> None:
        """A slice at a time, and only what the child is ready for: the rest waits as targets."""
        self._flushing = False
        channel = self._child.channel
        if channel is None or channel.busy:
            return
        notes: list[list[object]] = [["pardon", each] for each in self._new_pardons[:_SLICE]]
        del self._new_pardons[:_SLICE]
        if self._briefing and not self._new_pardons:
            some = [self._note(each, False) for each in islice(self._briefing, _SLICE)]
            notes += [note for note in some if note[0] != "free"] if some else [["briefed"]]
            self._briefing = self._briefing if some else None
        elif not self._new_pardons:
            for target in list(islice(self._changed, _SLICE)):
                notes.append(self._note(target, self._changed.pop(target)))
        if notes:
            channel.send(notes)
        if self._new_pardons or self._briefing or self._changed:
            self._flush_soon()

    def _hear(self, news: dict[str, Any]) -> None:
        if "verdicts" in news:
            self._adopt([Verdict(*each) for each in news["verdicts"]], news["quiet"])
        elif "delivered" in news:
            for target in news["delivered"]:
                self._pardons.pop(target, None)
            self._store("pardons", self._pardons)
        elif "overruled" in news:
            for target, host in news["overruled"]:
                self._overruled[target] = None
                self._log.info(f"fleet: {host} unblocked {target}; this host's own block stays")
            self._store("overruled", self._overruled)
        else:
            self._health.update(news["state"])

    def _adopt(self, verdicts: list[Verdict], quiet: bool) -> None:
        wanted = [
            each
            for each in verdicts
            if not (each.until and (self._suspended or each.target in self._pardons))
        ]
        made = sum(self._adoption.apply(each, quiet) for each in wanted)
        if quiet and made:
            if not self._unlogged:
                self._loop.later(_LOG_BACKLOG_EVERY, self._log_backlog)
            self._unlogged += made

    def _log_backlog(self) -> None:
        self._log.info(f"fleet: took {self._unlogged} blocks from a backlog")
        self._unlogged = 0

    @property
    def warning(self) -> str | None:
        return self._health.warning

    def status(self) -> dict[str, Any]:
        return self._health.status(self._adoption.refused)

    def close(self) -> None:
        self._closed = True
        self._child.close()
