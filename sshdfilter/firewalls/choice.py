"""Picks the back end that the options name. Only that one is imported."""

from __future__ import annotations

import sys
from collections.abc import Iterator

from sshdfilter.core.options import Options
from sshdfilter.errors import Fault
from sshdfilter.firewalls.protocol import Firewall, Owner


def _load(name: str, options: Options, owner: Owner) -> Firewall:
    if name == "null":
        return Firewall(options, owner)
    module = f"{__package__}.{name}"
    __import__(module)
    firewall: Firewall = sys.modules[module].create(options, owner)
    return firewall


def candidates(options: Options, owner: Owner) -> Iterator[Firewall]:
    """The back ends to try, best first. Raises Fault if none has its tools."""
    names = [options.firewall]
    if names == ["auto"]:
        names = ["own"] if options.firewalladd else ["nftables", "iptables"]
        # The Perl program's way on a BSD.
        if names != ["own"] and sys.platform != "linux":
            names = ["ipfw"]
    missing = []
    for name in names:
        firewall = _load(name, options, owner)
        absent = [tool for tool in firewall.tools if not firewall.has(tool)]
        if absent:
            missing.append(absent[0])
        else:
            yield firewall
    if len(missing) == len(names):
        raise Fault(
            f"no firewall tool: {' or '.join(missing)} was not found; install it, "
            "give its folder in fwcmdpath=, or choose another with firewall="
        )
