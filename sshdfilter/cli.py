"""The entry point. `sshdfilter COMMAND` runs a command; anything else starts the daemon."""

from __future__ import annotations

import gc
import os
import signal
import sys
from typing import TYPE_CHECKING

from sshdfilter import __version__
from sshdfilter.errors import Fault
from sshdfilter.text import escape

if TYPE_CHECKING:
    from sshdfilter.core.config import Config

# New objects between collections. Imports and bursts make many, and hardly any garbage.
_COLLECT_EVERY = 50_000


def _check(config: Config) -> int:
    from sshdfilter.commands.check import report
    from sshdfilter.config.services import as_found

    return report(as_found(config) if config.asks_for_services else config)


def _dispatch(arguments: list[str]) -> int:
    # Imports wait until here: the daemon must not carry the commands' libraries.
    first = arguments[0] if arguments else "-"
    if first == "--version":
        print(f"sshdfilter {__version__}")
        return 0
    if first == "connect":
        from sshdfilter.connect.call import answer_if_plain

        answer_if_plain(arguments[1:])  # ends the process, unless the words need argparse
    if first == "--help" or not first.startswith(("-", "logpid=")):
        from sshdfilter.commands import run

        return run(arguments)
    from sshdfilter.daemon.startup import start

    return start(arguments, _check)


def main() -> int:
    # Both are inherited, and either would keep us from hearing that a child has ended.
    signal.pthread_sigmask(signal.SIG_SETMASK, ())
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    gc.set_threshold(_COLLECT_EVERY)
    try:
        try:
            return _dispatch(sys.argv[1:])
        finally:
            if sys.stdout:
                sys.stdout.flush()
    except Fault as fault:
        for line in str(fault).splitlines():
            print(f"sshdfilter: {escape(line)}", file=sys.stderr)
        return fault.status
    except OSError as error:
        # Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        if isinstance(error, BrokenPipeError):
            return 0
        place = f"{error.filename}: " if error.filename else ""
        print(f"sshdfilter: {escape(f'{place}{error.strerror or error}')}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
