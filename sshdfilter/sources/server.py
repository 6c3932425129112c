"""Whose messages a log is read for: the tags and the users that the server logs under."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from sshdfilter.core.sshd_names import HELPERS, names_of


class Server(NamedTuple):
    tags: str  # a regular expression for a whole tag
    users: Sequence[str] = ()  # besides root
    sshdname: str = ""  # empty for another service
    names: Sequence[str] = ()  # the tags to ask the journal for; empty if they cannot be listed


def sshd(sshdname: str) -> Server:
    tags, names = names_of(sshdname), [sshdname + helper for helper in HELPERS]
    if sshdname == "sshd":
        return Server(f"{tags}|(?i:dropbear)", (), sshdname, [*names, "dropbear"])
    return Server(tags, (), sshdname, names)


def service(tags: Sequence[str], users: Sequence[str]) -> Server:
    """From a pack, in whose tags `*` stands for any characters."""
    source = "|".join(re.escape(tag).replace(r"\*", r"\S*") for tag in tags) or "(?!)"
    return Server(source, users, names=() if "*" in "".join(tags) else tags)
