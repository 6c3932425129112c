"""Whether to admit a client. One call at a time writes, and none waits long for its turn."""

from __future__ import annotations

import os
from contextlib import ExitStack, closing
from typing import Any

from sshdfilter import config as rulebooks
from sshdfilter.addresses import parse_address
from sshdfilter.connect import maintenance
from sshdfilter.connect.catch_up import CatchUp
from sshdfilter.connect.stored_state import PATIENCE, StoredState
from sshdfilter.core.config import Config
from sshdfilter.core.ledger import Ledger
from sshdfilter.core.options import Options
from sshdfilter.errors import Fault
from sshdfilter.system.interfaces import OwnAddresses
from sshdfilter.system.locks import lock_state, run_path
from sshdfilter.system.log import Log
from sshdfilter.system.loop import Loop


def admits(given: str, config_path: str | None) -> bool:
    """Raises whatever goes wrong."""
    client = parse_address(given.strip().removeprefix("[").removesuffix("]"))
    if client is None:
        raise Fault(f"{given!r} is not an address")
    config = rulebooks.load(config_path, survey=False)
    if config.broken:
        raise Fault(f"{config.path} has errors; see sshdfilter check")
    if os.geteuid():
        raise Fault("only root can read the state; run this as root")
    loop = Loop()
    log = Log(loop, syslog=not os.isatty(2))
    try:
        why = _objection(client, config, loop, log)
        if why is None:
            return True
        if config.options.firewall == "null":
            log.info(f"would refuse {client}: {why}")
            return True
        log.info(f"refused {client}: {why}")
        return False
    finally:
        log.flush()


def _objection(client: str, config: Config, loop: Loop, log: Log) -> str | None:
    """Why to refuse the client, if at all."""
    if answer := _from_daemon(client, config.options):
        line = answer["ippolicy"]
        reasons = [block["reason"] for block in answer["blocks"]]
        return next(iter(reasons), line["rule"] if line and not line["exempt"] else None)
    with ExitStack() as held:
        lock = lock_state(config.options.chain, PATIENCE)
        if lock is not None:
            held.callback(os.close, lock)
        with (
            closing(StoredState(config, log)) as stored,
            closing(OwnAddresses(loop, lambda _: None)) as own,
        ):
            stored.ledger.policy.set_own(own.addresses)
            now = stored.clock.now()
            if lock is None:
                stored.load([client])
                return _stored_objection(stored.ledger, client, now)
            catch_up = CatchUp(config, stored, log)
            stored.save(connect=catch_up.run(client, now))
        if maintenance.due(config, stored, catch_up):
            log.flush()
            maintenance.start(config, catch_up, lock)
        return _stored_objection(stored.ledger, client, now)


def _from_daemon(client: str, options: Options) -> dict[str, Any] | None:
    """A daemon that holds the chain has read the log already."""
    if not os.path.exists(run_path("sock", options.chain)):
        return None
    from sshdfilter.control.client import Remote

    daemon = Remote.open(options, PATIENCE)
    if daemon is None:
        return None
    with closing(daemon):
        return daemon.perform("explain", {"address": client})


def _stored_objection(ledger: Ledger, client: str, now: float) -> str | None:
    if blocks := ledger.blocking(client, now):
        return blocks[0][1].reason
    line = ledger.standing(client, now)
    return line.text if line and not line.exempt else None
