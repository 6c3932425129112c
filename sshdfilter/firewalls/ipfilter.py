"""IP Filter 4 and 5: tagged rules at the top of the input list.

Written from ipf(8) and ipf(5). The running rules are changed, and never ipf.conf.
"""

from __future__ import annotations

import re
from socket import getservbyname

from sshdfilter.addresses import parse_network
from sshdfilter.firewalls.protocol import Blocks, Refused, Steps, label, version
from sshdfilter.firewalls.rule_list import Endpoint, Listed, RuleList

_FLAGS = {4: (), 6: ("-6",)}
_LISTED = re.compile(
    r"block (?:return-rst )?in quick .*from (\S+) to any port = (\S+) flags S/SA (.*)"
)


def _port(word: str) -> int:
    """Version 4 lists a port by its name in /etc/services."""
    return int(word) if word.isdigit() else getservbyname(word, "tcp")


class IpFilter(RuleList):
    name = "ipfilter"
    tools = ("ipf", "ipfstat")
    batch = 500
    can_reset = True

    @property
    def _action(self) -> str:
        return "block return-rst in quick" if self.resets else "block in quick"

    @property
    def _tag(self) -> str:
        return f"set-tag(log={label(self.chain) + 1})"

    def restore(self, blocks: Blocks) -> Steps[Blocks]:
        if "Running: no" in (yield from self.run("ipf", "-V")):
            raise Refused("IP Filter is disabled; check its rules, then run ipf -E")
        return (yield from super().restore(blocks))

    def listing(self, number: int) -> Steps[list[Listed]]:
        rules = []
        text = yield from self.run("ipfstat", *_FLAGS[number], "-i", harmless="empty list")
        for found in map(_LISTED.match, text.splitlines()):
            if found and found[3] == self._tag:
                target = str(parse_network(found[1]) or ("0.0.0.0/0", "::/0")[number == 6])
                # Version 5 has one list for both families.
                if version(target) == number:
                    wanted = found[0].startswith(self._action)
                    rules.append(Listed((target, _port(found[2])), found[0], wanted))
        return rules

    def add(self, number: int, endpoints: list[Endpoint]) -> Steps[None]:
        lines = [
            f"@1 {self._action} proto tcp from {target} to any port = {port} flags S/SA {self._tag}"
            for target, port in endpoints
        ]
        yield from self.run("ipf", *_FLAGS[number], "-f", "-", lines=lines)

    def delete(self, number: int, rules: list[Listed]) -> Steps[None]:
        lines = [rule.handle for rule in rules]
        yield from self.run("ipf", *_FLAGS[number], "-r", "-f", "-", lines=lines)


create = IpFilter
