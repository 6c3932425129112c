"""nftables: a table of our own, with a hash set for each family and prefix length in use.

A rule masks the source address and looks it up, so networks may nest, and adding one costs the
same however many there are. `nft` builds the table. Elements go over netlink where they can.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import chain, islice

from sshdfilter.core.options import Options
from sshdfilter.firewalls.nftables_rules import Rules, comments_in
from sshdfilter.firewalls.protocol import (
    ADMITTED,
    FULL,
    Blocks,
    Closable,
    Entries,
    Firewall,
    Owner,
    Refused,
    Steps,
    timeout,
)
from sshdfilter.system.loop import Loop
from sshdfilter.system.netlink import conntrack
from sshdfilter.system.netlink.nftables import Edit, SetEditor, watch_tables

# This many come back in the transaction that replaces the table, so that they never lapse.
_WITH_THE_TABLE = 500
# The kernel fills a growing set faster from small transactions than from large ones.
_AT_ONCE = 250
# True adds and False deletes. Adding first makes it safe to delete what may have timed out, and
# only a deletion moves a time-out on kernels before 6.12.
_ADD, _MOVE, _DELETE = (True,), (True, False, True), (True, False)
_FORWARDED, _LIMIT = "blocks on forwarded ports", "max_pending"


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
    watch_is_enough = can_reset = can_limit = takes_udp_and_all_ports = True

    def __init__(self, options: Options, owner: Owner) -> None:
        super().__init__(options, owner)
        self._table_name = f"sshdfilter_{self.chain}"
        self._table = f"inet {self._table_name}"
        prefixes = (f"v4_{options.ip4prefix}", f"v6_{options.ip6prefix or 64}")
        self._usual = {"v4_32", "v6_128", *prefixes}
        self._rules = Rules(self, self._table)
        self._comments: set[str] = set()  # of the rules, if we built them
        self._tracked = False
        self._sets: set[str] = set()
        self._held: set[str] | None = None  # what may be in them, if we filled them
        self._editor: SetEditor | None = None

    def restore(self, blocks: Blocks) -> Steps[Blocks]:
        self._open()
        rest = iter(blocks.items())
        yield from self._build(_by_set(islice(rest, _WITH_THE_TABLE if self._editor else None)))
        self._held = set(blocks)
        while edits := _edits(_ADD, islice(rest, _AT_ONCE)):
            yield from self._commit(edits)
            yield None
        return {}

    def _extras(self) -> dict[str, list[str]]:
        """Rules that an old nft or a small kernel may refuse, by what is then missing."""
        rules, extras = self._rules, {}
        # A rule that asks about a connection would turn tracking on for the whole host.
        self._tracked = conntrack.in_use()
        if self._tracked:
            extras[_FORWARDED] = rules.forwarded()
        if self.resets:
            extras["block_action=reset"] = rules.reset()
        if self.ports:
            extras["blocks on handshakes that are under way"] = rules.answers()
        if self.limit:
            extras[_LIMIT] = rules.pending(self._usual)
        return extras

    def _build(self, sets: dict[str, dict[str, int]]) -> Steps[None]:
        names, extras = self._usual | set(sets), self._extras()
        lines = [
            *self._deletion(),
            f"add table {self._table}",
            *self._rules.basic(),
            *(line for name in sorted(names) for line in self._rules.block_set(name)),
        ]
        elements = [self._spell((True, name, each)) for name, each in sets.items()]
        self.gap = None
        try:
            yield from self._nft(*lines, *chain(*extras.values()), *elements)
        except Refused:
            yield from self._nft(*lines, *elements)
            extras = yield from self._add_one_by_one(extras)
        self._sets = names
        self._comments = comments_in("".join(chain(lines, *extras.values())))

    def _add_one_by_one(self, extras: dict[str, list[str]]) -> Steps[dict[str, list[str]]]:
        """Returns those that were taken."""
        taken = {}
        for what, lines in extras.items():
            try:
                yield from self._nft(*lines)
                taken[what] = lines
            except Refused as refused:
                said = f"this nftables cannot enforce {what}; try firewall=iptables: {refused}"
                self.owner.warn(said)
                if what == _FORWARDED:
                    self.gap = said
                elif what == _LIMIT:
                    self.limit = 0
        return taken

    def outdated(self) -> bool:
        return not self._tracked and conntrack.in_use()

    def admit(self, entries: Entries) -> Steps[None]:
        moved: dict[str, dict[str, int]] = {}
        lifted: dict[str, dict[str, int]] = {}
        for (kind, target, port), seconds in entries.items():
            [shape] = _by_set([(target, seconds)])
            name = f"{kind}_{shape if kind == FULL else shape[:2]}"
            element = target.partition("/")[0] + (f" . {port}" if kind == ADMITTED else "")
            (moved if seconds else lifted).setdefault(name, {})[element] = seconds
        edits: list[Edit] = [(add, *each) for each in moved.items() for add in _MOVE]
        return self._send(edits + [(add, *each) for each in lifted.items() for add in _DELETE])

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
        if new := sorted({name for _, name, _ in edits} - self._sets):
            try:
                yield from self._nft(*chain(*map(self._rules.block_set, new)))
            except Refused:
                # `create` fails the rules too if another command was quicker, so none is doubled.
                for name in new:
                    yield from self._nft(*self._rules.block_set(name), harmless="File exists")
            self._sets.update(new)
        yield from self._send(edits)

    def _send(self, edits: list[Edit]) -> Steps[None]:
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
        wanted = self._comments or comments_in(
            "".join(chain(self._rules.basic(), *self._extras().values()))
        )
        wanted = wanted | self._usual | self._sets
        found = yield from self._listed_comments()
        if not wanted <= found:
            return False
        self._sets.update(each for each in found if re.fullmatch(r"v[46]_\d+", each))
        # With netlink, the loss of an element is notified.
        if witness is None or self._editor:
            return True
        [deletion] = _edits([False], [(witness, 0)])
        return (yield from self.succeeds("nft", "--check", self._spell(deletion)))

    def _listed_comments(self) -> Steps[set[str]]:
        if self._editor:
            with suppress(OSError):
                return self._editor.comments()
        # Asked for the one table, nft would fetch every element. An old one does so anyway.
        terse = yield self.command("nft", "-t", "list", "ruleset")
        ruleset = (
            terse.out if terse.status == 0 else (yield from self.run("nft", "list", "ruleset"))
        )
        listing = ruleset.partition(f"table {self._table} {{")[2].partition("\n}")[0]
        return set() if "flags dormant" in listing else comments_in(listing)

    def remove(self) -> Steps[None]:
        return self._nft(*self._deletion())

    def _deletion(self) -> list[str]:
        return [f"add table {self._table}", f"delete table {self._table}"]

    def _nft(self, *lines: str, harmless: str = "") -> Steps[None]:
        yield from self.run("nft", "-f", "-", lines=lines, harmless=harmless)

    def watch(self, loop: Loop, harmed: Callable[[bool], object]) -> Closable | None:
        def new_rule(_: bool) -> None:
            if not self._tracked:
                harmed(False)

        editor = self._editor
        return editor and watch_tables(loop, [self._table_name], harmed, editor.sender, new_rule)

    def _open(self) -> None:
        with suppress(OSError):
            self._editor = self._editor or SetEditor(self._table_name)

    def close(self) -> None:
        if self._editor:
            self._editor.close()
        self._editor = None


create = Nftables
