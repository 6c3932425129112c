"""Each blocker in front of a real sshd and rsyslog, set to block at the third failure."""

import ctypes
import itertools
import os
import select
import socket
import struct
import time
from contextlib import contextmanager, suppress
from pathlib import Path

from tests.benchmark import logs
from tests.benchmark.kernel import Notifications
from tests.benchmark.results import FAIL2BAN, FILE, SSHGUARD, WRAPPER
from tests.lab import DEBIAN_HASH, SSHDFILTER, Lab, TimedOut, rulebook, wait_for

LOG = "/var/log/auth.log"
CHANCES, MAX_PENDING = 2, 4
POLICY = (f"{CHANCES},1h = DEFAULT", f"{CHANCES},1h = INVALID", "0,1h = NOID")

_RSYSLOG = f"""module(load="imuxsock")
auth,authpriv.* action(type="omfile" file="{LOG}" template="RSYSLOG_TraditionalFileFormat")
"""
_JAIL = f"""[sshd]
enabled = true
backend = pyinotify
logpath = {LOG}
banaction = nftables
usedns = no
ignoreself = false
maxretry = 3
bantime = 1h
"""
_SSHGUARD = f"""BACKEND=/usr/libexec/sshguard/sshg-fw-nft-sets
FILES={LOG}
THRESHOLD=30
BLOCK_TIME=3600
"""
_PIDFD_GETFD = 438


class Contender:
    """One that reads the log file."""

    def __init__(self, lab):
        self.server = lab.server(hashed=DEBIAN_HASH)
        self.addresses = logs.addresses()
        self._pids = itertools.cycle(range(100_000, 4_000_000))
        self.server.write("/etc/rsyslog.conf", _RSYSLOG)
        self.server.write(LOG, "")
        self.server.start("rsyslogd", "-n", "-iNONE")
        wait_for(self.server.path("/dev/log").exists, "rsyslog")
        self._log = lab.enter_context(self.server.path(LOG).open("ab", buffering=0))
        self._others = set(self.server.pids())

    def pids(self):
        """All of the blocker's processes."""
        return set(self.server.pids()) - self._others - set(self.server.pids("sshd"))

    def prepare(self, messages):
        """Returns a function that logs them as sshd's, with nothing left to do but write."""
        stamp = time.strftime("%b %e %H:%M:%S")
        data = "".join(f"{stamp} gate sshd[{next(self._pids)}]: {m}\n" for m in messages).encode()
        return lambda: self._log.write(data)

    def warm_up(self):
        """Until a first block is in the kernel: only that shows that it reads the log."""

        def blocks():
            address = next(self.addresses)
            self.prepare(logs.failures(address, 3))()
            with suppress(TimedOut):
                return kernel.arrival([address], timeout=1)

        with Notifications(self.server) as kernel:
            wait_for(blocks, "a first block", 60)


class Fail2ban(Contender):
    def start(self):
        self.server.start_sshd(syslog=True)
        self.server.empty("/etc/fail2ban/jail.d")
        self.server.write("/etc/fail2ban/jail.local", _JAIL)
        # Without its database, which only slows it.
        self.server.write("/etc/fail2ban/fail2ban.local", "[DEFAULT]\ndbfile = None\n")
        self.server.path("/run/fail2ban").mkdir()
        self.server.start("fail2ban-server", "-xf", "start").expect("Server ready")


class Sshguard(Contender):
    def start(self):
        self.server.start_sshd(syslog=True)
        self.server.write("/etc/sshguard/sshguard.conf", _SSHGUARD)
        self.server.start("sshguard")
        wait_for(lambda: "Now monitoring" in self.server.read(LOG), "SSHGuard to start")


class Ours(Contender):
    def launch(self):
        """Starts the filter and does not wait. It logs to syslog, as a service does."""
        self.daemon = self.server.start(SSHDFILTER, "-D")

    def _start_on(self, rules):
        self.server.write("/etc/sshdfilterrc", rules)
        self.launch()
        wait_for(lambda: "]: ready:" in self.server.read(LOG), "the filter to start")


class Follower(Ours):
    def start(self):
        self.server.start_sshd(syslog=True)
        self._start_on(rulebook(*POLICY, firewall="nftables", logsource=LOG))


class Wrapper(Ours):
    """Messages are written to the very socket that the real sshd has as its stderr."""

    def start(self):
        self._start_on(rulebook(*POLICY, firewall="nftables", max_pending=MAX_PENDING))
        sshd = self._sshd()
        handle = os.pidfd_open(sshd)
        stderr = socket.socket(fileno=ctypes.CDLL(None).syscall(_PIDFD_GETFD, handle, 2, 0))
        os.close(handle)
        self._stderr = self.server.cleanup.enter_context(stderr)
        # Our own pid means nothing on that host, so the records bear sshd's.
        writer = struct.pack("iII", sshd, 0, 0)
        self._credentials = [(socket.SOL_SOCKET, socket.SCM_CREDENTIALS, writer)]

    def _sshd(self):
        """Its pid as we see it."""
        parent = self.daemon.popen.pid
        for child in Path(f"/proc/{parent}/task/{parent}/children").read_text().split():
            with suppress(OSError):
                if Path(f"/proc/{child}/comm").read_text() == "sshd\n":
                    return int(child)
        raise LookupError("the filter has no sshd")

    def prepare(self, messages):
        records = [[f"{message}\r\n".encode()] for message in messages]

        def write():
            for record in records:
                while not self._sent(record):
                    select.select([], [self._stderr], [])

        return write

    def _sent(self, record):
        try:
            return self._stderr.sendmsg(record, self._credentials)
        except BlockingIOError:
            return False


CONTENDERS = {FAIL2BAN: Fail2ban, SSHGUARD: Sshguard, WRAPPER: Wrapper, FILE: Follower}


@contextmanager
def running(who, prepare=lambda server: None):
    """The contender, ready to block, in a lab of its own. `prepare` sets its host up first."""
    with Lab() as lab:
        contender = CONTENDERS[who](lab)
        try:
            prepare(contender.server)
            contender.start()
            contender.warm_up()
            yield contender
        except Exception as error:
            said = [text for _, text in lab.outputs()] + [contender.server.read(LOG)]
            heading = f"{who}: {error!r}; its host's last words:"
            raise RuntimeError("\n".join([heading, *(text[-2000:] for text in said)])) from error
