"""The steps of `selftest`. Each says what it saw, or raises Fault."""

from __future__ import annotations

import json
import re
import sys
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from typing import Any

from sshdfilter.errors import Fault
from sshdfilter.selftest.hosts import Host, Switch, environment
from sshdfilter.selftest.probe import reachable
from sshdfilter.selftest.processes import Process, TimedOut, wait_for
from sshdfilter.selftest.server import SSHD_CONFIG, furnish
from sshdfilter.selftest.ssh import Ssh

_SERVER, _GUESSER, _FRIEND, _PORT = "192.0.2.1", "198.51.100.66", "198.51.100.10", 22
_PROGRAM = (sys.executable, "-m", "sshdfilter")
_USER = "selftest"
_CHANCES, _SECONDS = 2, 4
_REACTION = 2  # seconds, for what takes a millisecond
_RULEBOOK = "/run/sshdfilterrc"
_RULES = f"""SECTION OPTIONS
sshdpath='{{sshd}}'
firewall={{firewall}}
statedir=/run/state
SECTION USERPOLICY
{_CHANCES},{_SECONDS}s = DEFAULT
"""


class Trial(ExitStack):
    """A server and a client that exist only while the `with` block lasts."""

    def __init__(self, sshd: str, firewall: str) -> None:
        super().__init__()
        self._sshd, self._firewall = sshd, firewall
        self._filter: Process | None = None

    @property
    def steps(self) -> dict[str, Callable[[], str]]:
        return {
            "started": self._start,
            "guessed": self._guess,
            "blocked": self._block,
            "served": self._serve,
            "expired": self._expire,
        }

    @property
    def log(self) -> list[str]:
        """What the private filter and sshd have said."""
        return self._filter.output.splitlines() if self._filter else []

    def _build(self) -> None:
        switch = self.enter_context(closing(Switch()))
        self._server = self.enter_context(closing(Host("server")))
        self._client = self.enter_context(closing(Host("client")))
        switch.plug(self._server)
        switch.plug(self._client)
        self._server.add_address(_SERVER)
        self._client.add_address(_GUESSER)
        self._client.add_address(_FRIEND)
        furnish(self._server, [_USER])
        self._server.write(_RULEBOOK, _RULES.format(sshd=self._sshd, firewall=self._firewall))

    def _ssh(self, source: str) -> Ssh:
        return Ssh(self._client, source, _SERVER, _PORT, _USER)

    def _reaches(self, source: str) -> bool:
        return reachable(self._client, source, _SERVER, _PORT)

    def _await(self, pattern: str, otherwise: str) -> re.Match[str]:
        assert self._filter
        try:
            return self._filter.expect(rf"sshdfilt\[\d+\]: {pattern}")
        except TimedOut:
            raise Fault(otherwise) from None

    def _status(self) -> Any:
        done = self._server.run(*_PROGRAM, "status", "--json", "--config", _RULEBOOK, check=False)
        if not done.stdout:
            raise Fault(f"`status` gave no answer: {done.stderr.strip()}")
        return json.loads(done.stdout)

    def _start(self) -> str:
        self._build()
        options = ["--config", _RULEBOOK, "-D", "-e", "-f", SSHD_CONFIG]
        with self._server.launching(*_PROGRAM, *options) as words:
            self._filter = Process(words, "sshdfilter", env=environment())
        self._server.cleanup.callback(self._filter.close)
        self._await("ready:", "the filter and sshd did not start")
        status = self._status()
        if not status["ok"]:
            raise Fault("; ".join(status["faults"]))
        said = self._server.run(self._sshd, "-V", check=False).stderr
        version = re.search(r"OpenSSH_[\w.]+", said)
        name = version[0] if version else self._sshd
        return f"a private sshd ({name}) behind {status['firewall']}"

    def _guess(self) -> str:
        self._guesser = self._ssh(_GUESSER)
        verdicts = self._guesser.guess(_CHANCES)
        if verdicts < _CHANCES or not (self._guesser.prompted() and self._reaches(_GUESSER)):
            raise Fault(
                f"{_GUESSER} was shut out after {verdicts} of the {_CHANCES} guesses allowed"
            )
        return f"{_GUESSER} sent {_CHANCES} wrong passwords, as the rulebook allows"

    def _decides(self) -> bool:
        """Neither a slow sshd nor a slow firewall is taken for a message that was misread."""
        assert self._filter
        with suppress(TimedOut):
            return bool(self._filter.expect(f"blocked {_GUESSER}", timeout=_REACTION))
        self._guesser.prompted()  # by then sshd has given its verdict
        return bool(self._status()["blocks_made"])

    def _block(self) -> str:
        self._guesser.offer("one too many")
        if not self._decides():
            raise Fault("one more brought no block: the filter does not understand this sshd")
        outcome = self._await(f"(blocked|could not block) {_GUESSER}.*", "the firewall is stuck")
        if outcome[1] != "blocked":
            raise Fault(outcome[0].partition(": ")[2])
        if self._reaches(_GUESSER):
            raise Fault(f"the filter blocked {_GUESSER}, but the firewall still lets it through")
        return f"it sent one more, and the firewall drops its packets for {_SECONDS} s"

    def _serve(self) -> str:
        # The probe is sure to fall within the block, however long the login takes.
        if not (self._reaches(_FRIEND) and self._ssh(_FRIEND).login()):
            raise Fault(f"{_FRIEND}, which guessed nothing, could not log in")
        return f"{_FRIEND} logged in meanwhile"

    def _expire(self) -> str:
        self._await(f"unblocked {_GUESSER}", "the block did not end")
        wait_for(lambda: self._reaches(_GUESSER), "the firewall to lift the block")
        if not self._ssh(_GUESSER).login():
            raise Fault(f"the block ended, but {_GUESSER} could not log in")
        return f"the block ended, and {_GUESSER} logged in"
