"""What a back end is.

Its operations are generators: they yield a command and are sent its result, so they read as plain
steps while the enforcer runs them on the loop. Yielding None lets the loop turn. Any operation may
be abandoned at a yield and run again, so each must be safe to repeat.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Generator, Iterable, Mapping, Sequence
from typing import NamedTuple, Optional, Protocol, TypeVar

from sshdfilter.core.config import ALL_PORTS
from sshdfilter.core.options import Options
from sshdfilter.system.jobs import NOT_FOUND, TIMED_OUT, Command, Result, search_path, which
from sshdfilter.system.loop import Loop
from sshdfilter.text import FOREVER

T = TypeVar("T")
Steps = Generator[Optional[Command], Result, T]
# Targets with the seconds that each is to stay blocked: FOREVER for good, and 0 to unblock.
Blocks = Mapping[str, float]


# The lists behind max_pending, which docs/pending.md explains.
ADMITTED, FULL, KNOWN, GREETED, RECENT = "let", "full", "known", "met", "last"
# Seconds for which the kernel counts an address's banners, and holds back those past the limit.
GREETED_TIME, RECENT_TIME = 60, 2
BANNER = b"SSH-2.0-"


class Entry(NamedTuple):
    """A target in the list FULL, an address and a port in ADMITTED, and else an address."""

    list: str
    target: str
    port: int = 0


# With the seconds that each is to stay, and 0 to take it out.
Entries = Mapping[Entry, int]


class Refused(Exception):
    """The firewall said no: to all that was asked, or only for `targets`."""

    def __init__(
        self, why: str, targets: Collection[str] | None = None, *, final: bool = False
    ) -> None:
        super().__init__(why)
        self.targets = targets
        self.final = final  # trying again is of no use


class Owner(NamedTuple):
    """What a back end may ask of the enforcer."""

    blocks: Callable[[], Iterable[tuple[str, float]]] = tuple
    # What a file's own commands get as $user and $event for a target.
    describe: Callable[[str], Mapping[str, str]] = lambda target: {}
    gave_way: Callable[[str], object] = lambda target: None
    warn: Callable[[str], object] = lambda message: None


class Closable(Protocol):
    def close(self) -> None: ...


class Firewall:
    """The base of every back end. As it stands it is `null`, which does nothing."""

    name = "null"
    tools: Sequence[str] = ()  # the programs that it cannot do without
    longest = FOREVER  # the longest time-out that it can set
    batch = 2000  # the most targets in one `change`
    parallel = 8  # how many changes may run at once; they never share a target
    check_every: float | None = None  # seconds; None if there is nothing to check
    watch_is_enough = False  # whether `watch` tells of every kind of damage
    can_reset = False  # block_action=reset
    can_limit = False  # max_pending
    takes_udp_and_all_ports = False

    def __init__(self, options: Options, owner: Owner) -> None:
        self.options = options
        self.owner = owner
        self.chain: str = options.chain
        self.ports: Sequence[int] = ()
        self.udp_ports: Sequence[int] = ()
        self.resets = options.block_action == "reset"
        self.limit = 0  # the max_pending to set up for; `restore` makes it 0 if it cannot
        self.gap: str | None = None  # a way past blocks that are in force, and its cure
        folder = options.fwcmdpath
        self.path = f"{folder}:{search_path()}" if folder else search_path()

    def restore(self, blocks: Blocks) -> Steps[Blocks]:
        """Sets up for `ports` and holds exactly `blocks`. Returns what is left for `change`."""
        yield from ()
        return {}

    def change(self, changes: Blocks) -> Steps[None]:
        """Blocks, moves the end of a block, and unblocks, also what is not blocked."""
        yield from ()

    def intact(self, witness: str | None) -> Steps[bool]:
        """Whether the set-up for `ports` is whole, and holds the target `witness`."""
        yield from ()
        return True

    def outdated(self) -> bool:
        """Whether the host has changed so that it needs another set-up. Must be quick."""
        return False

    def admit(self, entries: Entries) -> Steps[None]:
        """Edits the lists behind max_pending, in this order."""
        yield from ()

    def to_lift(self) -> Iterable[str]:
        """The targets that must be unblocked one by one before `remove`."""
        return ()

    def remove(self) -> Steps[None]:
        """Takes out all that is ours."""
        yield from ()

    def watch(self, loop: Loop, harmed: Callable[[bool], object]) -> Closable | None:
        """Has `harmed` called on damage: with True if it is certain, else `intact` decides."""
        return None

    def close(self) -> None:
        """Lets go of descriptors."""

    def guarded(self) -> dict[str, Sequence[int]]:
        """The ports of each protocol that has any."""
        both = {"tcp": self.ports, "udp": self.udp_ports}
        return {protocol: ports for protocol, ports in both.items() if ports}

    def has(self, tool: str) -> bool:
        return which(tool, self.path) is not None

    def command(self, *argv: str, lines: Iterable[str] = ()) -> Command:
        return Command(argv, "\n".join([*lines, ""]).encode(), {"PATH": self.path})

    def run(self, *argv: str, lines: Iterable[str] = (), harmless: str = "") -> Steps[str]:
        """A command's output. Its failure is a refusal, unless its complaint holds `harmless`."""
        result = yield self.command(*argv, lines=lines)
        if result.status and not (harmless and harmless in result.err):
            raise refusal(argv[0], result)
        return result.out

    def succeeds(self, *argv: str) -> Steps[bool]:
        """Asks a question that the exit status answers."""
        result = yield self.command(*argv)
        if result.status in (TIMED_OUT, NOT_FOUND):
            raise refusal(argv[0], result)
        return result.status == 0


def refusal(tool: str, result: Result) -> Refused:
    said = result.complaint
    return Refused(said if said.startswith(tool) else f"{tool}: {said}")


def split(changes: Blocks) -> tuple[list[str], list[str]]:
    """The targets to block, and those to unblock."""
    blocked = [target for target, seconds in changes.items() if seconds]
    return blocked, [target for target, seconds in changes.items() if not seconds]


def by_version(blocks: Blocks) -> dict[int, dict[str, float]]:
    parts: dict[int, dict[str, float]] = {4: {}, 6: {}}
    for target, seconds in blocks.items():
        parts[version(target)][target] = seconds
    return parts


def each_version(changes: Blocks, change: Callable[[int, Blocks], Steps[None]]) -> Steps[None]:
    """Changes IPv4 and IPv6 apart, so that a host on which one fails keeps the other."""
    why, failed = "", []
    for number, part in by_version(changes).items():
        try:
            if part:
                yield from change(number, part)
        except Refused as refused:
            why = str(refused)
            failed += list(part)
    if failed:
        raise Refused(why, failed)


def takes_in(spans: Iterable[str], port: int) -> bool:
    """Whether one of some listed ports, such as `22`, `20-25` or `20:25`, is a port of ours."""
    bounds = (span.replace(":", "-").split("-") for span in spans)
    return port == ALL_PORTS or any(int(each[0]) <= port <= int(each[-1]) for each in bounds)


def version(target: str) -> int:
    """4 or 6."""
    return 6 if ":" in target else 4


def timeout(seconds: float) -> int:
    """As kernels take it: whole seconds, and 0 for none."""
    return 0 if seconds == FOREVER else math.ceil(seconds)


def label(chain: str) -> int:
    """A number below 65,536 that marks an instance's rules where they cannot carry a name."""
    return int.from_bytes(chain.encode(), "big") % 65521
