"""Whether to admit a client. One call at a time writes, and none waits long for its turn."""

from __future__ import annotations

import os
from contextlib import ExitStack, closing
from typing import Any

from sshdfilter import config as rulebooks
from sshdfilter.config.model import Config, Options
from sshdfilter.core.addresses import parse_address
from sshdfilter.core.ledger import Ledger
from sshdfilter.errors import Fault
from sshdfilter.gate import chores
from sshdfilter.gate.books import PATIENCE, Books
from sshdfilter.gate.review import Review
from sshdfilter.system.interfaces import OwnAddresses
from sshdfilter.system.locks import lock_state, run_path
from sshdfilter.system.log import Log
from sshdfilter.system.loop import Loop


def admits(given: str, config_path: str | None) -> bool:
    """Raises whatever goes wrong."""
    client = parse_address(given.strip().removeprefix("[").removesuffix("]"))
    if client is None:
        raise Fault(f"{given!r} is not an address")
    config = rulebooks.load(config_path)
    if config.broken:
        raise Fault(f"{config.path} has errors; see sshdfilter check")
    if os.geteuid():
        raise Fault("the state is root's alone; run this as root")
    loop = Loop()
    log = Log(loop, syslog=not os.isatty(2))
    try:
        why = _objection(client, config, loop, log)
        if why is None:
            return True
        if config.options["firewall"] == "null":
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
        lock = lock_state(config.options["chain"], PATIENCE)
        if lock is not None:
            held.callback(os.close, lock)
        with (
            closing(Books(config, log)) as books,
            closing(OwnAddresses(loop, lambda _: None)) as own,
        ):
            books.ledger.policy.set_own(own.addresses)
            now = books.clock.now()
            if lock is None:
                books.load([client])
                return _stored_objection(books.ledger, client, now)
            review = Review(config, books, log)
            books.save(connect=review.catch_up(client, now))
        if chores.due(config, books, review):
            log.flush()
            chores.start(config, review, lock)
        return _stored_objection(books.ledger, client, now)


def _from_daemon(client: str, options: Options) -> dict[str, Any] | None:
    """A daemon that holds the chain has read the log already."""
    if not os.path.exists(run_path("sock", options["chain"])):
        return None
    from sshdfilter.control.client import Remote

    daemon = Remote.open(options, PATIENCE)
    if daemon is None:
        return None
    with closing(daemon):
        return daemon.perform("explain", {"address": client})


def _stored_objection(ledger: Ledger, client: str, now: float) -> str | None:
    for target, block in ledger.blocks.covering(client, now):
        if not ledger.lift_if_exempt(target, now):
            return block.reason
    line = ledger.standing(client, now)
    return line.text if line and not line.exempt else None
