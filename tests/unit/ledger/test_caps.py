"""Every table is capped and expires, and a flood pushes out nothing that a person put there."""

from sshdfilter.core.ledger import Caps
from sshdfilter.core.tables import FLEET, IMPORTED, MANUAL, RULE, Block
from sshdfilter.text import FOREVER
from tests.lab import FRIEND, GUESSER
from tests.unit.ledger.rig import DAY, rig

SMALL = Caps(blocks=200, addresses=100)


def flood(d, count, kind="noid"):
    for n in range(count):
        d.does(kind, None, f"10.0.{n >> 8}.{n & 255}")


def test_a_flood_spares_exemptions_manual_blocks_and_trust():
    d = rig("0,forever = NOID", "9 = TRUSTED", ip=["+192.0.2.1"], trust_after=0, caps=SMALL)
    ledger = d.ledger
    ledger.allow("192.0.2.2", 60, 0)
    ledger.blocks.put(GUESSER, Block(60, 60, MANUAL, "", ""), 0)
    ledger.blocks.put("203.0.113.0/24", Block(60, 60, IMPORTED, "", ""), 0)
    d.does("accepted", "alice", FRIEND)
    flood(d, 3000)
    assert len(ledger.blocks.rows) <= SMALL.blocks + 2
    assert max(len(t.rows) for t in ledger.tables.values() if t is not ledger.blocks) <= 100
    assert d.blocked() and d.blocked("203.0.113.9") and d.blocked("10.0.11.183")
    assert {d.does("noid", None, f"192.0.2.{n}").outcome for n in (1, 2)} == {"exempt"}
    assert ledger.trusted(FRIEND, 0)


def test_what_gives_way_is_named_at_once_so_that_the_firewall_follows():
    d = rig("0,1d = NOID", caps=SMALL)
    flood(d, 1000)
    assert d.ledger.blocks.next_end() <= d.now
    gone = d.wait(0)
    assert len(gone) == d.ledger.blocks.evicted == 1000 - len(d.ledger.blocks.rows)
    assert d.ledger.blocks.rows.keys().isdisjoint(gone)


def test_the_order_in_which_blocks_give_way():
    d = rig("0,forever = NOID", caps=Caps(blocks=5))
    order = [(RULE, 5), (FLEET, DAY), (RULE, 60), (RULE, DAY), (RULE, FOREVER)]
    for n, (origin, until) in reversed(list(enumerate(order))):
        d.ledger.blocks.put(f"192.0.2.{n}", Block(until, until, origin, "", ""), 0)
    d.now = 10
    flood(d, 5)
    assert d.wait(0) == [f"192.0.2.{n}" for n in range(5)]


def test_the_stalest_count_gives_way_first():
    d = rig("9 = DEFAULT", caps=SMALL)
    d.does("failed")
    d.does("failed", None, FRIEND)
    flood(d, 98)
    d.does("failed")
    d.ledger.sweep(0)
    assert d.ledger.tallies.main.evicted == 0
    d.does("failed", None, "192.0.2.1")
    assert (d.does("failed").tally, d.does("failed", None, FRIEND).tally) == (3, 1)


def test_everything_expires():
    d = rig("0,1d = NOID", "9 = TRUSTED", "9/1d = NOPASSWORD", "9/1d = NETWORK")
    flood(d, 10)
    d.does("accepted", "alice")
    d.does("failed", "bob", password=False)
    d.does("failed", "bob", "203.0.113.1")
    d.ledger.allow(FRIEND, DAY, 0)
    assert all(table.rows for table in d.ledger.tables.values())
    d.wait(31 * DAY)
    d.ledger.sweep(d.now)
    assert not any(table.rows for table in d.ledger.tables.values())


def test_a_long_name_is_not_kept_whole():
    decision = rig("0 = DEFAULT").does("invalid", "x" * 9999)
    assert len(decision.failures[0].user) == 64
    assert len(decision.block.reason) < 100
