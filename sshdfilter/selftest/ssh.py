"""The real ssh client, driven through its prompts."""

from __future__ import annotations

import time
from collections.abc import Sequence

import pexpect

from sshdfilter.selftest.hosts import Host, environment
from sshdfilter.selftest.probe import reachable
from sshdfilter.selftest.processes import PATIENCE, TimedOut
from sshdfilter.selftest.server import PASSWORD

_PROMPT = r"[Pp]assword: "
_REFUSED = r"Permission denied|Too many authentication failures"
_GREETING = "logged-in"
_OPTIONS = (
    "StrictHostKeyChecking=no",
    "UserKnownHostsFile=/dev/null",
    "GlobalKnownHostsFile=/dev/null",
    "LogLevel=ERROR",
    "PreferredAuthentications=password,keyboard-interactive",
)


class Ssh:
    """One connection. Once logged in it echoes what it is sent, until it is closed."""

    def __init__(
        self,
        client: Host,
        source: str,
        target: str,
        port: int,
        user: str,
        options: Sequence[str] = (),
    ) -> None:
        """`options` are ssh_config settings, such as `NumberOfPasswordPrompts=1`."""
        self._route = (client, source, target, port)
        self._at_prompt = False
        settings = [f"-o{option}" for option in (*options, *_OPTIONS)]
        command = ["ssh", "-F", "/dev/null", "-T", *settings, "-b", source, "-p", port, "-l", user]
        with client.launching(*command, target, f"echo {_GREETING}; exec cat") as words:
            self.child = pexpect.spawn(
                words[0], words[1:], env=environment(), echo=False, use_poll=True
            )
        self.child.delaybeforesend = None
        self.child.ptyproc.delayafterclose = 0  # type: ignore[attr-defined]
        client.cleanup.callback(self.close)

    def _hears(self, wanted: str, *unwanted: str) -> bool:
        """False if ssh says something else, ends, or waits on a server that drops its packets."""
        deadline = time.monotonic() + PATIENCE
        while time.monotonic() < deadline:
            heard = self.child.expect([pexpect.TIMEOUT, wanted, pexpect.EOF, *unwanted], timeout=2)
            if heard:
                return heard == 1
            if not reachable(*self._route):
                return self.child.expect([wanted, pexpect.TIMEOUT, pexpect.EOF], timeout=0) == 0
        raise TimedOut(f"ssh got no answer in {PATIENCE:g} s")

    def prompted(self) -> bool:
        """Waits until ssh asks for a password. False if it never will."""
        self._at_prompt = self._at_prompt or self._hears(_PROMPT)
        return self._at_prompt

    def offer(self, password: str) -> bool:
        """Sends a password if ssh asks for one, and does not wait for the verdict."""
        if not self.prompted():
            return False
        self._at_prompt = False
        self.child.sendline(password)
        return True

    def guess(self, times: int = 1) -> int:
        """Sends wrong passwords, and returns how many of them the server said were wrong."""
        for verdicts in range(times):
            if not (self.offer(f"guess {verdicts}") and self._hears(_REFUSED)):
                return verdicts
        return times

    def login(self, password: str | None = PASSWORD) -> bool:
        """With None, ssh must get in by a key."""
        offered = password is None or self.offer(password)
        return offered and self._hears(_GREETING, _REFUSED, _PROMPT)

    def close(self) -> None:
        if self.child.isalive():
            self.child.kill(9)
            self.child.wait()
        self.child.close()
