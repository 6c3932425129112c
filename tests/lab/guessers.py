"""Seven styles of guessing against the lab's sshd, and a count of the passwords that PAM tests.

    prepare(server, "burst")            before sshd or the filter starts
    guess(server, "burst", GUESSER)     how many of its passwords PAM has tested

Nothing here knows which blocker is in use. A guesser goes on until it has sent all its passwords,
or is shut out and gets nothing more tested.
"""

import logging
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import paramiko
from paramiko.common import cMSG_USERAUTH_REQUEST

from sshdfilter.selftest.processes import PATIENCE, wait_for
from sshdfilter.selftest.server import SSHD_CONFIG

_USER = "alice"
_COUNT = "/run/passwords-tested"
# pam_exec runs once pam_unix has checked a password, and not where the client gave none.
_PAM = f"""auth required pam_unix.so {{}}
auth optional pam_exec.so quiet expose_authtok log={_COUNT} /usr/bin/printenv PAM_RHOST
account required pam_unix.so
session required pam_unix.so
"""
_GRACE = 3
_QUIET = 2  # seconds without progress, after which a guesser stops waiting
_SHUT_OUT = (OSError, EOFError, paramiko.SSHException)

logging.getLogger("paramiko").addHandler(logging.NullHandler())


def _name_of(source):
    return f"host-{source.replace(':', '-').replace('.', '-')}.example"


def passwords_tested(server, source):
    return sum(host in (source, _name_of(source)) for host in server.read(_COUNT).split())


class _Guesser:
    def __init__(self, server, source):
        self.server, self.source = server, source
        self.ready = 0  # connections that have finished the key exchange
        self._threads, self._links = [], []
        self._over = threading.Event()
        server.client.add_address(source)

    def dial(self, port=0):
        """A socket whose SYN is on its way."""
        six = ":" in self.source
        with self.server.client.network():
            link = socket.socket(socket.AF_INET6 if six else socket.AF_INET)
        self._links.append(link)
        link.bind((self.source, port))
        link.setblocking(False)
        link.connect_ex((self.server.ip6 if six else self.server.ip4, self.server.port))
        link.settimeout(PATIENCE)
        return link

    def start(self, script, link=None):
        """Runs `script` on a new connection, whenever that gets as far as the login."""
        link = link or self.dial()

        def converse():
            with suppress(*_SHUT_OUT):
                link.send(b"")  # waits for the handshake
                with paramiko.Transport(link) as transport:
                    transport.banner_timeout = transport.handshake_timeout = PATIENCE
                    transport.start_client(timeout=PATIENCE)
                    self.ready += 1
                    script(transport)

        self._threads.append(threading.Thread(target=converse, daemon=True))
        self._threads[-1].start()

    def pause(self, seconds):
        self._over.wait(seconds)

    def shut_out(self):
        return not self.server.reachable(self.source)

    def _wait(self, done, progress, give_up):
        seen, since = progress(), time.monotonic()

        def over():
            nonlocal seen, since
            if seen != progress():
                seen, since = progress(), time.monotonic()
            return done() or (time.monotonic() - since > _QUIET and give_up())

        wait_for(over, "the guesser's connections", 4 * PATIENCE)

    def gather(self):
        """Until all connections are ready, or no more become so."""
        self._wait(lambda: self.ready == len(self._threads), lambda: self.ready, lambda: self.ready)

    def finish(self):
        """Until all connections have ended, or those that are left get nowhere."""
        self._wait(
            lambda: not any(thread.is_alive() for thread in self._threads),
            lambda: (self.ready, passwords_tested(self.server, self.source)),
            self.shut_out,
        )

    def close(self):
        self._over.set()
        for link in self._links:
            with suppress(OSError):
                link.shutdown(socket.SHUT_RDWR)
        for thread in self._threads:
            thread.join(PATIENCE)
        for link in self._links:
            link.close()


def _password(transport):
    with suppress(paramiko.AuthenticationException):
        transport.auth_password(_USER, "wrong", fallback=False)


def _one_by_one(guesser, script, connections):
    for _ in range(connections):
        if guesser.shut_out():
            return
        guesser.start(script)
        guesser.finish()


def _all_at_once(guesser, connections, gap):
    go = threading.Event()
    for _ in range(connections):
        guesser.start(lambda transport: go.wait(4 * PATIENCE) and _password(transport))
        guesser.pause(gap)
    guesser.gather()
    go.set()


def _serial(guesser):
    """Waits for each refusal."""
    _one_by_one(guesser, lambda transport: [_password(transport) for _ in range(6)], 5)


def _burst(guesser):
    """Opens 64 connections, and then sends a password on each."""
    _all_at_once(guesser, 64, 0)


def _patient(guesser):
    """Opens a connection every 0.7 s, and then sends a password on each."""
    _all_at_once(guesser, 12, 0.7)


def _impatient(guesser):
    """Hangs up 0.1 s after each password: a right one would have been answered by then."""

    def script(transport):
        transport.auth_password(_USER, "wrong", event=threading.Event())
        guesser.pause(0.1)

    _one_by_one(guesser, script, 30)


def _late(guesser):
    """Sends each password just before LoginGraceTime, so that sshd ends within PAM's delay."""

    def script(transport):
        guesser.pause(_GRACE - 0.9)
        _password(transport)

    for _ in range(36):
        if guesser.shut_out():
            return
        guesser.start(script)
        guesser.pause(0.25)


def _truncated(guesser):
    """Answers PAM's prompt three times, and then sends a request that is cut short."""

    def script(transport):
        for _ in range(3):
            with suppress(paramiko.AuthenticationException):
                transport.auth_interactive(_USER, lambda _, __, asked: ["wrong"] * len(asked))
        transport._send_message(paramiko.Message(cMSG_USERAUTH_REQUEST + b"\0\0"))
        transport.join(PATIENCE)

    _one_by_one(guesser, script, 10)


def _cookies(guesser):
    """Collects 20 SYN cookies, gets itself blocked, and then finishes those handshakes."""
    client, table = guesser.server.client, f"{'ip6' if ':' in guesser.source else 'ip'} withheld"
    client.run(
        "nft",
        f"add table {table}; add chain {table} out {{ type filter hook output priority 0; }};"
        f"add rule {table} out tcp sport 5000-5019 tcp flags != syn drop",
    )
    links = [guesser.dial(port) for port in range(5000, 5020)]
    for link in links:
        link.send(b"")
    _one_by_one(guesser, _password, 3)
    wait_for(guesser.shut_out, "the block")
    client.run("nft", f"delete table {table}")
    for link in links:
        before = guesser.ready
        guesser.start(_password, link)
        guesser.finish()
        if guesser.ready == before:
            return


class Style(NamedTuple):
    run: Callable
    settings: str = ""  # for sshd_config
    pam_delay: bool = False  # without it, a guesser who waits for refusals is the quicker


STYLES = {
    "serial": Style(_serial),
    "burst": Style(_burst),
    "impatient": Style(_impatient, pam_delay=True),
    "late": Style(_late, f"LoginGraceTime {_GRACE}\n", pam_delay=True),
    "truncated": Style(_truncated, "UseDNS yes\nKbdInteractiveAuthentication yes\n"),
    "cookies": Style(_cookies),
    "patient": Style(_patient),
}


def prepare(server, style):
    _, settings, pam_delay = STYLES[style]
    server.write(SSHD_CONFIG, f"UsePAM yes\n{settings}{server.read(SSHD_CONFIG)}")
    server.write("/etc/pam.d/sshd", _PAM.format("" if pam_delay else "nodelay"))
    if style == "cookies":  # what the kernel does of itself once the backlog has overflowed
        server.run("sysctl", "-w", "net.ipv4.tcp_syncookies=2")


def guess(server, style, source):
    with server.path("/etc/hosts").open("a") as hosts:
        hosts.write(f"{source} {_name_of(source)}\n")
    guesser = _Guesser(server, source)
    try:
        STYLES[style].run(guesser)
        guesser.finish()
    finally:
        guesser.close()
    return passwords_tested(server, source)
