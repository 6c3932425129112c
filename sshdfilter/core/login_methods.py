"""How a login was made, as far as its message shows."""

from __future__ import annotations

from sshdfilter.core.events import Event

KEY = "key"
PASSWORD = "password"  # or an answer to PAM's prompt

# OpenSSH's and Dropbear's. A client's text comes only later in these messages.
_STARTS = {
    KEY: ("Accepted publickey ", "Accepted hostbased ", "Pubkey auth "),
    PASSWORD: ("Accepted password ", "Accepted keyboard-interactive", "Password ", "PAM password "),
}


def method_of(login: Event) -> str | None:
    """None if the message does not say."""
    return next((name for name, how in _STARTS.items() if login.evidence.startswith(how)), None)
