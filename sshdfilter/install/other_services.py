"""The services beside SSH: which to offer, and which have something to take away."""

from __future__ import annotations

import os
from collections.abc import Iterable
from contextlib import suppress

from sshdfilter import config as rulebooks
from sshdfilter.config import service_packs
from sshdfilter.config.service_config import chain_of, listening_of
from sshdfilter.core.config import AUTO, Config
from sshdfilter.errors import Fault
from sshdfilter.state import database
from sshdfilter.system.listeners import Listeners


def not_on(config: Config, names: Iterable[str]) -> list[str]:
    """Raises Fault for a name that has no pack."""
    named = {*config.options.services, *config.sections}
    missing = [name for name in dict.fromkeys(names) if name not in named]
    for name in missing:
        if name != AUTO:
            service_packs.load(name)
    return missing


def unguarded(config: Config) -> list[str]:
    """Those that listen, and that the rulebook leaves out."""
    listeners, found = Listeners(), []
    for name in service_packs.names():
        with suppress(Fault):
            on = name in config.services or name in config.sections
            if not on and listening_of(service_packs.load(name), listeners):
                found.append(name)
    return found


def every_chain(config: Config) -> list[Config]:
    """SSH's rulebook, and that of each service that is on or has left state behind."""
    chains = [config]
    for name in service_packs.names():
        state = database.path_of(config.options._replace(chain=chain_of(config, name)))
        if name in config.services or os.path.exists(state):
            with suppress(Fault):
                chains.append(rulebooks.for_service(config, name))
    return chains
