"""What the commands do, whether in the daemon or with none running."""

from __future__ import annotations

from collections.abc import Sequence

from sshdfilter.addresses import Network, parse_network
from sshdfilter.control.server import Answer, Reply
from sshdfilter.core.standing import ALLOWED
from sshdfilter.core.tables import BY_HAND, FEED, FORCED, IMPORTED, MANUAL, RULE, Block
from sshdfilter.daemon.blocker import Blocker
from sshdfilter.daemon.explanation import allowance_rows, block_rows, ending, explain
from sshdfilter.daemon.feed_blocks import FeedBlocks, feeds_of
from sshdfilter.errors import Fault
from sshdfilter.firewalls.changes import Done
from sshdfilter.system.loop import Loop
from sshdfilter.text import FOREVER, LONGEST, escape

CHANGING = ("block", "unblock", "lift", "allow", "disallow", "delist", "feed")

_DISK_PATIENCE = 5
# Blocks of these origins last their time. Others may be withdrawn by what made them.
_FIRM = (RULE, MANUAL, FORCED, IMPORTED)
# These come by the thousand, and are this host's own policy: neither logged nor told to the fleet.
_LISTED = (IMPORTED, FEED)


def canonical(text: str) -> str:
    network = parse_network(text)
    if network is None:
        raise Fault(f"{text!r} is not an address or a network")
    return str(network)


def _seconds(given: float | None) -> float:
    return FOREVER if given is None else min(given, LONGEST)


def perform(loop: Loop, blocker: Blocker, op: str, arguments: Answer, reply: Reply) -> None:
    """An answer's `rows` is an iterator. Raises Fault."""
    ledger, clock, broken = blocker.ledger, blocker.clock, blocker.config.broken
    if op in CHANGING:
        _Change(loop, blocker, reply).make(op, arguments)
    elif op == "list":
        allowed = arguments.get("allowed")
        rows = allowance_rows(ledger, clock) if allowed else block_rows(ledger, clock, broken)
        reply({"rows": rows})
    elif op == "explain":
        address, user = canonical(arguments["address"]), arguments.get("user")
        reply({**explain(ledger, clock, address, user), "broken": broken})
    elif op == "feed_entries":
        feeds = FeedBlocks(blocker)
        rows = ({"address": target} for target in feeds.targets(arguments["name"]))
        reply({"rows": rows, "room": feeds.room})
    elif op == "pardon":  # of an sshd that is not our child
        reply({"wrapped": False, "sshd": None})
    else:
        raise Fault(f"the daemon does not support {op!r}; restart it after an upgrade")


class _Change:
    """One request of CHANGING. It is answered once the firewall and the disk have all of it."""

    def __init__(self, loop: Loop, blocker: Blocker, reply: Reply) -> None:
        self._loop = loop
        self._blocker = blocker
        self._ledger = blocker.ledger
        self._clock = blocker.clock
        self._feeds = FeedBlocks(blocker)
        self._reply: Reply | None = reply
        self._answer: Answer = {"fault": None}
        self._parts = 1

    def make(self, op: str, arguments: Answer) -> None:
        self._answer.update(getattr(self, f"_{op}")(self._clock.now(), **arguments))
        self._blocker.settle()
        self._done(None)

    def _part(self) -> Done:
        """What the firewall is to call when it has acted on one more part."""
        self._parts += 1
        return self._done

    def _done(self, fault: str | None) -> None:
        self._answer["fault"] = self._answer["fault"] or fault
        self._parts -= 1
        if not self._parts:
            self._loop.later(_DISK_PATIENCE, lambda: self._send("the disk is slow to answer"))
            self._blocker.store.sync(lambda: self._send(None))

    def _send(self, late: str | None) -> None:
        reply, self._reply = self._reply, None
        if reply:
            reply({**self._answer, "unsaved": self._blocker.store.fault or late})

    def _require_sound_rulebook(self) -> None:
        if self._blocker.config.broken:
            raise Fault("the rulebook is broken, so no one is blocked; see sshdfilter check")

    def _block(
        self,
        now: float,
        entries: Sequence[Answer],
        origin: str = MANUAL,
        force: bool = False,
        sessions: Sequence[str] = (),
    ) -> Answer:
        """An entry with `holes` may be a network that has exempt addresses in it."""
        self._require_sound_rulebook()
        blocks = self._ledger.blocks
        blocked, kept, refused = [], [], []
        for entry in entries:
            target, seconds = canonical(entry["address"]), _seconds(entry.get("seconds"))
            why = self._reason_to_spare(target, now, sessions, bool(entry.get("holes")))
            forced = force and self._ledger.exemption(target, now)
            if why and origin == MANUAL:
                why = None if force else f"{why}; --force blocks it all the same"
            old = blocks.get(target, now)
            if blocks.by_hand >= blocks.cap and not (old and old.origin in BY_HAND):
                why = f"the {blocks.cap} manual blocks allowed are all in use"
            if why:
                refused.append({"address": target, "why": why})
                continue
            blocked.append(target)
            rule = "sshdfilter import" if origin == IMPORTED else "sshdfilter block"
            reason = escape(entry.get("reason") or "by hand")[:200]
            new = Block(
                now + seconds, seconds, FORCED if forced else origin, rule, reason, since=now
            )
            if old and old.until > new.until and not force:
                kept.append(ending(target, old.until, self._clock))
                self._keep_longer(now, target, old, new)
            elif not (
                old and origin == IMPORTED and old.origin in _FIRM and old.until == new.until
            ):
                blocks.put(target, new, now)
                self._blocker.place(target, new, self._part(), quiet=origin == IMPORTED)
        return {"blocked": blocked, "kept": kept, "refused": refused}

    def _keep_longer(self, now: float, target: str, longer: Block, asked: Block) -> None:
        """What was asked for must hold even if the longer block is withdrawn early."""
        if longer.origin == FEED:
            self._feeds.set_aside(target, asked, now)
        elif longer.origin not in _FIRM:
            block = asked._replace(until=longer.until, seconds=longer.until - now)
            self._ledger.blocks.put(target, block, now)
            self._blocker.place(target, block, quiet=asked.origin == IMPORTED)

    def _reason_to_spare(
        self, target: str, now: float, sessions: Sequence[str], holes: bool
    ) -> str | None:
        ledger = self._ledger
        for address in sessions:
            inside = Network.of(address).overlaps(Network.of(target))
            if inside and not (holes and ledger.exemption(address, now)):
                return f"this SSH session comes from {address}"
        line = (ledger.spares if holes else ledger.exemption)(target, now)
        holds = "it covers an exempt address" if "/" in target and not holes else "it is exempt"
        return line and f"{holds} ({line.text})"

    def _feed(
        self,
        now: float,
        name: str,
        add: Sequence[str] = (),
        drop: Sequence[str] = (),
        sessions: Sequence[str] = (),
    ) -> Answer:
        if add:
            self._require_sound_rulebook()
        refused = []
        sessions = [each for each in sessions if not self._ledger.has_login(each, now)]
        for target in map(canonical, add):
            why = self._reason_to_spare(target, now, sessions, holes=True)
            if not why and "/" not in target and self._ledger.has_login(target, now):
                why = "it has a login on record"
            if why:
                refused.append({"address": target, "why": why})
            (self._feeds.drop if why else self._feeds.add)(name, target, now, self._part)
        for target in map(canonical, drop):
            self._feeds.drop(name, target, now, self._part)
        return {"refused": refused}

    def _related(self, target: str) -> list[str]:
        """The ledger's keys for an address, or for all within a network."""
        if "/" not in target:
            return list({target, self._ledger.network_of(target)})
        network = Network.of(target)
        keys = {key for table in self._ledger.tables.values() for key in table.rows}
        inner = ((key, Network.of(key)) for key in keys)
        return [key for key, n in inner if n.prefix >= network.prefix and n.overlaps(network)]

    def _release(self, now: float, targets: Sequence[str], why: str) -> Answer:
        feeds: set[str] = set()
        for target in targets:
            block = self._ledger.lift(target, now)
            self._ledger.tallies.clear(target)
            feeds.update(feeds_of(block))
            quiet = len(targets) > 1 and block is not None and block.origin in _LISTED
            self._blocker.release(target, why, self._part(), quiet=quiet)
        return {"unblocked": targets, "feeds": sorted(feeds)}

    def _clear_counts(self, target: str) -> None:
        for key in self._related(target):
            self._ledger.tallies.clear(key)

    def _unblock(self, now: float, address: str) -> Answer:
        target = canonical(address)
        lifted = self._ledger.blocks.overlapping(target, now)
        answer = self._release(now, lifted, "by hand")
        self._clear_counts(target)
        # Also where nothing was blocked: this may be the one host that still lets the address in.
        for each in dict.fromkeys([*lifted, target]):
            self._blocker.hooks.pardoned(each)
        return {"address": target, **answer}

    def _lift(self, now: float, targets: Sequence[str]) -> Answer:
        """Exactly these blocks."""
        blocks = {each: block for each in targets if (block := self._ledger.blocks.get(each, now))}
        answer = self._release(now, list(blocks), "by hand")
        for target, block in blocks.items():
            if block.origin not in _LISTED:
                self._blocker.hooks.pardoned(target)
        return answer

    def _allow(self, now: float, entries: Sequence[Answer], force: bool = False) -> Answer:
        table, most = self._ledger.allowed, self._ledger.caps.addresses
        allowed, kept, refused = [], [], []
        touched: dict[str, None] = {}
        for entry in entries:
            target, until = canonical(entry["address"]), now + _seconds(entry.get("seconds"))
            old = table.get(target, now)
            if old is None and len(table.rows) >= most:
                why = f"{most} addresses are allowed already; put more in a list file of IPPOLICY"
                refused.append({"address": target, "why": why})
                continue
            if old and old.until > until and not force:
                until = old.until
                kept.append(ending(target, until, self._clock))
            self._ledger.allow(target, until, now)
            allowed.append(ending(target, until, self._clock))
            prefix = Network.of(target).prefix
            overlapping = self._ledger.blocks.overlapping(target, now)
            within = [each for each in overlapping if Network.of(each).prefix >= prefix]
            self._release(now, within, f"{target} is allowed")
            self._clear_counts(target)
            self._blocker.refit(target, self._part())
            touched.update(dict.fromkeys(overlapping))
        return {
            "allowed": allowed,
            "kept": kept,
            "refused": refused,
            "unblocked": [each for each in touched if each not in self._ledger.blocks.rows],
            "still_blocked": [each for each in touched if each in self._ledger.blocks.rows],
        }

    def _disallow(self, now: float, address: str) -> Answer:
        target, ledger = canonical(address), self._ledger
        # A wider allowance stands for other addresses too.
        keys = self._related(target) if "/" in target else [target]
        ended = sorted(key for key in keys if ledger.allowed.get(key, now))
        for key in keys:
            ledger.allowed.drop(key)
        self._blocker.refit(target, self._part())
        line = ledger.spares(target, now)
        why = "the `allow` of a wider network" if line is ALLOWED else line and line.text
        still = [{"address": target, "why": why}] if why else []
        return {"address": target, "disallowed": ended, "still_exempt": still}

    def _delist(self, now: float, address: str) -> Answer:
        answer = self._unblock(now, address)
        target, ledger = answer["address"], self._ledger
        for key in self._related(target):
            for table in (ledger.offences, ledger.visits, ledger.logins):
                table.drop(key)
        self._disallow(now, target)
        self._blocker.store.forget(target)
        return answer
