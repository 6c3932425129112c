"""How a login was made, as far as its message shows."""

from __future__ import annotations

from sshdfilter.core.events import ACCEPTED, Event

KEY = "key"

# OpenSSH's and Dropbear's. A client's text comes only later in these messages.
_BY_KEY = ("Accepted publickey ", "Accepted hostbased ", "Pubkey auth ", "pubkey auth ")


def method_of(event: Event) -> str | None:
    """KEY, or None for all that may have been a password or is no login."""
    return KEY if event.kind == ACCEPTED and event.evidence.startswith(_BY_KEY) else None
