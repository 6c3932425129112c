"""Edits a tcpwrappers file, in a process of its own since a disk may hang.

The arguments are the file, and the start of the lines to drop or nothing. Each line of input is
`+` and a line to put at the top, or `-` and a line to drop. All other bytes stay as they are.
"""

from __future__ import annotations

import fcntl
import os
import sys
from contextlib import suppress


def _replace(path: str, content: bytes) -> None:
    """By rename, since sshd may read the file at any moment."""
    spare = f"{path}.sshdfilter"
    with suppress(FileNotFoundError):
        os.unlink(spare)
    try:
        with open(spare, "xb") as file:
            os.chmod(spare, 0o644)
            with suppress(FileNotFoundError):
                old = os.stat(path)
                os.chown(spare, old.st_uid, old.st_gid)
                os.chmod(spare, old.st_mode)
            # The SELinux label, where there is such a thing.
            with suppress(OSError, AttributeError):
                for name in os.listxattr(path):
                    os.setxattr(spare, name, os.getxattr(path, name))
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.rename(spare, path)
    finally:
        with suppress(FileNotFoundError):
            os.unlink(spare)


def edit(path: str, tag: bytes, orders: list[bytes]) -> None:
    path = os.path.realpath(path)
    # Against other instances. The file itself is replaced, so it cannot hold a lock.
    fcntl.flock(os.open(os.path.dirname(path), os.O_RDONLY), fcntl.LOCK_EX)
    old = b""
    with suppress(FileNotFoundError), open(path, "rb") as file:
        old = file.read()
    named = {order[1:] for order in orders}
    added = [order[1:] for order in orders if order.startswith(b"+")]
    kept = [
        line
        for line in old.split(b"\n")
        if line not in named and not (tag and line.startswith(tag))
    ]
    if (new := b"\n".join(added + (kept or [b""]))) != old:
        _replace(path, new)


if __name__ == "__main__":
    try:
        edit(sys.argv[1], sys.argv[2].encode(), sys.stdin.buffer.read().splitlines())
    except OSError as error:
        sys.exit(error.strerror)
