"""What the commands do, whether in the daemon or with none running."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

from sshdfilter.addresses import Network, parse_network
from sshdfilter.control.server import Answer, Reply
from sshdfilter.core.tables import FORCED, IMPORTED, MANUAL, Block
from sshdfilter.daemon.blocker import Blocker
from sshdfilter.daemon.explanation import block_row, ending, explain
from sshdfilter.errors import Fault
from sshdfilter.system.loop import Loop
from sshdfilter.text import FOREVER, LONGEST, escape

READING = ("list", "explain")
CHANGING = ("block", "unblock", "allow", "delist")

_DISK_PATIENCE = 5


def _target(text: str) -> str:
    network = parse_network(text)
    if network is None:
        raise Fault(f"{text!r} is not an address or a network")
    return str(network)


def _seconds(given: float | None) -> float:
    return FOREVER if given is None else min(given, LONGEST)


class _Change:
    """Answers once the firewall has acted on every part of a change, and the disk has it."""

    def __init__(self, loop: Loop, blocker: Blocker, answer: Answer, reply: Reply) -> None:
        self._loop = loop
        self._blocker = blocker
        self._answer = answer
        self._reply: Reply | None = reply
        self._parts = 1
        answer["fault"] = None

    def part(self) -> Callable[[str | None], None]:
        self._parts += 1
        return self.done

    def done(self, fault: str | None = None) -> None:
        self._answer["fault"] = self._answer["fault"] or fault
        self._parts -= 1
        if not self._parts:
            self._loop.later(_DISK_PATIENCE, lambda: self._send("the disk is slow to answer"))
            self._blocker.store.sync(lambda: self._send(None))

    def _send(self, late: str | None) -> None:
        reply, self._reply = self._reply, None
        if reply:
            reply({**self._answer, "unsaved": self._blocker.store.fault or late})


class Operations:
    def __init__(self, loop: Loop, blocker: Blocker) -> None:
        self._loop = loop
        self._blocker = blocker
        self._ledger = blocker.ledger
        self._clock = blocker.clock

    def perform(self, op: str, arguments: Answer, reply: Reply) -> None:
        """An answer's `rows` is an iterator. Raises Fault."""
        now = self._clock.now()
        if op in READING:
            reply(getattr(self, f"_{op}")(now, **arguments))
        elif op in CHANGING:
            answer: Answer = {}
            change = _Change(self._loop, self._blocker, answer, reply)
            answer.update(getattr(self, f"_{op}")(now, change, **arguments))
            self._blocker.settle()
            change.done()
        else:
            raise Fault(f"the daemon does not support {op!r}; restart it after an upgrade")

    def _list(self, now: float, allowed: bool = False) -> Answer:
        def rows() -> Iterator[Answer]:
            for target in list((self._ledger.allowed if allowed else self._ledger.blocks).rows):
                if allowed and (allowance := self._ledger.allowed.get(target, now)):
                    yield ending(target, allowance.until, self._clock)
                elif not allowed and (block := self._ledger.blocks.get(target, now)):
                    yield block_row(target, block, self._clock)

        return {"rows": rows()}

    def _explain(self, now: float, address: str, user: str | None = None) -> Answer:
        answer = explain(self._ledger, self._clock, _target(address), user)
        return {**answer, "broken": self._blocker.config.broken}

    def _block(
        self,
        now: float,
        change: _Change,
        entries: Sequence[Answer],
        origin: str = MANUAL,
        force: bool = False,
        sessions: Sequence[str] = (),
    ) -> Answer:
        if self._blocker.config.broken:
            raise Fault("the rulebook is broken, so no one is blocked; see sshdfilter check")
        blocked, refused = [], []
        for entry in entries:
            target, seconds = _target(entry["address"]), _seconds(entry.get("seconds"))
            exemption = self._ledger.exemption(target, now)
            why = (
                None
                if force
                else self._reason_to_spare(target, sessions, exemption and exemption.text)
            )
            if why and origin == MANUAL:
                why += "; --force blocks it all the same"
            if self._ledger.blocks.by_hand >= self._ledger.blocks.cap:
                why = f"the {self._ledger.blocks.cap} manual blocks allowed are all in use"
            if why:
                refused.append({"address": target, "why": why})
                continue
            blocked.append(target)
            old = self._ledger.blocks.get(target, now)
            if origin == IMPORTED and old and old.until >= now + seconds:
                continue
            rule = "sshdfilter import" if origin == IMPORTED else "sshdfilter block"
            reason = escape(entry.get("reason") or "by hand")[:200]
            block = Block(now + seconds, seconds, FORCED if exemption else origin, rule, reason)
            self._ledger.blocks.put(target, block, now)
            self._blocker.place(target, block, change.part(), quiet=origin == IMPORTED)
        return {"blocked": blocked, "refused": refused}

    @staticmethod
    def _reason_to_spare(target: str, sessions: Sequence[str], exemption: str | None) -> str | None:
        for address in sessions:
            if Network.of(address).overlaps(Network.of(target)):
                return f"this SSH session comes from {address}"
        holds = "it covers an exempt address" if "/" in target else "it is exempt"
        return exemption and f"{holds} ({exemption})"

    def _related(self, target: str) -> list[str]:
        """The ledger's keys for an address, or for all within a network."""
        if "/" not in target:
            return list({target, self._ledger.network_of(target)})
        network = Network.of(target)
        keys = {key for table in self._ledger.tables.values() for key in table.rows}
        inner = ((key, Network.of(key)) for key in keys)
        return [key for key, n in inner if n.prefix >= network.prefix and n.overlaps(network)]

    def _lift(self, now: float, change: _Change, target: str, why: str) -> Answer:
        lifted = self._ledger.blocks.overlapping(target, now)
        for each in lifted:
            self._ledger.lift(each, now)
            self._blocker.release(each, why, change.part())
        for key in (*lifted, *self._related(target)):
            self._ledger.counts.drop(key)
        return {"address": target, "unblocked": lifted}

    def _unblock(self, now: float, change: _Change, address: str) -> Answer:
        answer = self._lift(now, change, _target(address), "by hand")
        # Also where nothing was blocked: this may be the one host that still lets the address in.
        for target in dict.fromkeys([*answer["unblocked"], answer["address"]]):
            self._blocker.hooks.pardoned(target)
        return answer

    def _allow(
        self, now: float, change: _Change, entries: Sequence[Answer], origin: str = MANUAL
    ) -> Answer:
        table, most = self._ledger.allowed, self._ledger.caps.addresses
        allowed, refused, unblocked = [], [], []
        for entry in entries:
            target, until = _target(entry["address"]), now + _seconds(entry.get("seconds"))
            old = table.get(target, now)
            if old is None and len(table.rows) >= most:
                why = f"{most} addresses are allowed already; put more in a list file of IPPOLICY"
                refused.append({"address": target, "why": why})
                continue
            until = max(until, old.until) if old and origin == IMPORTED else until
            self._ledger.allow(target, until, now)
            allowed.append(ending(target, until, self._clock))
            unblocked += self._lift(now, change, target, f"{target} is allowed")["unblocked"]
        return {"allowed": allowed, "refused": refused, "unblocked": unblocked}

    def _delist(self, now: float, change: _Change, address: str) -> Answer:
        answer = self._unblock(now, change, address)
        target, ledger = answer["address"], self._ledger
        keys = self._related(target)
        for key in keys:
            for table in (ledger.offences, ledger.visits, ledger.logins):
                table.drop(key)
        # A wider allowance stands for other addresses too.
        for key in keys if "/" in target else [target]:
            ledger.allowed.drop(key)
        self._blocker.store.forget(target)
        return answer
