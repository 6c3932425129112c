"""Logs to measure with. Their addresses are only ever text: no packet goes to one."""

import itertools
import random
import re
import socket
import time
from datetime import date, timedelta

_PORTS = itertools.cycle(range(1024, 65536))
_NAMES = ("admin", "test", "oracle", "user", "guest", "ubuntu", "git", "pi", "ftp", "deploy")
_PAM = "pam_unix(sshd:auth): authentication failure; logname= uid=0 euid=0 tty=ssh ruser= rhost={a}"
_BYE = "Received disconnect from {a} port {p}:11: Bye Bye [preauth]"
# What OpenSSH 9.2 with PAM logs for a connection, and how many of 100 go that way.
_CONNECTIONS = {
    (
        _PAM + "  user=root",
        "Failed password for root from {a} port {p} ssh2",
        _BYE,
        "Disconnected from authenticating user root {a} port {p} [preauth]",
    ): 55,
    (
        "Invalid user {u} from {a} port {p}",
        "pam_unix(sshd:auth): check pass; user unknown",
        _PAM + " ",
        "Failed password for invalid user {u} from {a} port {p} ssh2",
        _BYE,
        "Disconnected from invalid user {u} {a} port {p} [preauth]",
    ): 35,
    (
        "error: kex_exchange_identification: Connection closed by remote host",
        "Connection closed by {a} port {p}",
    ): 8,
    (
        "Accepted password for alice from {a} port {p} ssh2",
        "pam_unix(sshd:session): session opened for user alice(uid=1000) by (uid=0)",
        "Received disconnect from {a} port {p}:11: disconnected by user",
        "Disconnected from user alice {a} port {p}",
        "pam_unix(sshd:session): session closed for user alice",
    ): 2,
}
_MARCH = 1_740_787_200
_VARIED = re.compile(
    r"^(?P<day>[A-Z][a-z]{2} [ \d]\d|\d{4}-\d\d-\d\d)"
    r"|(?P<address>\b\d{1,3}(?:\.\d{1,3}){3}\b)"
    r"|(?P<number>(?<=\[)\d+(?=\])|(?<=port )\d+)"
    r"|(?<=[Ii]nvalid user )(?P<name>\S+)",
    re.MULTILINE,
)


def addresses(first=0):
    """Every other address of 10.0.0.0/8, since a set of intervals also names each one's next."""
    for number in itertools.count(first + 1):
        yield socket.inet_ntoa((10 << 24 | 2 * number).to_bytes(4, "big"))


def failures(address, count):
    """Wrong passwords, each on a connection of its own."""
    return [
        f"Failed password for root from {address} port {next(_PORTS)} ssh2" for _ in range(count)
    ]


def generate(lines, sources):
    """A server under attack from `sources` addresses, with a connection each second."""
    chance = random.Random(0)
    pool = list(itertools.islice(addresses(), sources))

    def endless():
        for second in itertools.count():
            (messages,) = chance.choices(list(_CONNECTIONS), list(_CONNECTIONS.values()))
            user = f"{chance.choice(_NAMES)}{chance.randrange(1000)}"
            fields = {"a": chance.choice(pool), "p": chance.randrange(1024, 65536), "u": user}
            stamp = time.strftime("%b %e %H:%M:%S", time.gmtime(_MARCH + second))
            for message in messages:
                yield f"{stamp} gate sshd[{1000 + 2 * second}]: {message.format(**fields)}\n"

    return "".join(itertools.islice(endless(), lines))


def _day(text):
    if text[0].isdigit():
        return date.fromisoformat(text)
    return date(*time.strptime(f"2024 {text}", "%Y %b %d")[:3])


def repeated(text, copies):
    """So that no cache gains, each copy has its own days, addresses, pids, ports and bad names."""
    text = text.rstrip("\n") + "\n"
    days = {found["day"] for found in _VARIED.finditer(text)} - {None}
    dates = {day: _day(day) for day in days}
    fresh = addresses()
    return "".join(_copy(text, copy, dates, fresh) for copy in range(copies))


def _copy(text, copy, dates, fresh):
    moved = {}

    def vary(found):
        old = found[0]
        if found["day"]:
            day = dates[old] + timedelta(copy * len(dates))
            return day.isoformat() if old[0].isdigit() else day.strftime("%b %e")
        if found["address"]:
            return moved.get(old) or moved.setdefault(old, next(fresh))
        if found["number"]:
            return str(1024 + (int(old) + copy * 1009) % 64000)
        return f"{old}{copy}"

    return _VARIED.sub(vary, text)
