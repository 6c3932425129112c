"""AuthorizedKeysCommand and AuthorizedPrincipalsCommand, with /dev/null as their stderr.

That is what a plain sshd gives them. Under `sshd -e` they would inherit our socket, which cannot
be opened as /dev/stderr. So sshd is told to start them through a shell. sshd then checks the owner
and mode of the shell, and the shell has to check those of the command.
"""

from __future__ import annotations

import os
import re

# OpenSSH 9.2 ignores the first of these if it comes after the second.
NAMES = {
    "authorizedprincipalscommand": "AuthorizedPrincipalsCommand",
    "authorizedkeyscommand": "AuthorizedKeysCommand",
}
_RUN = 'exec "$0" "$@" 2>/dev/null'
BY_HAND = f"/bin/sh -c '{_RUN}' COMMAND %u"

# As in sshd, the file and each folder above it must be root's, and writable by no one else.
# It is kept short because sshd shows its command line in a title of at most 1,024 bytes.
_SCRIPT = (
    'b=$(p=$(readlink -f "$0")||p=$0;set -- /;while [ "$p" ];do set -- "$p" "$@";p=${p%/*};done;'
    'find -H "$@" -prune "(" ! -user 0 -o -perm -20 -o -perm -2 ")" -print 2>&1);'
    f'[ "$b" ]||{_RUN};printf "Unsafe key command %s: check %s\\r\\n" "$0" "$b">&2;exit 1'
)
SHELL = "/bin/sh -c "
_PREFIX = f"{SHELL}'{_SCRIPT.replace('%', '%%')}' "
_SHOWN_AS_PLACE = 200  # where sshd says which line of the output it means
_IN_A_MESSAGE = re.compile(r"""^(Authorized\w+Command )/bin/sh -c ["']b=.*?;exit 1["'] """)
_WORD = re.compile(r"""(?:\\.|"[^"]*"|'[^']*'|\S)+""")


def needs_wrapping(command: str) -> bool:
    return command.startswith("/") and _RUN not in command.replace('\\"', '"')


def missing_tool() -> str | None:
    for tool in ("find", "readlink"):
        if not any(os.access(f"{folder}/{tool}", os.X_OK) for folder in ("/usr/bin", "/bin")):
            return tool
    return None


def options(values: dict[str, str]) -> list[str]:
    """The settings that replace those among `values`, which are from `sshd -T`."""
    found = []
    for key, name in NAMES.items():
        command = values.get(key, "none")
        if needs_wrapping(command) and not missing_tool():
            path, *arguments = _WORD.findall(command)
            # sshd expands % in arguments alone, and passes the user's name if there are none.
            words = " ".join([path.replace("%", "%%"), *(arguments or ["%u"])])
            command = _PREFIX + words
        if command.startswith("/"):
            found.append(f"{name}={command}")
    return found


def without_shell(message: str, values: dict[str, str]) -> str:
    """A message about such a command, as a plain sshd words it."""
    commands = [values[key] for key in NAMES if needs_wrapping(values.get(key, "none"))]
    if not commands:
        return message
    message = _IN_A_MESSAGE.sub(r"\1", message)
    return message.replace(_PREFIX[:_SHOWN_AS_PLACE], commands[-1][:_SHOWN_AS_PLACE], 1)
