"""The ledger against a model that follows the manual with plain lists, and shares no code."""

import ipaddress
from functools import cache
from math import inf
from random import Random
from tempfile import TemporaryDirectory

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from sshdfilter.core.ledger import Ledger
from sshdfilter.core.pieces import Pieces
from sshdfilter.core.tables import MANUAL, Block
from sshdfilter.state import database
from tests.lab import rulebook
from tests.unit.ledger.rig import Rig, sound

ip_address, ip_network = cache(ipaddress.ip_address), cache(ipaddress.ip_network)

EXEMPT, BANNED = "10.0.1.1", "10.0.2.1"
NEIGHBOURS = [
    ["10.0.0.1", "10.0.0.2"],
    ["2001:db8::1", "2001:db8::2"],
    ["10.0.1.2", EXEMPT],
    ["10.0.2.2", BANNED],
]
SOURCES = [address for pair in NEIGHBOURS for address in pair]
BAN_TIME, REMEMBER, TRUST_TIME = 70, 100, 200
# Tolerated, window and block time, by kind and user.
RULES = {
    ("failed", "alice"): (2, inf, 10),
    ("failed", "bob"): (2, inf, 10),
    ("failed", None): (2, inf, 10),
    ("failed", "root"): (1, inf, 30),
    ("failed", "backup"): None,
    ("invalid", "x"): (1, 5, 20),
    ("invalid", "x;"): (0, inf, inf),
    ("noid", None): (0, inf, 3),
    ("noauth", None): None,
}
TRUSTED = (3, inf, 7)
POLICY = ["2,10 = DEFAULT", "1,30 = '^root$'", "never = '^backup$'", "1/5,20 = INVALID"]
POLICY += ["0,forever = DIRTY", "0,3 = NOID", "3,7 = TRUSTED"]
ATTEMPTS = [*RULES, *[("invalid", "x"), ("failed", "alice"), ("accepted", "alice")] * 2]


class Account:
    """All that is known of one network."""

    def __init__(self):
        self.failures, self.failures_end = [], 0
        self.block_end, self.length, self.earned_by = -inf, 0, None
        self.blocks, self.blocks_end = 0, 0
        self.connections, self.logged_in, self.visits_end = 0, False, 0


class Model:
    def __init__(self, prefix):
        self.prefix, self.now, self.accounts, self.allowed = prefix, 0, {}, {}

    def exempt(self, network):
        allowed = [address for address, end in self.allowed.items() if end > self.now]
        return any(ip_address(address) in network for address in (EXEMPT, *allowed))

    def account(self, network):
        return self.accounts.setdefault(network, Account())

    def blocks(self, address):
        """The narrowest first."""
        held = [n for n in self.accounts if ip_address(address) in n]
        held.sort(key=lambda network: network.num_addresses)
        return [self.accounts[n] for n in held if self.accounts[n].block_end > self.now]

    def attempt(self, address, kind, user, opens):
        now, alone = self.now, ip_network(address)
        if self.exempt(alone):
            return
        if address == BANNED:
            it = self.account(alone)
            if it.block_end < now + BAN_TIME:
                it.block_end, it.earned_by = now + BAN_TIME, None
            return
        network = alone.supernet(new_prefix=64 if ":" in address else self.prefix)
        it = self.account(alone if self.exempt(network) else network)
        if it.failures_end <= now:
            it.failures = []
        if it.visits_end <= now:
            it.connections, it.logged_in = 0, False
        it.connections += opens
        if kind == "accepted" or (opens and not it.logged_in):
            it.visits_end = now + TRUST_TIME
        if kind == "accepted":
            self.login(it, address, user)
        elif RULES[kind, user] and self.blocks(address):
            if (block := self.blocks(address)[0]).earned_by:
                self.end(block, now + block.length)
        elif RULES[kind, user]:
            terms = TRUSTED if it.logged_in and it.connections > 1 else RULES[kind, user]
            self.failure(it, address, user if kind == "failed" else None, *terms)

    def end(self, it, when):
        it.block_end, it.blocks_end = when, when + REMEMBER

    def login(self, it, address, user):
        it.logged_in = True
        it.failures = [f for f in it.failures if f[1] != address or f[2] not in (None, user)]
        for block in [each for each in self.blocks(address) if each.earned_by == address][:1]:
            self.end(block, self.now)

    def failure(self, it, address, account, tolerated, window, time):
        it.failures.append((self.now, address, account))
        it.failures_end = self.now + time
        if sum(self.now - when < window for when, *_ in it.failures) > tolerated:
            it.blocks = it.blocks + 1 if it.blocks_end > self.now else 1
            for_good = time == inf or it.blocks >= 4
            it.length = inf if for_good else min(time * 2 ** (it.blocks - 1), 50)
            it.earned_by = address
            self.end(it, self.now + it.length)

    def allow(self, address, end):
        self.allowed[address] = end
        for network, it in self.accounts.items():
            if ip_network(address) == network and it.block_end > self.now:
                it.failures = []
                it.block_end = self.now
                if it.earned_by:
                    self.end(it, self.now)


@cache
def _text(network):
    return str(network[0] if network.num_addresses == 1 else network)


class Machine(RuleBasedStateMachine):
    @initialize(prefix=st.sampled_from([24, 32]))
    def start(self, prefix):
        self.text = rulebook(
            *POLICY,
            ip=[f"+{EXEMPT}", f"-{BANNED}"],
            ip4prefix=prefix,
            maxblocktime=BAN_TIME,
            escalate=2,
            escalate_max=50,
            blacklist_after=4,
            remember=REMEMBER,
            trust_after=1,
            trust_time=TRUST_TIME,
        )
        self.rig, self.model = Rig(self.text), Model(prefix)
        self.firewall = set()  # follows only what the ledger announces
        self.folder = TemporaryDirectory()
        self.db = database.connect(f"{self.folder.name}/state")
        self.db.execute("PRAGMA synchronous = OFF")
        database.load(self.db, self.rig.ledger)

    def teardown(self):
        if hasattr(self, "db"):
            self.db.close()
            self.folder.cleanup()

    # In bursts among a few sources, or hardly a count would reach its limit.
    @rule(sources=st.sampled_from(NEIGHBOURS), seed=st.integers(0, 1 << 32))
    def traffic(self, sources, seed):
        pick = Random(seed).choice
        for _ in range(25):
            self.attempt(pick(sources), *pick(ATTEMPTS), opens=pick([True, False, False]))
            self.wait(pick([0, 0, 0, 1, 2, 5, 10]))

    def attempt(self, source, kind, user, opens):
        decision = self.rig.does(kind, user, source, opens=opens)
        self.model.attempt(source, kind, user, opens)
        if decision.outcome == "blocked":
            self.firewall.add(decision.target)
        elif decision.outcome == "forgiven" and decision.block:
            self.firewall.remove(decision.target)
        self.the_same_blocks_with_the_same_ends()

    @rule(seconds=st.sampled_from([20, 50, REMEMBER, TRUST_TIME]))
    def wait(self, seconds):
        self.model.now += seconds
        for target in self.rig.wait(seconds):
            self.firewall.remove(target)

    @rule(address=st.sampled_from(SOURCES), seconds=st.sampled_from([5, 60]))
    def allow(self, address, seconds):
        ledger, now = self.rig.ledger, self.rig.now
        ledger.allow(address, now + seconds, now)
        self.model.allow(address, now + seconds)
        self.firewall -= {each for each in self.firewall if ledger.lift_if_void(each, now)}

    @rule(address=st.sampled_from(SOURCES), seconds=st.sampled_from([5, 60]))
    def block_by_hand(self, address, seconds):
        ledger, now = self.rig.ledger, self.rig.now
        if not ledger.exemption(address, now):
            ledger.blocks.put(address, Block(now + seconds, seconds, MANUAL, "", ""), now)
            self.firewall.add(address)
            it = self.model.account(ip_network(address))
            it.block_end, it.earned_by = now + seconds, None

    @rule()
    def sweep_and_restart(self):
        self.rig.ledger.sweep(self.rig.now)
        database.save(self.db, [{"rows": database.changes(self.rig.ledger)}])
        self.rig.ledger = Ledger(sound(self.text), live=True)
        database.load(self.db, self.rig.ledger)

    @invariant()
    def the_same_blocks_with_the_same_ends(self):
        now, rows = self.rig.now, self.rig.ledger.blocks.rows
        accounts = self.model.accounts.items()
        ends = {_text(network): it.block_end for network, it in accounts if it.block_end > now}
        assert {target: block.until for target, block in rows.items()} == ends
        assert self.firewall == rows.keys()
        assert self.rig.ledger.blocks.next_end() <= min(ends.values(), default=inf)

    @invariant()
    def the_firewall_stops_whoever_is_blocked_and_not_exempt(self):
        ledger, now = self.rig.ledger, self.rig.now
        pieces = Pieces(ledger)
        for target in ledger.blocks.rows:
            pieces.fit(target, now)
        entries = [ip_network(entry) for entry, _ in pieces.in_force(now)]
        for address in SOURCES:
            due = bool(self.model.blocks(address)) and not self.model.exempt(ip_network(address))
            assert any(ip_address(address) in entry for entry in entries) == due
            assert bool(ledger.blocking(address, now)) == due

    @invariant()
    def earlier_blocks_are_remembered_as_long(self):
        for network, it in self.model.accounts.items():
            if it.blocks_end > self.rig.now:
                assert self.rig.ledger.offences.rows[_text(network)] == (it.blocks_end, it.blocks)


TestLedger = Machine.TestCase
TestLedger.settings = settings(max_examples=40, stateful_step_count=40)
