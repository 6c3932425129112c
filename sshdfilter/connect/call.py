"""One call, from its words to its exit status. Any failure of ours admits the client."""

from __future__ import annotations

import gc
import os
import signal
import stat
from contextlib import suppress
from typing import NoReturn

ADMIT, REFUSE = 0, 1

# Seconds after which a call that hangs, on a dead disk say, admits its client.
_DEADLINE = 5


def answer_if_plain(words: list[str]) -> None:
    """Spares the usual forms the time that argparse takes, and returns on any other."""
    rest, config_path = list(words), None
    if len(rest) == 3 and "--config" in rest[:2]:
        at = rest.index("--config")
        config_path = rest[at + 1]
        del rest[at : at + 2]
    if len(rest) == 1 and not any(word.startswith("-") for word in (rest[0], config_path or "")):
        answer(rest[0], config_path)


def answer(address: str, config_path: str | None) -> NoReturn:
    # The client waits for our end, so memory is neither collected nor taken apart.
    gc.disable()
    status = ADMIT
    try:
        _leave_the_client()
        signal.signal(signal.SIGALRM, _give_up)
        signal.alarm(_DEADLINE)
        # Imported here, so that a missing library admits the client too.
        from sshdfilter.connect.admission import admits

        status = ADMIT if admits(address, config_path) else REFUSE
    except Exception as error:
        _complain(str(error) or repr(error))
    finally:
        os._exit(status)


def _leave_the_client() -> None:
    """Under inetd every standard stream is the client's socket."""
    null = os.open(os.devnull, os.O_RDWR)
    ours = False
    with suppress(OSError):
        ours = not stat.S_ISSOCK(os.fstat(2).st_mode)
    for fd in (0, 1) if ours else (0, 1, 2):
        os.dup2(null, fd)
    os.closerange(3, 1024)


def _complain(why: str) -> None:
    from sshdfilter.system.log import Log
    from sshdfilter.system.loop import Loop

    log = Log(Loop(), syslog=not os.isatty(2))
    log.error(f"connect: {why}; the client is admitted")
    log.flush()


def _give_up(*_: object) -> None:
    try:
        _complain(f"no answer within {_DEADLINE} s")
    finally:
        os._exit(ADMIT)
