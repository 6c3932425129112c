"""AuthorizedKeysCommand and AuthorizedPrincipalsCommand, with /dev/null as their stderr.

That is what a plain sshd gives them. Under `sshd -e` they would inherit our socket, which cannot
be opened as /dev/stderr. So sshd is told to start them through a shell. sshd then checks the owner
and mode of the shell, and the shell has to check those of the command.
"""

from __future__ import annotations

import os
import re
from contextlib import suppress

# OpenSSH 9.2 lets the first of these be replaced until it meets the second, and ignores it after.
# So where we give the first, the second follows, if only as `none`.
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
    'find -H "$@" -prune "(" ! -user 0 -o -perm -2 -o -perm -20 GROUP")" -print||echo "$0");'
    f'[ "$b" ]||{_RUN};printf "Unsafe key command %s: check %s\\r\\n" "$0" "$b">&2;exit 1'
)
SHELL = "/bin/sh -c "
_PREFIX = f"{SHELL}'{_SCRIPT.replace('%', '%%')}' "
_SHOWN_AS_PLACE = 200  # where sshd says which line of the output it means
_AS_PLACE = re.compile(f"(?={re.escape(_PREFIX[:50])}).{{{_SHOWN_AS_PLACE}}}")
_IN_A_MESSAGE = re.compile(r"""^(Authorized\w+Command )/bin/sh -c ["']b=.*?;exit 1["'] """)
_PATH = re.compile(r"""(?:\\.|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|[^ \t])+""")


def needs_wrapping(command: str) -> bool:
    return command.startswith("/") and _RUN not in command.replace('\\"', '"')


def missing_tool() -> str | None:
    for tool in ("find", "readlink"):
        if not any(os.access(f"{folder}/{tool}", os.X_OK) for folder in ("/usr/bin", "/bin")):
            return tool
    return None


def _prefix() -> str:
    """Debian's sshd lets a group write that holds root alone, as after `umask 002`."""
    members: set[str] = set()
    # From the files, since listing a directory service can take minutes.
    for name, number, names in (("passwd", 3, 0), ("group", 2, 3)):
        with suppress(OSError), open(f"/etc/{name}", encoding="latin-1") as file:
            for fields in (line.rstrip("\n").split(":") for line in file):
                if len(fields) > 3 and fields[number] == "0":
                    members.update(filter(None, fields[names].split(",")))
    return _PREFIX.replace("GROUP", "! -group 0 " if members == {"root"} else "")


def _wrapped(name: str, command: str) -> str:
    path = _PATH.match(command)
    if not (path and needs_wrapping(command)) or missing_tool():
        return command
    # sshd expands % in arguments alone, and passes a key command with none the user's name.
    arguments = command[path.end() :] or (" %u" if name == "AuthorizedKeysCommand" else "")
    return _prefix() + path[0].replace("%", "%%") + arguments


def options(values: dict[str, str]) -> list[str]:
    """The settings that replace those among `values`, which are from `sshd -T`."""
    found: list[str] = []
    for key, name in NAMES.items():
        command = values.get(key, "none")
        if found or command.startswith("/"):
            found.append(f"{name}={_wrapped(name, command)}")
    return found


def without_shell(message: str, values: dict[str, str]) -> str:
    """A message about such a command, as a plain sshd words it."""
    commands = [values[key] for key in NAMES if needs_wrapping(values.get(key, "none"))]
    if not commands:
        return message
    message = _IN_A_MESSAGE.sub(r"\1", message)
    return _AS_PLACE.sub(lambda _: commands[-1][:_SHOWN_AS_PLACE], message, 1)
