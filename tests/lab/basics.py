"""What the tests need of a host, a process and ssh, beyond what `selftest` does."""

import itertools
import re
import socket
from contextlib import suppress
from pathlib import Path

import pexpect

from sshdfilter.selftest import hosts, processes, ssh
from sshdfilter.selftest.processes import PATIENCE, wait_for


class Process(processes.Process):
    def __init__(self, command, name, **options):
        super().__init__(command, name, **options)
        status = Path(f"/proc/{self.popen.pid}/status").read_text()
        # The pid as its own host sees it; `popen.pid` is the one that we see.
        self.pid = int(re.findall(r"NSpid:.*\s(\d+)\n", status)[0])

    def signal(self, number):
        self.popen.send_signal(number)

    def wait(self, timeout=PATIENCE):
        """The exit status, or minus the signal that ended it."""
        wait_for(lambda: not self.running, f"{self.name} to end", timeout)
        return self.popen.returncode

    def stop(self):
        self.popen.terminate()
        return self.wait()


class Host(hosts.Host):
    def __init__(self, name):
        self.addresses = []
        self.processes = []
        super().__init__(name)

    def start(self, *command, env=None, **options):
        """`options` go to Popen."""
        name = Path(str(command[0])).name
        with self.launching(*command) as words:
            process = Process(words, name, env=hosts.environment(env), **options)
        self.processes.append(process)
        self.cleanup.callback(process.close)
        return process

    def add_address(self, address):
        if address not in self.addresses:
            super().add_address(address)
            if ":" in address:  # it is tentative until a kernel worker has had its turn
                wait_for(lambda: self._binds(address), f"{address} to be usable")
            self.addresses.append(address)

    def _binds(self, address):
        with self.network(), socket.socket(socket.AF_INET6) as link, suppress(OSError):
            link.bind((address.partition("/")[0], 0))
            return True
        return False


class Ssh(ssh.Ssh):
    _questions = itertools.count()

    def answers(self, timeout=PATIENCE):
        """Whether the session still carries data both ways."""
        question = f"still there {next(self._questions)}?"
        if not self.child.isalive():
            return False
        self.child.sendline(question)
        return self.child.expect_exact([question, pexpect.EOF, pexpect.TIMEOUT], timeout) == 0

    def logout(self):
        self.child.sendeof()
        self.child.expect([pexpect.EOF, pexpect.TIMEOUT], timeout=2)
        self.close()
