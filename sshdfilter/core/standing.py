"""What speaks for an address or against it: IPPOLICY, allowances and logins on record."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain

from sshdfilter.addresses import Network, NetworkMap
from sshdfilter.core.config import Config
from sshdfilter.core.exemptions import AddressPolicy
from sshdfilter.core.rulebook import AddressLine
from sshdfilter.core.tables import (
    BAN,
    FORCED,
    SPARING_LOGINS,
    Allowance,
    Block,
    E,
    Table,
    Visits,
)
from sshdfilter.text import FOREVER

ALLOWED = AddressLine(0, "sshdfilter allow", exempt=True)

# Behind NAT64, one /64 is the whole IPv4 Internet.
TRANSLATED = "64:ff9b:"


class NetworkTable(Table[E]):
    """A table that can be searched by network. The first search builds the index."""

    def __init__(self, cap: int) -> None:
        super().__init__(cap)
        self._index: NetworkMap[str] | None = None  # may name rows that have gone

    def load(self, rows: dict[str, E]) -> None:
        self.rows, self._index = rows, None

    def put(self, target: str, entry: E, now: float) -> None:
        super().put(target, entry, now)
        if self._index is not None:
            self._index.add(Network.of(target), target)

    def sweep(self, now: float) -> None:
        super().sweep(now)
        if self._index is not None and len(self._index) > 2 * len(self.rows):
            self._index = None

    def index(self) -> NetworkMap[str]:
        if self._index is None:
            self._index = NetworkMap()
            for target in self.rows:
                self._index.add(Network.of(target), target)
            self._index.sort()
        return self._index

    def overlapping(self, network: Network, now: float) -> Iterator[tuple[str, E]]:
        """The entries in force that hold the network or lie in it."""
        if self.rows:
            index = self.index()
            targets: Iterator[str] = iter(index.covering(network))
            if network.prefix < network.bits:
                targets = chain(targets, (target for _, target in index.inside(network)))
            for target in targets:
                if entry := self.get(target, now):
                    yield target, entry


class Standing:
    """The half of the ledger that knows nothing of counts."""

    def __init__(self, config: Config, cap: int) -> None:
        self.visits: Table[Visits] = Table(cap)
        # Apart from `visits`, so that a flood of strangers cannot push earned trust out.
        self.logins: NetworkTable[Visits] = NetworkTable(cap)
        # Roomier than `allow` lets it grow, so that it never evicts.
        self.allowed: NetworkTable[Allowance] = NetworkTable(2 * cap)
        self.configure(config)

    def configure(self, config: Config) -> None:
        self.users = config.users
        self.policy = AddressPolicy(config.addresses)
        self._options = config.options
        self._ip4prefix: int = config.options.ip4prefix

    def allow(self, target: str, until: float, now: float) -> None:
        self.allowed.put(target, Allowance(until, now), now)

    def standing(self, address: str, now: float) -> AddressLine | None:
        """The exemption or ban of an address."""
        if self.allowed.rows and any(self.allowed.overlapping(Network.of(address), now)):
            return ALLOWED
        return self.policy.match(address)

    def exemption(self, target: str, now: float) -> AddressLine | None:
        """What exempts a target, or any address in it."""
        if "/" not in target:
            line = self.standing(target, now)
            return line if line is not None and line.exempt else None
        return self._exemption_within(Network.of(target), now)

    def _exemption_within(self, network: Network, now: float) -> AddressLine | None:
        if self.allowed.rows and any(self.allowed.overlapping(network, now)):
            return ALLOWED
        return self.policy.exemption_within(network)

    def spares(self, target: str, now: float) -> AddressLine | None:
        """What exempts the whole of a target."""
        line = self.exemption(target, now)
        if line is None or "/" not in target:
            return line
        network = Network.of(target)
        for each, _ in self.allowed.overlapping(network, now):
            if Network.of(each).prefix <= network.prefix:
                return ALLOWED
        whole = network in self.policy.exempt_parts(network)
        return self.policy.exemption_within(network) if whole else None

    def _network(self, address: str) -> Network | None:
        """The network that an address is counted with, or None if it always stands alone."""
        if ":" not in address:
            return None if self._ip4prefix == 32 else Network.of(address, self._ip4prefix)
        prefix = self._options.ip6prefix
        alone = prefix == 128 or address.startswith(TRANSLATED)
        return None if alone else Network.of(address, prefix)

    def network_of(self, address: str) -> str:
        return str(self._network(address) or address)

    def target_of(self, address: str, now: float) -> str:
        """What an address is counted and blocked as: alone, if a neighbour is exempt."""
        network = self._network(address)
        return address if not network or self._exemption_within(network, now) else str(network)

    def has_login(self, target: str, now: float) -> bool:
        """Whether a login is on record for a target, or for any address in it."""
        if "/" in target:
            return any(self.logins.overlapping(Network.of(target), now))
        if target in self.logins.rows and self.logins.get(target, now):
            return True
        network = self._network(target)
        return bool(network and self.logins.get(str(network), now))

    def is_stranger(self, address: str, now: float) -> bool:
        return not (self.has_login(address, now) or self.exemption(address, now))

    def trusted(self, target: str, now: float) -> bool:
        seen = self.logins.get(target, now)
        # A login was a connection, even if it was not counted as one.
        enough = seen is not None and max(seen.connections, 1) > self._options.trust_after
        return enough and self.users.trusted is not None

    def visit(self, address: str, now: float) -> None:
        """Notes a connection that no event tells of."""
        self._visit(self.target_of(address, now), True, False, now)

    def _visit(self, target: str, opens: bool, login: bool, now: float) -> None:
        known = self.logins.get(target, now)
        seen = known or self.visits.get(target, now)
        connections = (seen.connections if seen else 0) + opens
        until = now + self._options.trust_time
        if login:
            self.visits.drop(target)
            self.logins.put(target, Visits(until, connections, now), now)
        elif known:
            self.logins.put(target, Visits(known.until, connections, known.login), now)
        else:
            self.visits.put(target, Visits(until, connections, None), now)

    def holes(self, network: Network, block: Block, now: float) -> dict[Network, float]:
        """What a block must leave open of a network, and until when. A hole may be wider."""
        forced = block.origin == FORCED
        found = {
            Network.of(target): allowance.until
            for target, allowance in self.allowed.overlapping(network, now)
            if not forced or allowance.since > (block.since or 0)
        }
        if block.origin in SPARING_LOGINS:
            for target, login in self.logins.overlapping(network, now):
                found.setdefault(Network.of(target), login.until)
        if not forced:
            found.update(dict.fromkeys(self.policy.exempt_parts(network), FOREVER))
        return found

    def why_void(self, target: str, block: Block, now: float) -> str | None:
        """Why a block no longer holds for any of its target, if it does not."""
        if block.origin == FORCED:
            network = Network.of(target)
            whole = any(hole.prefix <= network.prefix for hole in self.holes(network, block, now))
            return f"exempt by {ALLOWED.text}" if whole else None
        if line := self.spares(target, now):
            return f"exempt by {line.text}"
        if block.origin == BAN:
            if "/" in target:
                banned = self.policy.bans_all(Network.of(target))
            else:
                banned = self.policy.match(target) is not None
            return None if banned else "IPPOLICY no longer bans it"
        if block.origin in SPARING_LOGINS and "/" not in target and self.has_login(target, now):
            return "it has a login on record"
        return None
