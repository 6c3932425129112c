"""What the ledger answers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from sshdfilter.core.rulebook import Rule
from sshdfilter.core.tables import Block, Failure

COUNTED = "counted"  # tolerated
BLOCKED = "blocked"  # `block` is new
EXTENDED = "extended"  # seen live during `block`, whose end has moved
STOPPED = "stopped"  # in a replay: `block` would have kept it from reaching sshd
EXEMPT = "exempt"  # `rule` is the exemption
IGNORED = "ignored"  # a `never` rule, or a kind that the rulebook does not count
FORGIVEN = "forgiven"  # a login; `block` is the one that it lifted, if any


class Decision(NamedTuple):
    outcome: str
    target: str  # the address, or its network where counting goes by prefix
    rule: Rule | None = None
    tally: int = 0  # the failures now held against the target
    block: Block | None = None
    failures: Sequence[Failure] = ()  # for BLOCKED: the evidence, oldest first
    offence: int = 0  # for BLOCKED: 1 for a target's first block
