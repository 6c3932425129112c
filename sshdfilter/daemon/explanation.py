"""The ledger's entries as the commands' JSON."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from sshdfilter.addresses import Network
from sshdfilter.core.decisions import terms
from sshdfilter.core.events import FAILED, INVALID, NOAUTH, NOID, Event
from sshdfilter.core.ledger import Ledger
from sshdfilter.core.tables import Block
from sshdfilter.system.clock import Clock
from sshdfilter.text import finite


def ending(target: str, until: float, clock: Clock) -> dict[str, Any]:
    left = finite(until - clock.now())
    return {"address": target, "expires": finite(clock.wall(until)), "seconds_left": left}


def _block_row(target: str, block: Block, clock: Clock) -> dict[str, Any]:
    about = {name: getattr(block, name) for name in ("rule", "reason", "origin", "source")}
    since = None if block.since is None else clock.wall(block.since)
    return {**ending(target, block.until, clock), "since": since, **about}


def allowance_rows(ledger: Ledger, clock: Clock) -> Iterator[dict[str, Any]]:
    now = clock.now()
    for target in list(ledger.allowed.rows):
        if allowance := ledger.allowed.get(target, now):
            yield ending(target, allowance.until, clock)


def block_rows(ledger: Ledger, clock: Clock, broken: bool) -> Iterator[dict[str, Any]]:
    now = clock.now()
    for target in list(ledger.blocks.rows):
        block = ledger.blocks.get(target, now)
        # With no daemon, a block that the rulebook has overtaken is still stored.
        if block and (broken or not ledger.why_void(target, block, now)):
            holes = ledger.holes(Network.of(target), block, now) if "/" in target else ()
            yield {**_block_row(target, block, clock), "except": list(map(str, holes))}


def _cases(ledger: Ledger, address: str, user: str | None) -> dict[str, Event]:
    """The failures that the rulebook may treat differently."""
    cases = {kind: Event(kind, address, user) for kind in (FAILED, INVALID)}
    if ledger.users.no_password.lines:
        for kind in (FAILED, INVALID):
            cases[f"{kind}_nopassword"] = Event(kind, address, user, password=False)
    if user is None:
        cases.update({kind: Event(kind, address, password=False) for kind in (NOID, NOAUTH)})
    return cases


def explain(ledger: Ledger, clock: Clock, address: str, user: str | None) -> dict[str, Any]:
    now = clock.now()
    target, line = ledger.target_of(address, now), ledger.standing(address, now)
    rules = {}
    for label, event in _cases(ledger, address, user).items():
        if rule := ledger.rule_for(target, event, now):
            rules[label] = {
                "line": rule.line,
                "rule": rule.text,
                "chances": finite(rule.chances),
                "window": rule.window,
                "seconds": finite(rule.seconds),
                "terms": terms(rule),
            }
    offence = ledger.offences.get(target, now)
    return {
        "address": address,
        "counted_as": target,
        "ippolicy": line and {"line": line.line, "rule": line.text, "exempt": line.exempt},
        "trusted": ledger.trusted(target, now),
        "rules": rules,
        "count": sum(each.attempts > 0 for each in ledger.tallies.of(target, now)),
        "offences": offence.blocks if offence else 0,
        "blocks": [_block_row(*each, clock) for each in ledger.blocking(address, now)],
    }
