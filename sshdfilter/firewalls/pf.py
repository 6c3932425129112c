"""PF: a table and one rule, in an anchor of our own. Written from pfctl(8) and pf.conf(5).

Nothing can add to the main ruleset short of replacing it, so that must name the anchor already,
unless it has no filter rules at all.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import starmap

from sshdfilter.core.config import ALL_PORTS
from sshdfilter.firewalls.protocol import Blocks, Firewall, Refused, Steps, split

_HOOK = 'anchor "sshdfilter/*"'
_MACOS_HOOK = 'anchor "com.apple/*"'
_TABLE = "sshdfilter"


class Pf(Firewall):
    name = "pf"
    tools = ("pfctl",)
    check_every = 5
    can_reset = takes_udp_and_all_ports = True
    _anchor = ""

    def _find_anchor(self, rules: str) -> bool:
        starts = {" ".join(line.split()[:2]) for line in rules.splitlines()}
        on_macos = _HOOK not in starts and _MACOS_HOOK in starts
        self._anchor = (
            f"com.apple/sshdfilter_{self.chain}" if on_macos else f"sshdfilter/{self.chain}"
        )
        return on_macos or _HOOK in starts

    def _main_rules(self) -> Steps[str]:
        # Turning it on is not for us: its rules might shut the administrator out.
        if "Status: Disabled" in (yield from self.run("pfctl", "-s", "info")):
            raise Refused("pf is disabled; check its rules, then run pfctl -e")
        return (yield from self.run("pfctl", "-s", "rules"))

    def _table(self, verb: str, targets: Iterable[str]) -> Steps[None]:
        words = ("pfctl", "-a", self._anchor, "-t", _TABLE, "-T", verb, "-f", "-")
        yield from self.run(*words, lines=targets)

    def restore(self, blocks: Blocks) -> Steps[Blocks]:
        rules = yield from self._main_rules()
        if not self._find_anchor(rules):
            load = self.command("pfctl", "-R", "-f", "-", lines=[_HOOK])
            if rules.strip() or (yield load).status:
                raise Refused(f"pf.conf lacks the line {_HOOK}; put it before the pass rules")
        lines = [f"table <{_TABLE}> persist", *starmap(self._rule, self.guarded().items())]
        yield from self.run("pfctl", "-a", self._anchor, "-f", "-", lines=lines)
        yield from self._table("replace", blocks)
        return {}

    def _rule(self, protocol: str, ports: Sequence[int]) -> str:
        # With no ports to go by, `any` would take in all that this host only routes.
        to = "(self)" if ALL_PORTS in ports else f"any port {{ {' '.join(map(str, ports))} }}"
        match = f"in quick proto {protocol} from <{_TABLE}> to {to}"
        if protocol == "udp":
            return f"block drop {match}"
        return f"block {'return-rst' if self.resets else 'drop'} {match} flags S/SA"

    def change(self, changes: Blocks) -> Steps[None]:
        for verb, targets in zip(("add", "delete"), split(changes)):
            if targets:
                yield from self._table(verb, targets)

    def intact(self, witness: str | None) -> Steps[bool]:
        if not self._find_anchor((yield from self._main_rules())):
            return False
        ours = ("pfctl", "-a", self._anchor)
        if f"<{_TABLE}>" not in (yield self.command(*ours, "-s", "rules")).out:
            return False
        address = (witness or "").partition("/")[0]  # `test` takes no network
        return not address or (yield from self.succeeds(*ours, "-t", _TABLE, "-T", "test", address))

    def remove(self) -> Steps[None]:
        self._find_anchor((yield from self.run("pfctl", "-s", "rules")))
        # Not `-F all`, which also flushes states and statistics, and those are the host's.
        for what in ("rules", "Tables"):
            yield from self.run("pfctl", "-a", self._anchor, "-F", what, harmless="does not exist")


create = Pf
