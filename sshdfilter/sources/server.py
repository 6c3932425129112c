"""Whose messages a log is read for: the tags and the users that the server logs under."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

# What distributions and forks call the same program. `sshd-NAME` is left out: that is how an
# administrator names a second server, which has a filter of its own or none.
_RENAMED = r"(?:in\.|open|hpn|gsi)?sshd|openssh"
_HELPERS = ("", "-session", "-auth")


class Server(NamedTuple):
    tags: str  # a regular expression for a whole tag
    users: Sequence[str] = ()  # besides root
    sshdname: str = ""  # empty for another service
    names: Sequence[str] = ()  # the tags to ask the journal for; empty if they cannot be listed


def sshd(sshdname: str) -> Server:
    names = [sshdname + helper for helper in _HELPERS]
    usual = sshdname == "sshd"
    # Alpine has sshd.pam and sshd-session.krb5.
    tags = rf"(?:{_RENAMED if usual else re.escape(sshdname)})(?:{'|'.join(_HELPERS)})(?:\.\w+)?"
    if usual:
        return Server(f"{tags}|dropbear", (), sshdname, [*names, "dropbear"])
    return Server(tags, (), sshdname, names)


def service(tags: Sequence[str], users: Sequence[str]) -> Server:
    """From a pack, in whose tags `*` stands for any characters."""
    source = "|".join(re.escape(tag).replace(r"\*", r"\S*") for tag in tags) or "(?!)"
    return Server(source, users, names=() if "*" in "".join(tags) else tags)
