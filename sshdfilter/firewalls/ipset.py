"""The sets behind the iptables back end, one for each family."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from sshdfilter.firewalls.protocol import Blocks, Firewall, Steps, timeout

LONGEST = 2_147_483
# A set cannot hold /0.
_HALVES = {"0.0.0.0/0": ("0.0.0.0/1", "128.0.0.0/1"), "::/0": ("::/1", "8000::/1")}


def _lines(name: str, changes: Blocks) -> Iterator[str]:
    for target, seconds in changes.items():
        for part in _HALVES.get(target) or [target]:
            if seconds:
                yield f"add {name} {part} timeout {timeout(seconds)}"
            else:
                yield f"del {name} {part}"


class IpSet:
    def __init__(self, firewall: Firewall, number: int) -> None:
        self.name = f"{firewall.chain}-v{number}"
        self.spare = f"{self.name}-new"
        self._firewall = firewall
        family = "inet" if number == 4 else "inet6"
        self._kind = f"hash:net family {family} maxelem {1 << 24} timeout 0"

    def fill(self, blocks: Blocks) -> Steps[None]:
        """Fills a spare set and swaps it in, so that no block lapses."""
        spare = self.spare
        # One of another size is no obstacle, since the swap replaces it.
        creation = f"ipset create {self.name} {self._kind}"
        yield from self._firewall.run(*creation.split(), harmless="already exists")
        start = [f"create {spare} {self._kind}", f"flush {spare}"]
        swap = [f"swap {spare} {self.name}", f"destroy {spare}"]
        yield from self._send([*start, *_lines(spare, blocks), *swap])

    def change(self, changes: Blocks) -> Steps[None]:
        return self._send(list(_lines(self.name, changes)))

    def _send(self, lines: list[str]) -> Steps[None]:
        yield from self._firewall.run("ipset", "-exist", "restore", lines=lines)

    def holds(self, target: str) -> Steps[bool]:
        return self._firewall.succeeds("ipset", "test", self.name, _HALVES.get(target, [target])[0])


def destroy(firewall: Firewall, names: Iterable[str]) -> Steps[None]:
    """Those of them that exist."""
    if firewall.has("ipset"):
        listed = yield firewall.command("ipset", "list", "-name")
        if lines := [f"destroy {name}" for name in set(names).intersection(listed.out.split())]:
            yield from firewall.run("ipset", "restore", lines=lines)
