"""The names that sshd goes by, as a log's tag or as a process."""

from __future__ import annotations

import re

HELPERS = ("", "-session", "-auth")

_PROGRAMS = r"(?:in\.|open|hpn|gsi|(?:com\.)?openssh[._-])?sshd|openssh(?:-server)?"
# How a distribution marks a build. `sshd2` or any other `sshd-NAME` is how an administrator names a
# second server, which has a filter of its own or none.
_BUILD = r"\.\w+|[_-](?:pam|krb5?|kerberos|gssapi|gsi|hpn|ldap|fips|x509|static|\d+\.\d+(?:p\d)?)"


def names_of(sshdname: str) -> str:
    """A regular expression for the whole name of that server or of one of its helpers."""
    helper = "|".join(HELPERS)
    if sshdname != "sshd":
        return rf"{re.escape(sshdname)}(?:{helper})(?:\.\w+)?"
    return rf"(?i:(?:{_PROGRAMS})(?:{_BUILD})?(?:{helper})(?:{_BUILD})?)"
