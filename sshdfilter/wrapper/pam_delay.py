"""Whether a process is asleep in the delay that Linux-PAM makes after a failure, and only then.

That delay is a select() on no descriptors, called by libpam itself. A slow module may sleep in the
same way before it lets someone in, so the top of the stack must show libpam and no module.
"""

from __future__ import annotations

import os
import re
import struct

from sshdfilter.system import processes

_WORDS = 32
_WORD = struct.Struct("P")
_CODE = re.compile(r"^(\w+)-(\w+) ..x. \S+ \S+ \S+ *(.*)", re.MULTILINE)
_NO_MODULE = ("libc.", "libc-", "ld-musl", "libpam.", "sshd")


def in_pam_delay(pid: int) -> bool:
    """False wherever /proc does not tell."""
    # The call's number, its six arguments, the stack pointer and the program counter.
    call = processes.read(pid, "syscall").split()
    if len(call) != 9 or call[1:5] != ["0x0"] * 4 or call[5] == "0x0":
        return False
    try:
        with open(f"/proc/{pid}/mem", "rb", buffering=0) as memory:
            stack = os.pread(memory.fileno(), _WORDS * _WORD.size, int(call[7], 16))
        words = [word for (word,) in _WORD.iter_unpack(stack)]
    except (OSError, OverflowError, struct.error):
        return False
    callers = set()
    for start, end, path in _CODE.findall(processes.read(pid, "maps")):
        low, high = int(start, 16), int(end, 16)
        if any(low <= word < high for word in words):
            callers.add(os.path.basename(path))
    by_pam = any(name.startswith("libpam.") for name in callers)
    return by_pam and all(name.startswith(_NO_MODULE) for name in callers)
