"""Chooses how a server's log is read: as sshd's, or by another service's pack."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from sshdfilter.sources.formats import LineParser
from sshdfilter.sources.hosts import Hosts
from sshdfilter.sources.lookalikes import Notify
from sshdfilter.sources.server import Server, sshd


class Reading(NamedTuple):
    server: Server
    parser: Callable[[], LineParser]  # makes one for each stream
    accepts: Callable[[int | None], bool] | None  # a writer's pid, under `logpid`
    on_lookalike: Notify


def reading_of(
    sshdname: str,
    *,
    hosts: Hosts | None = None,
    idle: Sequence[str] = (),
    accepts: Callable[[int | None], bool] | None = None,
    on_lookalike: Notify = lambda cause, pid: None,
) -> Reading:
    hosts = hosts or Hosts()
    parser = partial(LineParser, sshdname, idle, hosts=hosts, on_lookalike=on_lookalike)
    return Reading(sshd(sshdname), parser, accepts, on_lookalike)
