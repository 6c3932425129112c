"""A lab server with the oldest or the newest OpenSSH that the suite has."""

import sysconfig

from tests.e2e.install.guest import TRIXIE
from tests.lab import wait_for

OLDEST, NEWEST = "host", "trixie"

# sshd, its helpers and its libraries, laid over the server's own.
_BORROW = """mount -n -t overlay -o "lowerdir=$0/$1:/$1" overlay "/$1"
mount -n --bind "$0/usr/lib/openssh" /usr/lib/openssh
mount -n --bind "$0/usr/sbin/sshd" /usr/sbin/sshd"""


def server_of(lab, version, settings="", penalties=False, pam=True):
    """sshd's own penalties are off unless asked for."""
    if version == NEWEST and not penalties:
        settings = f"PerSourcePenalties no\n{settings}"
    server = lab.server(settings, pam=pam)
    if version == NEWEST:
        assert TRIXIE.exists(), "run tests/fetch"
        libraries = f"usr/lib/{sysconfig.get_config_var('MULTIARCH')}"
        server.run("sh", "-ec", _BORROW, TRIXIE.resolve(), libraries)
    return server


def settled(server):
    """Waits until the listener is all that is left of sshd."""

    def processes():
        return [pid for name in ("sshd", "sshd-session", "sshd-auth") for pid in server.pids(name)]

    wait_for(lambda: len(processes()) == 1, "sshd's connections to end")
