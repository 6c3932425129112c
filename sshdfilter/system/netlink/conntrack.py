"""What connection tracking knows: whether it is on, and which ports it has forwarded."""

from __future__ import annotations

import socket
import struct
from contextlib import suppress

from sshdfilter.addresses import pack
from sshdfilter.system.netlink.link import NLA_F_NESTED, Link, attribute, attributes

_COUNT = "/proc/sys/net/netfilter/nf_conntrack_count"
_IPCTNL_MSG_CT_GET = 1 << 8 | 1
_CTA_TUPLE_ORIG, _CTA_TUPLE_REPLY, _CTA_STATUS = 1, 2, 3
_CTA_TUPLE_IP, _CTA_TUPLE_PROTO = 1, 2
_CTA_IP_V4_SRC, _CTA_IP_V6_SRC = 1, 3  # each is followed by its DST
_CTA_PROTO_NUM, _CTA_PROTO_SRC_PORT, _CTA_PROTO_DST_PORT = 1, 2, 3
_IPS_DST_NAT = 1 << 5


def _has_entries() -> bool:
    with open(_COUNT, "rb", buffering=0) as file:
        return int(file.read()) > 0


def in_use() -> bool:
    """Whether some rule has turned tracking on, as any that translates an address does."""
    try:
        if _has_entries():
            return True
        # The table may just be empty. A datagram to ourselves would make an entry.
        for family, loopback in ((socket.AF_INET, "127.0.0.1"), (socket.AF_INET6, "::1")):
            with suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as probe:
                probe.bind((loopback, 0))
                probe.sendto(b"", socket.MSG_DONTWAIT, probe.getsockname())
        return _has_entries()
    except OSError:
        return False


def published_port(link: Link, server: tuple[str, int], client: tuple[str, int]) -> int | None:
    """The port that the client dialled, if this host forwarded the connection to the server."""
    six = ":" in client[0]
    first = _CTA_IP_V6_SRC if six else _CTA_IP_V4_SRC
    addresses = attribute(first, pack(server[0])) + attribute(first + 1, pack(client[0]))
    ports = attribute(_CTA_PROTO_NUM, bytes([socket.IPPROTO_TCP]))
    ports += attribute(_CTA_PROTO_SRC_PORT, struct.pack(">H", server[1]))
    ports += attribute(_CTA_PROTO_DST_PORT, struct.pack(">H", client[1]))
    reply = attribute(NLA_F_NESTED | _CTA_TUPLE_IP, addresses)
    reply += attribute(NLA_F_NESTED | _CTA_TUPLE_PROTO, ports)
    head = struct.pack("B3x", socket.AF_INET6 if six else socket.AF_INET)
    try:
        body = head + attribute(NLA_F_NESTED | _CTA_TUPLE_REPLY, reply)
        entry = attributes(link.ask(_IPCTNL_MSG_CT_GET, body)[4:])
    except OSError:
        return None
    if not int.from_bytes(entry[_CTA_STATUS], "big") & _IPS_DST_NAT:
        return None
    dialled = attributes(attributes(entry[_CTA_TUPLE_ORIG])[_CTA_TUPLE_PROTO])
    return int.from_bytes(dialled[_CTA_PROTO_DST_PORT], "big")
