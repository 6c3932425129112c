"""Notices a server whose clients come through a proxy, and so cannot be told apart."""

from __future__ import annotations

from sshdfilter.addresses import Network
from sshdfilter.core.decisions import EXEMPT, Decision
from sshdfilter.core.events import ACCEPTED, NOAUTH, Event
from sshdfilter.core.exemptions import OWN
from sshdfilter.system.log import Logger

_PRIVATE = ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10", "fc00::/7")
_MANY_NAMES = 3


class ProxyDetector:
    def __init__(self, log: Logger, remote: bool) -> None:
        """With `remote`, it also looks for a proxy on another host."""
        self._log = log
        self._local: str | None = None
        self._sole: str | None = None if remote else ""  # the only client so far; "" if several
        self._names: set[str | None] = set()

    @property
    def warning(self) -> str | None:
        if self._sole and len(self._names) >= _MANY_NAMES:
            return (
                f"every client so far has come from {self._sole}; if that is a proxy, "
                "exempt it in IPPOLICY, or one guesser will lock all its users out"
            )
        return self._local

    def note(self, event: Event, decision: Decision) -> None:
        if decision.outcome == EXEMPT and decision.rule and decision.rule.text == OWN.text:
            if event.kind not in (ACCEPTED, NOAUTH) and not self._local:
                self._local = (
                    f"a login failed from {event.address}, this host's own address, which is "
                    "exempt; guessers that come through a local proxy cannot be told apart"
                )
                self._log.warning(self._local)
        elif self._sole != "":
            client = Network.of(event.address)
            private = any(Network.of(each).overlaps(client) for each in _PRIVATE)
            self._sole = event.address if private and self._sole in (None, event.address) else ""
            if len(self._names) < _MANY_NAMES:
                self._names.add(event.user)
