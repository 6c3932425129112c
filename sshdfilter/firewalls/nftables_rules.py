"""The chains, sets and rules of our nftables table, as lines for `nft`.

    input, forward --> arriving --> blocked_from --> refuse
    output --> banner --> greeting --> blocked_to --> end

Each rule has a comment by which it is known again, since each nft lists rules in its own way.
"""

from __future__ import annotations

import re
from binascii import crc32
from collections.abc import Iterable, Sequence

from sshdfilter.addresses import netmask
from sshdfilter.core.config import ALL_PORTS
from sshdfilter.firewalls.protocol import (
    ADMITTED,
    BANNER,
    FULL,
    GREETED,
    GREETED_TIME,
    KNOWN,
    RECENT,
    RECENT_TIME,
    Firewall,
)

_SYN = "tcp flags & (syn | ack) == syn"
_SYN_ACK = "tcp flags & (syn | ack) == syn | ack"


def comments_in(text: str) -> set[str]:
    return set(re.findall(r'comment "([^"]*)"', text))


def _masked(end: str, shape: str) -> str:
    """The source or destination address, cut to the prefix of a set such as `v6_64`."""
    zero, field = ("0.0.0.0", f"ip {end}") if shape.startswith("v4") else ("::", f"ip6 {end}")
    whole = shape in ("v4_32", "v6_128")
    return field if whole else f"{field} & {netmask(f'{zero}/{shape[3:]}')}"


def _listed(ports: Sequence[int]) -> str:
    return "0-65535" if ALL_PORTS in ports else f"{{ {', '.join(map(str, ports))} }}"


class Rules:
    def __init__(self, firewall: Firewall, table: str) -> None:
        self._firewall = firewall
        self._table = table

    def _chain(self, name: str, hook: str = "") -> str:
        kind = hook and f" {{ type filter hook {hook} priority -10; }}"
        return f"add chain {self._table} {name}{kind}"

    def _rule(self, chain: str, text: str, comment: str = "") -> str:
        comment = comment or f"{crc32(f'{chain} {text}'.encode()):08x}"
        return f'add rule {self._table} {chain} {text} comment "{comment}"'

    def _set(self, name: str, kind: str, more: str = "flags timeout") -> str:
        return f"create set {self._table} {name} {{ type {kind}; {more}; }}"

    def _new(self, port: str) -> list[str]:
        """Rules for what opens a connection. `port` is where to find its port."""
        return [
            self._rule(
                "arriving",
                f"meta l4proto {protocol} {port.format(protocol)} {_listed(ports)} "
                f"{_SYN if protocol == 'tcp' else ''} jump blocked_from",
            )
            for protocol, ports in self._firewall.guarded().items()
        ]

    def basic(self) -> list[str]:
        """What any kernel with nftables can do."""
        return [
            self._chain("incoming", "input"),
            *map(self._chain, ("arriving", "blocked_from", "refuse", "blocked_to", "end")),
            self._rule("incoming", "jump arriving"),
            *self._new("{} dport"),
            self._rule("refuse", "drop"),
        ]

    def block_set(self, shape: str) -> list[str]:
        return [
            self._set(shape, f"ip{shape[:2]}_addr"),
            self._rule("blocked_from", f"{_masked('saddr', shape)} @{shape} goto refuse", shape),
            self._rule("blocked_to", f"{_masked('daddr', shape)} @{shape} goto end", f"to {shape}"),
        ]

    def reset(self) -> list[str]:
        rule = self._rule("refuse", "meta l4proto tcp reject with tcp reset")
        return [rule.replace("add", "insert", 1)]

    def forwarded(self) -> list[str]:
        """A translated connection is known by the port that was dialled, or the one it reaches."""
        return [
            self._chain("forwarded", "forward"),
            self._rule("forwarded", "ct status dnat ct direction original jump arriving"),
            *self._new("ct status dnat ct original proto-dst"),
        ]

    def answers(self) -> list[str]:
        """However a handshake got past the input rule, the server sends no SYN-ACK or banner."""
        ports = self._firewall.ports
        ours = f"tcp sport {_listed(ports)}"
        lines = [
            self._chain("outgoing", "output"),
            self._rule("end", "meta l4proto tcp reject with tcp reset"),
            self._rule("outgoing", f"{ours} {_SYN_ACK} goto blocked_to"),
        ]
        if ALL_PORTS in ports:  # this host's own ssh sends a banner too
            return lines
        # The data begins after a header of 5 to 15 words.
        starts = (
            f"tcp doff {words} @th,{32 * words},64 0x{BANNER.hex()}" for words in range(5, 16)
        )
        return [
            *lines,
            *map(self._chain, ("banner", "greeting")),
            self._rule("outgoing", f"{ours} goto banner"),
            *(self._rule("banner", f"{start} goto greeting") for start in starts),
            self._rule("greeting", "jump blocked_to"),
        ]

    def pending(self, shapes: Iterable[str]) -> list[str]:
        """max_pending, for targets of these shapes. Needs `answers`."""
        ours = f"tcp dport {_listed(self._firewall.ports)} tcp flags & (syn | rst) == 0"
        lines = []
        for family, ip, counted in (("v4", "ip", "v4_32"), ("v6", "ip6", "v6_64")):
            kind = f"ip{family}_addr"
            lists = (ADMITTED, KNOWN, GREETED, RECENT)
            admitted, known, greeted, recent = (f"{name}_{family}" for name in lists)
            dynamic = "flags dynamic, timeout; size 65535; timeout"
            lines += [
                self._set(admitted, f"{kind} . inet_service"),
                self._set(known, kind),
                self._set(greeted, kind, f"{dynamic} {GREETED_TIME}s"),
                self._set(recent, kind, f"{dynamic} {RECENT_TIME}s"),
                self._rule("greeting", f"{ip} daddr . tcp dport @{admitted} accept"),
            ]
            for shape in sorted(each for each in shapes if each.startswith(family)):
                full, waits = f"{FULL}_{shape}", f"{ip} saddr . tcp sport != @{admitted}"
                lines += [
                    self._set(full, kind),
                    self._rule(
                        "incoming", f"{ours} {_masked('saddr', shape)} @{full} {waits} drop"
                    ),
                    self._rule("greeting", f"{_masked('daddr', shape)} @{full} drop"),
                ]
            client = _masked("daddr", counted)
            first = f"limit rate 1/hour burst {self._firewall.limit} packets"
            count = f"add @{greeted} {{ {client} {first} }} update @{recent} {{ {client} }}"
            lines += [
                self._rule("greeting", f"{ip} daddr @{known} accept"),
                self._rule("greeting", f"{count} accept"),
                self._rule("greeting", f"{client} @{recent} drop"),
            ]
        return lines
