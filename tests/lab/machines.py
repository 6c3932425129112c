"""A host on which a test may change the system's files."""

import re
import signal
import sys
from contextlib import suppress

from sshdfilter.selftest.processes import wait_for
from tests.lab.basics import Host

_PRIVATE_DEV = """set -e
mkdir /run/dev /run/lock
mount -n -t tmpfs -o mode=755 tmpfs /run/dev
cd /dev
cp -a null zero full random urandom tty fd stdin stdout stderr /run/dev
cd /run/dev
mknod -m 666 ptmx c 5 2
mkdir -m 1777 pts shm
mount -n --bind /dev/pts pts
mount -n --move /run/dev /dev
"""
_SYSLOG = """
import os, socket
log = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
log.bind("/dev/log")
os.chmod("/dev/log", 0o666)
while True:
    os.write(1, log.recv(65536) + b"\\n")
"""


class Machine(Host):
    def boot(self, number):
        self.ip4, self.ip6 = f"192.0.2.{number}", f"2001:db8::{number}"
        self.add_address(self.ip4)
        self.add_address(self.ip6)
        self.run("sh", "-c", _PRIVATE_DEV)
        self.overlay("/var/lib")
        self.run("rm", "-rf", "/var/lib/sshdfilter")

    def read(self, name):
        """The file's text, which is empty while there is no file."""
        with suppress(FileNotFoundError, ProcessLookupError):
            return self.path(name).read_text(errors="backslashreplace")
        return ""

    def pids(self, name=None):
        """The live processes, or those whose command has this name, oldest first."""
        found = sorted(int(each.name) for each in self.path("/proc").glob("[0-9]*"))
        named = [pid for pid in found if name in (None, self.read(f"/proc/{pid}/comm").strip())]
        return [pid for pid in named if self.alive(pid)]

    def alive(self, pid):
        return bool(re.search(r"^State:\s[^ZX]", self.read(f"/proc/{pid}/status"), re.MULTILINE))

    def kill(self, pid, number=signal.SIGTERM):
        self.run("sh", "-c", f"kill -{int(number)} {int(pid)}")

    def syslog(self):
        self.path("/dev/log").unlink(missing_ok=True)
        listener = self.start(sys.executable, "-ISc", _SYSLOG)
        listener.name = "syslog"
        wait_for(self.path("/dev/log").exists, "/dev/log")
        return listener
