"""`driver(Rig)` runs the enforcer in the test's own process, in the network of the rig's server."""

import socket
from contextlib import ExitStack

import pytest

from sshdfilter import config
from sshdfilter.firewalls.enforcer import Enforcer
from sshdfilter.firewalls.watchdog import Watchdog
from sshdfilter.selftest.processes import PATIENCE
from sshdfilter.system.loop import Loop
from tests.e2e.firewalls.rigs import NftablesWithoutNetlink
from tests.lab import rulebook, wait_for


class Said(list):
    debug = info = warning = error = list.append


class Driver:
    def __init__(self, rig):
        self.rig, self.loop, self.log = rig, Loop(), Said()
        self.blocks = {}  # stands for the ledger
        self.enforcer = None

    def begin(self, service="", udp_ports=(), **options):
        """A new run, which finds whatever the last one left."""
        self.close()
        read = config.parse(rulebook(**{**self.rig.options, **options}))
        assert not read.broken, read.problems
        self.enforcer = Enforcer(
            self.loop,
            self.log,
            read.options,
            self.blocks.items,
            self.blocks.pop,
            service=service,
            udp_ports=udp_ports,
        )

    def outcomes(self, operation, *arguments):
        """Waits for the first outcome. A later one joins the list."""
        heard = []
        operation(*arguments, heard.append)
        assert self.loop.run(lambda: heard and self.enforcer.idle, PATIENCE)
        return heard

    def start(self, ports=(22,), **options):
        self.begin(**options)
        return self.outcomes(self.enforcer.restore, ports)

    def block(self, target, seconds=600):
        self.blocks[target] = seconds
        return self.outcomes(self.enforcer.block, target, seconds)

    def unblock(self, target):
        self.blocks.pop(target, None)
        return self.outcomes(self.enforcer.unblock, target)

    def stop(self):
        return self.outcomes(self.enforcer.stop)

    def until(self, condition, what):
        """Turns the loop, and asks a condition that may be slow."""
        return wait_for(lambda: self.loop.run(lambda: False, 0.05) or condition(), what)

    def close(self):
        if self.enforcer:
            self.enforcer.close()


@pytest.fixture
def without_netlink(monkeypatch):
    monkeypatch.delattr(socket, "AF_NETLINK")


@pytest.fixture
def driver(request, tmp_path, monkeypatch):
    plan = Watchdog._plan
    # Back ends that are polled are polled sooner. The check beside notifications stays as rare.
    monkeypatch.setattr(Watchdog, "_plan", lambda dog, wait: plan(dog, 0.3 if wait == 5 else wait))

    def make(kind):
        server = request.getfixturevalue("server") if kind.real else None
        made = Driver(kind(tmp_path, server))
        if server:
            stack.enter_context(server.network())
        if kind is NftablesWithoutNetlink:
            request.getfixturevalue("without_netlink")
        stack.callback(made.loop.close)
        stack.callback(made.close)
        request.addfinalizer(stack.close)
        return made

    stack = ExitStack()
    return make
