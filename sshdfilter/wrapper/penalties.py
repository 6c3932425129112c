"""From 9.8 sshd refuses an address that has failed too often, whatever the rulebook says of it.

Its list of exempt addresses is fixed when the listener starts, and its penalties end with the
listener. So the cure for both is a new listener.
"""

from __future__ import annotations

import re
import time
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from sshdfilter.addresses import Network, NetworkMap, parse_address
from sshdfilter.core.exemptions import LOOPBACK
from sshdfilter.wrapper.settings import Settings

_REFUSING = re.compile(
    r"drop connection #\d+ from \[([^\]]+)\]:\d+ on \S+ (?:penalty|too many penalised)"
    r"|srclimit_penalise: (?:ipv\d: new )?([\da-f.:]+)/\d+(?:: activating| active) "
)
# In characters. Those that do not fit are added when sshd first holds something against them.
_LONGEST_LIST = 250
_MOST_REMEMBERED = 1000

LIFTED = "sshd's own PerSourcePenalties was refusing it too; that penalty is lifted"


class Exempt(NamedTuple):
    """What the rulebook and `allow` exempt just now."""

    networks: Callable[[], Iterable[str]]
    covers: Callable[[str], bool]  # an address, or all of a network


def _longest(settings: Settings) -> float:
    found = re.search(r"\bmax:(\d+)", settings.values.get("persourcepenalties", ""))
    return int(found[1]) if found else 600


def advice(settings: Settings) -> str | None:
    """For `allow` and `unblock`, where sshd is not our child."""
    if not settings.penalties:
        return None
    return (
        f"sshd's own PerSourcePenalties may go on refusing it for up to {_longest(settings)} s; "
        "reload sshd to end that, and list it in PerSourcePenaltyExemptList to prevent it"
    )


class Penalties:
    def __init__(self, exempt: Exempt) -> None:
        self._exempt = exempt
        self._added: list[str] = []  # newest first
        self._refused: dict[str, float] = {}  # by the present listener, and when last

    def options(self, settings: Settings) -> list[str]:
        if not settings.penalties:
            return []
        self._added = [each for each in self._added if self._exempt.covers(each)][:50]
        ours = ""
        for network in dict.fromkeys((*LOOPBACK, *self._added, *self._exempt.networks())):
            if len(ours) > _LONGEST_LIST:
                break
            ours += f",{network}"
        own = settings.values.get("persourcepenaltyexemptlist", "none")
        return [f"PerSourcePenaltyExemptList={ours[1:] if own == 'none' else own + ours}"]

    def heard(self, text: str) -> bool:
        """Takes a message of the listener. True if it is refusing an exempt address."""
        found = _REFUSING.match(text)
        address = parse_address(found[1] or found[2]) if found else None
        if not address:
            return False
        self._refused.pop(address, None)
        self._refused[address] = time.monotonic()
        if len(self._refused) > _MOST_REMEMBERED:
            del self._refused[next(iter(self._refused))]
        return self.add([address])

    def add(self, targets: Sequence[str]) -> bool:
        """Notes those that are exempt, and says whether there were any."""
        exempt = list(filter(self._exempt.covers, targets))
        self._added = [*exempt, *(each for each in self._added if each not in exempt)]
        return bool(exempt)

    def may_refuse(self, targets: Sequence[str], settings: Settings) -> bool:
        networks: NetworkMap[bool] = NetworkMap()
        for target in targets:
            networks.add(Network.of(target), True)
        since = time.monotonic() - _longest(settings)
        recent = (address for address, when in self._refused.items() if when > since)
        return any(networks.covering(Network.of(address)) for address in recent)

    def forget(self) -> None:
        self._refused.clear()
