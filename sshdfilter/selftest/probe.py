"""Asks whether the firewall lets an address through, without sshd learning of it.

A whole connection would be an event that the filter judges. So this sends one SYN and looks for
the answer; the client's kernel, which knows of no such connection, then resets it.
"""

from __future__ import annotations

import random
import select
import socket
import struct
import time

from sshdfilter.selftest.hosts import Host

_SYN, _ACK = 0x02, 0x10
# The kernel answers within the sending call, so a busy machine needs no longer than an idle one.
_SILENCE = 0.5


def _syn(addresses: bytes, ports: bytes) -> bytes:
    header = ports + struct.pack("!IIBBH", random.getrandbits(32), 0, 5 << 4, _SYN, 1024)
    summed = addresses + struct.pack("!HH", socket.IPPROTO_TCP, 20) + header
    checksum = -int.from_bytes(summed, "big") % 0xFFFF
    return header + struct.pack("!HH", checksum, 0)


def reachable(client: Host, source: str, target: str, port: int) -> bool:
    family = socket.AF_INET6 if ":" in source else socket.AF_INET
    ours = random.randrange(10000, 30000)  # below the ports of real connections
    addresses = socket.inet_pton(family, source) + socket.inet_pton(family, target)
    with client.network(), socket.socket(family, socket.SOCK_RAW, socket.IPPROTO_TCP) as raw:
        raw.bind((source, 0))
        raw.sendto(_syn(addresses, struct.pack("!HH", ours, port)), (target, 0))
        deadline = time.monotonic() + _SILENCE
        while select.select([raw], [], [], max(0, deadline - time.monotonic()))[0]:
            packet = raw.recv(128)
            segment = packet if family == socket.AF_INET6 else packet[(packet[0] & 15) * 4 :]
            if segment[:4] == struct.pack("!HH", port, ours):
                return segment[13] & (_SYN | _ACK) == _SYN | _ACK
    return False
