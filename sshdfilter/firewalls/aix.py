"""AIX's IP Security filter. Written from the manuals of genfilt, rmfilt, lsfilt and mkfilt.

It cannot match a SYN, but it can match an ACK. So each deny rule has a permit for `tcp/ack` ahead
of it, which keeps the open sessions going and cannot let a new one begin.
"""

from __future__ import annotations

import re

from sshdfilter.addresses import Network, netmask, parse_network
from sshdfilter.firewalls.protocol import Steps
from sshdfilter.firewalls.rule_list import Endpoint, Listed, RuleList

# IPv4's rule 1 is the system's, and cannot be moved.
_TOP = {4: 2, 6: 1}
_ANYWHERE = {4: "-d 0.0.0.0 -M 0.0.0.0", 6: "-d :: -M 0"}


def _target(address: str, mask: str) -> str:
    prefix = bin(Network.of(mask).first).count("1") if "." in mask else mask
    return str(parse_network(f"{address}/{prefix}"))


class Aix(RuleList):
    name = "aix"
    tools = ("genfilt", "rmfilt", "lsfilt", "mkfilt")
    batch = 20

    def listing(self, number: int) -> Steps[list[Listed]]:
        text = yield from self.run("lsfilt", "-v", str(number))
        parts = re.split(r"^Rule (\d+):", text, flags=re.MULTILINE)
        rules = []
        for rule, body in zip(parts[1::2], parts[2::2]):
            field = dict(re.findall(r"^(\w[\w ]*?) *: *(.*?) *$", body, re.MULTILINE))
            if field.get("Description") == f"sshdfilter_{self.chain}":
                target = _target(field["Source Address"], field["Source Mask"])
                port = int(field["Destination Port"].split()[-1])
                rules.append(Listed((target, port), rule, field["Rule action"] == "deny"))
        return rules

    def add(self, number: int, endpoints: list[Endpoint]) -> Steps[None]:
        top, anywhere = _TOP[number], _ANYWHERE[number]
        for target, port in endpoints:
            mask = netmask(target) if number == 4 else Network.of(target).prefix
            source = f"-s {target.partition('/')[0]} -m {mask}"
            match = f"{source} {anywhere} -O eq -P {port} -r L -w I -D sshdfilter_{self.chain}"
            # The permit first, so that a failure never leaves the deny alone.
            for rule in (f"-n {top} -a P -c tcp/ack", f"-n {top + 1} -a D -c tcp"):
                yield from self.run(*f"genfilt -v {number} {rule} {match}".split())

    def delete(self, number: int, rules: list[Listed]) -> Steps[None]:
        # From the last, since the rules behind a deleted one are renumbered.
        for rule in reversed(rules):
            yield from self.run("rmfilt", "-v", str(number), "-n", rule.handle)

    def activate(self, number: int) -> Steps[None]:
        yield from self.run("mkfilt", "-v", str(number), "-u")


create = Aix
