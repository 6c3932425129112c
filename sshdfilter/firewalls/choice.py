"""Picks the back end that the options name. Only that one is imported."""

from __future__ import annotations

import sys
from collections.abc import Iterator

from sshdfilter.core.options import WRAPPER, Options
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


def first_choice(options: Options) -> Firewall:
    """To ask of it what it is and can do. Raises Fault."""
    return next(candidates(options, Owner()))


def pending_limit(firewall: Firewall) -> int:
    """The max_pending that this back end is to enforce. Only a wrapper sees each connection."""
    options = firewall.options
    return options.max_pending if firewall.can_limit and WRAPPER in options.logsource else 0


def limits(options: Options) -> list[str]:
    """What the options ask for and this host's back end or source cannot give."""
    try:
        firewall = first_choice(options)
    except Fault:
        return []
    if firewall.name == "null":
        return []
    where = "a rulebook's own commands" if firewall.name == "commands" else firewall.name
    found = []
    if firewall.resets and not firewall.can_reset:
        found.append(f"block_action=reset has no effect with {where}; use firewall=nftables")
    if options.max_pending and not pending_limit(firewall):
        why = f"with {where}; use firewall=nftables"
        if WRAPPER not in options.logsource:
            why = "when following a log; run the filter in sshd's place"
        elif firewall.name == "iptables":
            why = "without ipset; install it"
        found.append(f"max_pending cannot bound a guesser's parallel connections {why}")
    return found
