"""Finds the logs in which a client can write whole lines: those that hold sshd's stderr."""

from __future__ import annotations

import os
import re
from contextlib import closing, suppress

from sshdfilter.core.config import Config, Problem
from sshdfilter.core.options import JOURNAL, Options
from sshdfilter.sources.formats import LineParser
from sshdfilter.sources.lines import LineSplitter
from sshdfilter.sources.logfile import LogFile

# Where Docker, Podman and Kubernetes keep their containers' output.
_RUNTIMES = re.compile(r"-json\.log$|/ctr\.log$|^/var/log/(?:pods|containers)/")
_SAMPLE = 16384


def holds_stderr(logsource: str, options: Options) -> bool:
    if logsource.startswith(f"{JOURNAL}:") or _RUNTIMES.search(logsource):
        return True
    parser = LineParser(options.sshdname)
    lines: list[str] = []
    # A FIFO is not even opened, since its writer would notice.
    if logsource.startswith("/") and os.path.isfile(logsource):
        with suppress(OSError), closing(LogFile(logsource)) as file:
            file.seek(max(0, file.size - _SAMPLE))
            lines = LineSplitter().feed(file.read(_SAMPLE) or b"")
    parser.split(lines)
    return parser.raw > 0


def warnings(config: Config) -> list[Problem]:
    """For `check`."""
    options, line = config.options, config.option_lines.get("logsource", 0)
    return [
        Problem(
            config.path,
            line,
            f"logsource {name} holds the output of sshd -e or -E, as a container's log does; a "
            "client can forge lines there and get any address blocked: have sshd log to syslog, or "
            "exempt the addresses that you depend on",
            error=False,
        )
        for name in options.logsource
        if holds_stderr(name, options)
    ]
