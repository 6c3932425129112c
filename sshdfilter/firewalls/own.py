"""A rulebook's own commands, with the help that those which call iptables need.

Any such command gets the tool of the address's family, and waits for the xtables lock. One that
adds to `chain` also gets the chain created, hooked, watched and cleared of leftovers.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable

from sshdfilter.core.options import Options
from sshdfilter.firewalls.commands import Commands, Rule
from sshdfilter.firewalls.protocol import (
    Blocks,
    Closable,
    Firewall,
    Owner,
    Steps,
    by_version,
    version,
)
from sshdfilter.firewalls.xtables import TAG, Chains, for_version, source
from sshdfilter.system.loop import Loop
from sshdfilter.templates import render

_TOOL = r"(?:^|(?<=[\s;&|(]))((?:/[\w./-]*/)?ip6?tables(?:-legacy|-nft)?)(?=\s+-)"
_WAIT = r"\s(?:-w|--wait)\b(?:\s+\d+\b)?"
_FILTER = r"\s(?:-t|--table)\s+filter\b"
_ADDITION = rf"{_TOOL}\s+(?:-A|-I|--append|--insert)\s+(\S+)"


def _bare(template: str) -> str:
    return re.sub(f"{_WAIT}|{_FILTER}", "", template).strip()


class IptablesCommands(Commands):
    def template(self, option: str, target: str) -> str:
        template = super().template(option, target)
        # A command that names both tools chooses for itself.
        if not ("iptables" in template and "ip6tables" in template):
            template = for_version(version(target), template)
        return template if re.search(_WAIT, template) else re.sub(_TOOL, r"\1 -w", template)


class ChainCommands(IptablesCommands):
    check_every = 5

    def __init__(self, options: Options, owner: Owner, tool: str) -> None:
        super().__init__(options, owner)
        self.tools = (for_version(4, tool),)
        add = options.firewalladd
        self._jumps = set(re.findall(r"\s(?:-j|--jump)\s+([\w-]+)", add))
        self._chains = Chains(self, tool, self._is_ours)
        self._missed: str | None = None
        # One command with nothing for a shell to do: many of those can go in one transaction.
        words = re.sub(r"\$(?:ip|chain)\b|\$\{(?:ip|chain)\}", "", _bare(add))
        self._plain = bool(re.match(_TOOL, words) and re.fullmatch(r"[\w ,.:/=-]+", words))

    def _is_ours(self, rule: str) -> bool:
        """Also a rule that the Perl program has left, or the built-in back end."""
        jump = re.search(r" -j (\S+)", rule)
        return TAG in rule or bool(jump and jump[1] in self._jumps and re.search("[^!] -s ", rule))

    def restore(self, blocks: Blocks) -> Steps[Blocks]:
        left = dict((yield from super().restore(blocks)))
        self._doubtful = set(self._rules)
        parts = by_version(blocks if self._plain else {})
        line = _bare(self.options.firewalladd).split(None, 1)[1]
        for number, listing in (yield from self._chains.survey_for_set_up()).items():
            rules = [render(line, ip=target, chain=self.chain) for target in parts[number]]
            yield from self._chains.of[number].set_up(listing, rules)
            self._found(parts[number])
            for target in parts[number]:
                del left[target]
        yield from self._chains.introduce()
        return left

    def _found(self, targets: Iterable[str]) -> None:
        for target in targets:
            self._rules[target] = Rule()
            self._doubtful.discard(target)

    def intact(self, witness: str | None) -> Steps[bool]:
        first_look = not self._read
        yield from super().intact(witness)
        for number, listing in (yield from self._chains.survey()).items():
            if not self._chains.of[number].hooked(listing):
                return False
            held = {source(rule, number) for rule in listing.ours}
            if first_look and self._plain:
                self._found(held)
            if witness is None or version(witness) != number:
                continue
            missed, self._missed = self._missed, None if witness in held else witness
            # Only a plain command is sure to make a rule for its target. Others get one more try.
            if self._missed and (self._plain or missed != witness):
                return False
        return True

    def outdated(self) -> bool:
        return self._chains.outdated()

    def to_lift(self) -> Iterable[str]:
        return () if self._plain else super().to_lift()

    def remove(self) -> Steps[None]:
        yield from self._chains.take_down()
        if self._plain:
            yield self.command("find", self._folder, "-type", "f", "-delete")
        yield from super().remove()

    def watch(self, loop: Loop, harmed: Callable[[bool], object]) -> Closable | None:
        return self._chains.watch(loop, harmed)


def create(options: Options, owner: Owner) -> Firewall:
    add, chain = _bare(options.firewalladd), options.chain
    if not re.search(r"\s(?:-t|--table)\s", add):
        for tool, name in re.findall(_ADDITION, add):
            if name.strip("\\\"'") in ("$chain", "${chain}", chain):
                return ChainCommands(options, owner, tool)
    return (IptablesCommands if re.search(_TOOL, add) else Commands)(options, owner)
