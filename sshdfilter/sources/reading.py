"""Chooses how a server's log is read: as sshd's, or by another service's pack."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from sshdfilter.sources.formats import LineParser
from sshdfilter.sources.hosts import Hosts
from sshdfilter.sources.lookalikes import Notify
from sshdfilter.sources.server import Server, service, sshd

if TYPE_CHECKING:
    from sshdfilter.core.service_pack import ServicePack


class Reading(NamedTuple):
    server: Server
    parser: Callable[[], LineParser]  # makes one for each stream
    accepts: Callable[[int | None], bool] | None  # a writer's pid, under `logpid`
    on_lookalike: Notify
    pack: ServicePack | None = None


def reading_of(
    sshdname: str,
    pack: ServicePack | None = None,
    *,
    hosts: Hosts | None = None,
    idle: Sequence[str] = (),
    accepts: Callable[[int | None], bool] | None = None,
    on_lookalike: Notify = lambda cause, pid: None,
) -> Reading:
    hosts = hosts or Hosts()
    if pack is None:
        parser = partial(LineParser, sshdname, idle, hosts=hosts, on_lookalike=on_lookalike)
        return Reading(sshd(sshdname), parser, accepts, on_lookalike)
    from sshdfilter.sources.service_lines import ServiceLineParser

    server = service(pack.tags, pack.users)
    return Reading(server, partial(ServiceLineParser, pack, hosts), accepts, on_lookalike, pack)
