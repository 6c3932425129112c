"""nftables: a table of our own, with a hash set for each family and prefix length in use.

A rule masks the source address and looks it up, so networks may nest, and adding one costs the
same however many there are. `nft` builds the table. Elements go over netlink where they can.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import islice

from sshdfilter.addresses import netmask
from sshdfilter.core.options import Options
from sshdfilter.firewalls.protocol import (
    Blocks,
    Closable,
    Firewall,
    Owner,
    Refused,
    Steps,
    timeout,
)
from sshdfilter.system.loop import Loop
from sshdfilter.system.netlink.nftables import Edit, SetEditor, watch_tables

# This many come back in the transaction that replaces the table, so that they never lapse.
_WITH_THE_TABLE = 500
# The kernel fills a growing set faster from small transactions than from large ones.
_AT_ONCE = 250
# True adds and False deletes. Adding first makes it safe to delete what may have timed out, and
# only a deletion moves a time-out on kernels before 6.12.
_ADD, _MOVE, _DELETE = (True,), (True, False, True), (True, False)


def _by_set(blocks: Iterable[tuple[str, float]]) -> dict[str, dict[str, int]]:
    sets: dict[str, dict[str, int]] = {}
    for target, seconds in blocks:
        if "/" in target:
            target, _, prefix = target.partition("/")
            name = f"v{6 if ':' in target else 4}_{prefix}"
        else:
            name = "v6_128" if ":" in target else "v4_32"
        if name not in sets:
            sets[name] = {}
        sets[name][target] = timeout(seconds)
    return sets


def _edits(steps: Sequence[bool], blocks: Iterable[tuple[str, float]]) -> list[Edit]:
    return [(add, name, elements) for name, elements in _by_set(blocks).items() for add in steps]


def _element(address: str, seconds: int) -> str:
    # nft refuses a large number of seconds.
    return f"{address} timeout {seconds // 86400}d{seconds % 86400}s" if seconds else address


class Nftables(Firewall):
    name = "nftables"
    tools = ("nft",)
    check_every = 5
    watch_is_enough = True

    def __init__(self, options: Options, owner: Owner) -> None:
        super().__init__(options, owner)
        self._table_name = f"sshdfilter_{self.chain}"
        self._table = f"inet {self._table_name}"
        prefixes = (f"v4_{options.ip4prefix}", f"v6_{options.ip6prefix or 64}")
        self._usual = {"v4_32", "v6_128", *prefixes}
        self._sets: set[str] = set()
        self._held: set[str] | None = None  # what may be in them, if we filled them
        self._editor: SetEditor | None = None

    def restore(self, blocks: Blocks) -> Steps[Blocks]:
        self._open()
        rest = iter(blocks.items())
        first = _by_set(islice(rest, _WITH_THE_TABLE if self._editor else None))
        try:
            yield from self._build(first)
        except Refused as refused:
            if "syntax error" not in str(refused) or self.chain != self.options.chain:
                raise
            self.chain = f"_{self.chain}"  # nft cannot quote a name that is one of its words
            yield from self._build(first)
        self._held = set(blocks)
        while edits := _edits(_ADD, islice(rest, _AT_ONCE)):
            yield from self._commit(edits)
            yield None
        return {}

    def _build(self, sets: dict[str, dict[str, int]]) -> Steps[None]:
        names = self._usual | set(sets)
        hook = "{ type filter hook input priority -10; }"
        yield from self._nft(
            *self._deletion(),
            f"add table {self._table}",
            f"add chain {self._table} {self.chain} {hook}",
            *(line for name in sorted(names) for line in self._new_set(name)),
            *(self._spell((True, name, elements)) for name, elements in sets.items()),
        )
        self._sets = names

    def _new_set(self, name: str) -> list[str]:
        zero, source = ("0.0.0.0", "ip saddr") if name.startswith("v4") else ("::", "ip6 saddr")
        if name not in ("v4_32", "v6_128"):
            source += f" & {netmask(f'{zero}/{name[3:]}')}"
        new = f"tcp dport {{ {', '.join(map(str, self.ports))} }} tcp flags & (syn | ack) == syn"
        drop = f'{new} {source} @{name} drop comment "{self._note}"'
        return [
            f"create set {self._table} {name} {{ type ip{name[:2]}_addr; flags timeout; }}",
            f"add rule {self._table} {self.chain} {drop}",
        ]

    @property
    def _note(self) -> str:
        """Stands in each rule, since each version of nft lists ports in its own way."""
        return f"ports {' '.join(map(str, self.ports))}"[:120]

    def change(self, changes: Blocks) -> Steps[None]:
        held = self._held
        new, moved, lifted = [], [], []
        for each in changes.items():
            if not each[1]:
                lifted.append(each)
            elif held is None or each[0] in held:
                moved.append(each)
            else:
                held.add(each[0])
                new.append(each)
        yield from self._commit(_edits(_ADD, new) + _edits(_MOVE, moved) + _edits(_DELETE, lifted))
        if held:
            held.difference_update(target for target, _ in lifted)

    def _commit(self, edits: list[Edit]) -> Steps[None]:
        for _, name, _ in edits:
            if name not in self._sets:
                # `create` fails the rule too if another command was quicker, so none is doubled.
                yield from self._nft(*self._new_set(name), harmless="File exists")
                self._sets.add(name)
        # A try may fail just because an element timed out between two edits, so there are two.
        if self._editor:
            with suppress(OSError):
                return self._editor.commit(edits)
        with suppress(Refused):
            return (yield from self._nft(*map(self._spell, edits)))
        yield from self._nft(*map(self._spell, edits))

    def _spell(self, edit: Edit) -> str:
        add, name, elements = edit
        listed = ", ".join(map(_element, elements, elements.values()) if add else elements)
        return f"{'add' if add else 'delete'} element {self._table} {name} {{ {listed} }}"

    def intact(self, witness: str | None) -> Steps[bool]:
        self._open()
        known = self._usual | self._sets
        # Asked for the one table, nft would fetch every element.
        ruleset = yield from self.run("nft", "-t", "list ruleset inet")
        listing = ruleset.partition(f"table {self._table} {{")[2].partition("\n}")[0]
        hooked = re.search(r"chain (\S+) \{\s+type filter hook input", listing)
        sets = set(re.findall(rf'@(v[46]_\d+) drop comment "{self._note}"', listing))
        if not hooked or "flags dormant" in listing or not known <= sets:
            return False
        self.chain = hooked[1]
        self._sets |= sets
        # With netlink, the loss of an element is notified.
        if witness is None or self._editor:
            return True
        [deletion] = _edits([False], [(witness, 0)])
        return (yield from self.succeeds("nft", "--check", self._spell(deletion)))

    def remove(self) -> Steps[None]:
        return self._nft(*self._deletion())

    def _deletion(self) -> list[str]:
        return [f"add table {self._table}", f"delete table {self._table}"]

    def _nft(self, *lines: str, harmless: str = "") -> Steps[None]:
        yield from self.run("nft", "-f", "-", lines=lines, harmless=harmless)

    def watch(self, loop: Loop, harmed: Callable[[bool], object]) -> Closable | None:
        return self._editor and watch_tables(loop, [self._table_name], harmed, self._editor.sender)

    def _open(self) -> None:
        with suppress(OSError):
            self._editor = self._editor or SetEditor(self._table_name)

    def close(self) -> None:
        if self._editor:
            self._editor.close()
        self._editor = None


create = Nftables
