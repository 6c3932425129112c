"""The ledger's entries as the commands' JSON."""

from __future__ import annotations

from typing import Any

from sshdfilter.core.decisions import terms
from sshdfilter.core.events import FAILED, INVALID, NOAUTH, NOID
from sshdfilter.core.ledger import Ledger
from sshdfilter.core.tables import Block
from sshdfilter.system.clock import Clock
from sshdfilter.text import finite


def ending(target: str, until: float, clock: Clock) -> dict[str, Any]:
    left = finite(until - clock.now())
    return {"address": target, "expires": finite(clock.wall(until)), "seconds_left": left}


def block_row(target: str, block: Block, clock: Clock) -> dict[str, Any]:
    about = {name: getattr(block, name) for name in ("rule", "reason", "origin", "source")}
    since = None if block.since is None else clock.wall(block.since)
    return {**ending(target, block.until, clock), "since": since, **about}


def explain(ledger: Ledger, clock: Clock, address: str, user: str | None) -> dict[str, Any]:
    now = clock.now()
    target, line = ledger.target_of(address, now), ledger.standing(address, now)
    rules = {}
    for kind in (FAILED, INVALID) if user is not None else (FAILED, INVALID, NOID, NOAUTH):
        if rule := ledger.rule_for(target, kind, user, now):
            rules[kind] = {
                "line": rule.line,
                "rule": rule.text,
                "chances": finite(rule.chances),
                "window": rule.window,
                "seconds": finite(rule.seconds),
                "terms": terms(rule),
            }
    tally, offence = ledger.counts.get(target, now), ledger.offences.get(target, now)
    return {
        "address": address,
        "counted_as": target,
        "ippolicy": line and {"line": line.line, "rule": line.text, "exempt": line.exempt},
        "trusted": ledger.trusted(target, now),
        "rules": rules,
        "count": len(tally.failures) if tally else 0,
        "offences": offence.blocks if offence else 0,
        "blocks": [block_row(*each, clock) for each in ledger.blocking(address, now)],
    }
