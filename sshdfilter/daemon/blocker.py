"""Keeps the firewall and the disk in step with the ledger: the firewall first, the disk after.

The daemon has one for its whole life. With no daemon, a command has one for a moment.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

from sshdfilter.core.config import Config
from sshdfilter.core.decisions import announcement
from sshdfilter.core.ledger import Ledger
from sshdfilter.core.pieces import Pieces
from sshdfilter.core.tables import Block
from sshdfilter.daemon.outcomes import Outcomes
from sshdfilter.errors import Fault
from sshdfilter.firewalls.changes import Done
from sshdfilter.firewalls.enforcer import Enforcer
from sshdfilter.state import database
from sshdfilter.state.history import BLOCK, UNBLOCK, Entry
from sshdfilter.state.store import Store
from sshdfilter.system.accounts import has_account
from sshdfilter.system.clock import Clock
from sshdfilter.system.log import Logger
from sshdfilter.system.loop import Loop, Timer
from sshdfilter.text import FOREVER, finite

# The loop's timers stand still during a suspend, as do the kernel's time-outs.
_LONGEST_NAP = 30
_SLICE = 500


class Hooks(NamedTuple):
    """Whom a Blocker tells of its work."""

    # Between the firewall and the disk, with the addresses and networks just blocked.
    enforced: Callable[[list[str]], object] = lambda _: None
    # A new block, of any origin, once the firewall has had its turn.
    placed: Callable[[str, Block], object] = lambda *_: None
    released: Callable[[str], object] = lambda _: None  # for any reason
    pardoned: Callable[[str], object] = lambda _: None  # by an administrator


class Blocker:
    def __init__(self, loop: Loop, log: Logger, config: Config, hooks: Hooks) -> None:
        self.config = config
        self.hooks = hooks
        self.clock = Clock()
        self.ledger = Ledger(config, live=True, has_account=has_account)
        self.pieces = Pieces(self.ledger)
        self.store = Store(loop, log, database.path_of(config.options), self.ledger, self.clock)
        self.enforcer: Enforcer | None = None
        self.no_firewall: str | None = None  # why there is no enforcer
        self.ports: list[int] = []
        self.blocks_made = 0
        self._loop = loop
        self._log = log
        self._own: list[str] = []
        self._leaving: Enforcer | None = None  # replaced, and still taking its rules out
        self._when_left: Done = lambda _: None
        self._fresh: dict[str, None] | None = None  # blocked, with connections still to be cut
        self._about: dict[str, Mapping[str, str]] = {}  # $user and $event, until a block is placed
        self._settling = False
        self._timer: Timer | None = None
        self._wake_for = FOREVER
        self._unchecked: Iterator[str] | None = None

    def open(self, lock: int | None) -> None:
        self.store.open(lock)
        self.pieces.load(self.store.meta.get("pieces", {}))
        self.ledger.policy.set_answers(self.store.meta.get("names", {}))

    def configure(self, config: Config) -> None:
        self.config = config
        self.ledger.configure(config)
        self.ledger.policy.set_answers(self.store.meta.get("names", {}))
        self.set_own(self._own)

    def set_own(self, addresses: list[str]) -> None:
        self._own = addresses
        self.ledger.policy.set_own(addresses)

    def make_enforcer(self) -> None:
        try:
            self.enforcer = Enforcer(
                self._loop,
                self._log,
                self.config.options,
                self._in_force,
                self._gave_way,
                self._describe,
                service=self.config.service if self.config.pack else "",
                udp_ports=self.config.udp_ports,
            )
        except Fault as fault:
            self.enforcer, self.no_firewall = None, str(fault)
        else:
            self.no_firewall = None

    def _describe(self, target: str) -> Mapping[str, str]:
        block = self.ledger.blocks.rows.get(target)
        return self._about.get(target) or {"event": block.origin if block else "unblock"}

    def replace_enforcer(self, done: Callable[[], object]) -> None:
        """The old one takes its rules out first. Blocks made meanwhile come with the restore."""

        def go_on(fault: str | None) -> None:
            if fault:
                self._log.error(f"could not take the rules out of the old firewall: {fault}")
            self.make_enforcer()
            done()

        self.no_firewall = "the firewall is being changed"
        self._dismiss(go_on)

    @property
    def has_firewall(self) -> bool:
        return bool(self.enforcer or self._leaving)

    def _dismiss(self, done: Done) -> None:
        """Has the enforcer take its rules out. If it is at that already, only this `done` hears."""
        self._when_left = done
        if self.enforcer:
            self._leaving, self.enforcer = self.enforcer, None
            self._leaving.stop(self._left)
        elif not self._leaving:
            done(None)

    def _left(self, fault: str | None) -> None:
        if old := self._leaving:
            self._leaving = None
            old.close()
            self._when_left(fault)

    def _in_force(self) -> Iterator[tuple[str, float]]:
        # A broken rulebook may have lost the exemption that would lift one of them.
        return iter(()) if self.config.broken else self.pieces.in_force(self.clock.now())

    def _gave_way(self, target: str) -> None:
        if self.ledger.lift(target, self.clock.now()):
            self._note_unblock(target, "its firewall rule number was needed")

    def restore(self, ports: list[int], done: Done, *, keep: bool = False) -> None:
        """Sets the firewall up with our blocks. With `keep`, a whole chain stays as it is."""
        self.ports = ports
        self.store.set_meta("ports", ports)
        self.store.set_meta("enforced", True)
        if self.enforcer:
            tcp_ports = self.config.tcp_ports if self.config.pack else ports
            (self.enforcer.attach if keep else self.enforcer.restore)(tcp_ports, done)
        else:
            done(self.no_firewall)
        self._expire()

    def withdraw(self, timeout: float) -> str | None:
        """Takes our rules out of the firewall, and says why if it could not."""
        outcome: list[str | None] = []
        if not self.has_firewall:
            return self.no_firewall
        self._dismiss(outcome.append)
        if not self._loop.run(lambda: outcome, timeout):
            self._left("the firewall did not answer")
        fault = outcome[0]
        self.store.set_meta("enforced", fault is not None)
        return fault

    def place(
        self,
        target: str,
        block: Block,
        done: Done | None = None,
        *,
        quiet: bool = False,
        about: Mapping[str, str] | None = None,
    ) -> None:
        """Enforces a block that the ledger has just taken. `done` gets the first outcome.

        A `quiet` block is one of a long list, which would swamp the log and the history.
        """
        first = [done] if done else []

        def announce(fault: str | None) -> None:
            self._about.pop(target, None)
            if fault:
                self._log.error(f"could not block {target}: {fault}")
            elif not quiet:
                self._log.info(announcement(target, block))
            if first:
                first.pop()(fault)

        def enforced(fault: str | None) -> None:
            # A slow firewall has let connections in since the first cut.
            if not fault:
                self._cut_soon(self.pieces.entries(target))
            self.settle()  # so that the block is with the writer before anyone hears of it
            self._loop.at_leisure(lambda: announce(fault))

        if about:
            self._about[target] = about
        self.enforce(target, enforced)
        self.blocks_made += 1
        if not quiet:
            seconds = finite(block.seconds)
            self.store.note(Entry(time.time(), BLOCK, target, None, 1, seconds, block.rule))
        self._loop.at_leisure(lambda: self.hooks.placed(target, block))

    def enforce(self, target: str, done: Done | None = None) -> None:
        """Puts a block in the firewall, or moves its end."""
        first = self._fresh is None
        entries = stale = self.pieces.entries(target)
        if "/" in target and self._fit(target):
            entries = self.pieces.entries(target)
            stale = list(dict.fromkeys([*entries, *stale]))
        self._cut_soon(entries)
        self._send(stale, done)
        if self.enforcer and first:  # the others of this turn go together at its end
            self.enforcer.flush()
        self.settle()

    def _fit(self, target: str) -> bool:
        moved = self.pieces.fit(target, self.clock.now())
        if moved:
            self.store.set_meta("pieces", self.pieces.of)
        return moved

    def _send(self, entries: Sequence[str], done: Done | None) -> None:
        """Brings some distinct entries of the firewall in step, in the order given."""
        if not self.enforcer:
            if done:
                done(self.no_firewall)
            return
        now = self.clock.now()
        outcomes = None if len(entries) == 1 else Outcomes(entries, done)
        for entry in entries:
            left = self.pieces.until(entry) - now
            self.enforcer.block(entry, left, outcomes.of(entry) if outcomes else done)

    def _cut_soon(self, entries: Iterable[str]) -> None:
        if self._fresh is None:
            self._fresh = {}
            self._loop.soon(self._cut)
        for entry in entries:
            self._fresh[entry] = None

    def _cut(self) -> None:
        if self.enforcer:
            self._loop.call(self.enforcer.flush)
        fresh, self._fresh = self._fresh or {}, None
        # A login in the same turn may have lifted a block again.
        now = self.clock.now()
        self.hooks.enforced([entry for entry in fresh if self.pieces.until(entry) > now])

    def release(
        self, target: str, why: str, done: Done | None = None, *, quiet: bool = False
    ) -> None:
        """Takes a block that the ledger has just dropped out of the firewall."""
        first = [done] if done else []

        def announce(fault: str | None) -> None:
            if fault:
                self._log.error(f"could not unblock {target}: {fault}")
            elif not quiet:
                self._note_unblock(target, why)
            if first:
                first.pop()(fault)

        self.settle()
        self.hooks.released(target)
        old = self.pieces.entries(target)
        self._fit(target)
        if self.enforcer:
            self._send(old, announce)
        else:
            announce(None)

    def _note_unblock(self, target: str, why: str) -> None:
        self._log.info(f"unblocked {target}: {why}")
        self.store.note(Entry(time.time(), UNBLOCK, target, rule=why))
        self.settle()

    def settle(self) -> None:
        """Call after any change to the ledger."""
        if not self._settling:
            self._settling = True
            self._loop.at_leisure(self._settle)

    def _settle(self) -> None:
        self._settling = False
        while self.ledger.to_refit:
            self.review([self.ledger.to_refit.pop()])
        self.store.flush()
        closing = FOREVER if self.config.broken else self.pieces.next_closing()
        due = min(self.ledger.blocks.next_end(), closing)
        if self.ports and due < self._wake_for:
            if self._timer:
                self._timer.cancel()
            self._wake_for = due
            nap = min(max(due - self.clock.now(), 0), _LONGEST_NAP)
            self._timer = self._loop.later(nap, self._expire)

    def _expire(self) -> None:
        self._wake_for = FOREVER
        self.settle()
        evicted = set(self.ledger.blocks.gave_way)
        for target in self.ledger.blocks.expire(self.clock.now()):
            self.release(target, "the table is full" if target in evicted else "its time is up")
        if closing := self.pieces.due(self.clock.now()):
            self.review(closing)

    def review_all(self) -> None:
        """After exemptions or bans have changed. In slices, since there may be very many blocks."""
        if self._unchecked is None:
            self._loop.soon(self._review_some)
        self._unchecked = iter(list(self.ledger.blocks.rows))

    def _review_some(self) -> None:
        targets = list(islice(self._unchecked or (), _SLICE))
        if targets:
            self._loop.soon(self._review_some)
        else:
            self._unchecked = None
        self.review(targets)

    def refit(self, target: str, done: Done) -> None:
        """After an allowance or a login of `target` has come or gone."""
        self.review(self.ledger.blocks.overlapping(target, self.clock.now()), done)

    def review(self, targets: Sequence[str], done: Done | None = None) -> None:
        """Lifts the blocks that no longer hold, and moves the holes in the others."""
        now = self.clock.now()
        targets = () if self.config.broken else targets
        outcomes = Outcomes(targets, done, once=True)
        for target in targets:
            told = outcomes.of(target)
            old = self.pieces.entries(target)
            if why := self.ledger.lift_if_void(target, now):
                self.release(target, why, told)
            elif self._fit(target):
                new = self.pieces.entries(target)
                added, gone = set(new).difference(old), set(old).difference(new)
                self._cut_soon(added)
                # The new ones first, so that no guesser slips through in between.
                self._send([*added, *gone], told)
                self.settle()
            elif told:
                told(None)
