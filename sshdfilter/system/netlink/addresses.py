"""This host's addresses, and word of their changes."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from socket import AF_INET, AF_INET6

from sshdfilter.addresses import unpack
from sshdfilter.system.loop import Loop
from sshdfilter.system.netlink.link import NETLINK_ROUTE, Link, Subscription, attributes

_RTM_GETADDR = 22
_IFA_ADDRESS, _IFA_LOCAL = 1, 2
_RTMGRP_IPV4_IFADDR, _RTMGRP_IPV6_IFADDR = 0x10, 0x100


def own_addresses() -> list[str]:
    with closing(Link(NETLINK_ROUTE)) as link:
        answers = link.dump(_RTM_GETADDR, bytes(8))
    found = (attributes(body[8:]) for body in answers if body[0] in (AF_INET, AF_INET6))
    # On a point-to-point link, IFA_ADDRESS is the far end.
    return sorted({unpack(each.get(_IFA_LOCAL) or each[_IFA_ADDRESS]) for each in found})


def watch_addresses(loop: Loop, changed: Callable[[], object]) -> Subscription:
    groups = _RTMGRP_IPV4_IFADDR | _RTMGRP_IPV6_IFADDR
    return Subscription(loop, NETLINK_ROUTE, groups, lambda _: changed())
