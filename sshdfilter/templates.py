"""Fills in the shell commands of a rulebook: `firewalladd`, `firewalldel` and `mail`.

A template may put a variable bare, in either kind of quote, or inside a nested `sh -c`. No
quoting is right for all of those, so values are cut down to characters that no shell reads.
"""

from __future__ import annotations

import re

VARIABLES = ("ip", "chain", "idx", "event", "user", "host")

_NAMES = "|".join(VARIABLES)
_TOKEN = re.compile(rf'\\(["@$\\])|\$\{{({_NAMES})\}}|\$({_NAMES})\b')
# A name must stay one word, and must not be an option, a path or a mail address.
_UNSAFE_IN_NAME = re.compile(r"^[-.]|[^A-Za-z0-9_.-]")
_UNSAFE = re.compile(r"^-|[^A-Za-z0-9_.,:/ -]")


def inert(name: str) -> str:
    """A client's user name as one harmless word."""
    return _UNSAFE_IN_NAME.sub("_", name[:64])


def render(template: str, **values: str) -> str:
    """The command for `sh -c`. A user name inside `event` must have been through `inert`."""

    def fill(found: re.Match[str]) -> str:
        escaped, braced, bare = found.groups()
        if escaped:
            return escaped
        name = braced or bare
        value = values.get(name, "")
        return inert(value) if name == "user" else _UNSAFE.sub("_", value)

    return _TOKEN.sub(fill, template)
