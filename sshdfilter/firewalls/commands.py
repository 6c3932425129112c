"""A rulebook's own `firewalladd` and `firewalldel`, run by the shell once for each target.

Nothing can list what such commands have done. So each rule leaves a note under `statedir`, from
which a later run takes out what an earlier one left. The shell writes it, beside the command.
"""

from __future__ import annotations

import os
import re
import socket
from collections.abc import Iterable
from contextlib import suppress
from heapq import nlargest
from typing import NamedTuple

from sshdfilter.addresses import parse_network
from sshdfilter.core.options import Options
from sshdfilter.firewalls.protocol import Blocks, Firewall, Owner, Refused, Steps, refusal
from sshdfilter.system.jobs import TIMED_OUT, Command
from sshdfilter.templates import inert, render
from sshdfilter.text import escape

# $1 is the command, $2 the note's file and $3 its text. A full disk must not fail a block.
_ADD = '(umask 077; printf "%s\\n" "$3" >"$2") 2>/dev/null & sh -c "$1"; s=$?; wait; exit $s'
_DELETE = 'sh -c "$1" && { rm -f "$2" 2>/dev/null; exit 0; }'
_DELETE_IF_THERE = 'sh -c "$1"; s=$?; rm -f "$2" 2>/dev/null; exit $s'
_READ_NOTES = 'find "$1" -type f -exec cat {} +'
_NO_SUCH_RULE = re.compile(r"Bad rule|No chain/target/match|does not exist")
_DELETE_TRIES = 5


class Rule(NamedTuple):
    """What `firewalldel` needs, to name the rule that `firewalladd` made."""

    idx: int = 0
    user: str = ""
    event: str = ""


class Commands(Firewall):
    name = "commands"
    batch = 1
    parallel = 32

    def __init__(self, options: Options, owner: Owner) -> None:
        super().__init__(options, owner)
        self._folder = os.path.join(options.statedir, f"{self.chain}.rules")
        self._rules: dict[str, Rule] = {}
        self._doubtful: set[str] = set()  # of those, the ones that may or may not be there
        self._busy: set[str] = set()
        self._failures: dict[str, int] = {}
        self._read = False
        self._numbers = range(0)
        if re.search(r"\$\{?idx\b", options.firewalladd):
            self._numbers = range(options.ipfwmin, options.ipfwmax + 1)
            # There is then always a rule at rest to give way.
            self.parallel = min(self.parallel, len(self._numbers))

    def template(self, option: str, target: str) -> str:
        template: str = getattr(self.options, option)
        return template

    def script(self, option: str, target: str, rule: Rule) -> str:
        values = {"idx": str(rule.idx), "user": rule.user, "event": rule.event}
        template = self.template(option, target)
        return render(template, ip=target, chain=self.chain, host=socket.gethostname(), **values)

    def restore(self, blocks: Blocks) -> Steps[Blocks]:
        if not self._read:
            yield from self._read_notes()
        yield self.command("sh", "-c", 'umask 077; mkdir -p "$1"', "sh", self._folder)
        if self._numbers and len(blocks) > len(self._numbers):
            kept = dict(nlargest(len(self._numbers), blocks.items(), key=lambda each: each[1]))
            for target in blocks.keys() - kept.keys():
                self.owner.gave_way(target)
            blocks = kept
        return {**dict.fromkeys(self._rules.keys() - blocks.keys(), 0), **blocks}

    def _read_notes(self) -> Steps[bool]:
        """False if no earlier run has left its folder."""
        result = yield self.command("sh", "-c", _READ_NOTES, "sh", self._folder)
        for line in result.out.splitlines():
            with suppress(ValueError):
                target, idx, user, event = line.split("\t")
                if str(parse_network(target)) == target:
                    self._rules[target] = Rule(int(idx), user, event)
        self._doubtful = set(self._rules)
        self._read = True
        return result.status == 0

    def change(self, changes: Blocks) -> Steps[None]:
        [(target, seconds)] = changes.items()
        self._busy.add(target)
        try:
            if target in self._rules and (target in self._doubtful or not seconds):
                yield from self._delete(target)
            if seconds and target not in self._rules:
                yield from self._add(target)
        finally:
            self._busy.discard(target)

    def _add(self, target: str) -> Steps[None]:
        idx = yield from self._free_number()
        about = self.owner.describe(target)
        rule = Rule(idx, inert(about.get("user", "")), escape(about.get("event", "")))
        self._rules[target] = rule
        self._doubtful.add(target)
        result = yield self._shell(_ADD, "firewalladd", target)
        if result.status:
            raise refusal("firewalladd", result)
        self._doubtful.remove(target)

    def _free_number(self) -> Steps[int]:
        if not self._numbers:
            return 0
        taken = {rule.idx for rule in self._rules.values()}
        if free := next((idx for idx in self._numbers if idx not in taken), 0):
            return free
        left = dict(self.owner.blocks())
        resting = (t for t, rule in self._rules.items() if rule.idx in self._numbers)
        nearest = min(set(resting) - self._busy, key=lambda t: left.get(t, 0), default=None)
        if nearest is None:
            raise Refused("every number from ipfwmin to ipfwmax is in use")
        idx = self._rules[nearest].idx
        self._busy.add(nearest)
        try:
            yield from self._delete(nearest)
        finally:
            self._busy.discard(nearest)
        if nearest in left:
            self.owner.gave_way(nearest)
        return idx

    def _delete(self, target: str) -> Steps[None]:
        doubtful = target in self._doubtful
        tries = self._failures.pop(target, 0) + 1
        last = tries == _DELETE_TRIES
        command = self._shell(
            _DELETE_IF_THERE if doubtful or last else _DELETE, "firewalldel", target
        )
        self._doubtful.add(target)  # should we be abandoned here
        result = yield command
        absent = result.status != TIMED_OUT and (doubtful or _NO_SUCH_RULE.search(result.err))
        failed = result.status and not absent
        if not (failed and doubtful and not last):
            self._doubtful.discard(target)
        if failed and not last:
            self._failures[target] = tries
        else:
            self._rules.pop(target, None)
        if failed:
            # The rule may have been taken out by hand, and then no try would ever succeed.
            raise Refused(str(refusal("firewalldel", result)), final=last)

    def _shell(self, frame: str, option: str, target: str) -> Command:
        rule = self._rules[target]
        note = os.path.join(self._folder, target.replace("/", "_"))
        text = "\t".join(map(str, (target, *rule)))
        return self.command("sh", "-c", frame, "sh", self.script(option, target, rule), note, text)

    def intact(self, witness: str | None) -> Steps[bool]:
        return self._read or (yield from self._read_notes())

    def to_lift(self) -> Iterable[str]:
        return list(self._rules)

    def remove(self) -> Steps[None]:
        yield self.command("rmdir", self._folder)
