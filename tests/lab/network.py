"""The hosts of one test."""

from contextlib import ExitStack, closing

from sshdfilter.selftest.hosts import Switch
from sshdfilter.selftest.server import CHEAP_HASH, furnish
from tests.lab.basics import Host
from tests.lab.machines import Machine
from tests.lab.servers import Server


class Lab(ExitStack):
    def __init__(self):
        super().__init__()
        self.hosts = []
        self.switch = self.enter_context(closing(Switch()))
        self.client = self._plugged(Host("client"))

    def _plugged(self, host):
        self.callback(host.close)
        self.switch.plug(host)
        return host

    def _booted(self, machine):
        self.hosts.append(self._plugged(machine))
        machine.boot(len(self.hosts))
        return machine

    def host(self, name):
        host = self._booted(Machine(name))
        furnish(host, [])
        return host

    def server(self, settings="", *, pam=False, hashed=CHEAP_HASH):
        """`settings` are lines for sshd_config."""
        server = self._booted(Server(f"server{len(self.hosts) + 1}", self.client))
        server.furnish(settings, pam, hashed)
        return server

    def unplug(self, host):
        """Its packets vanish, and neither side is told."""
        self.switch.run("ip", "link", "set", "dev", host.name, "nomaster")

    def replug(self, host):
        self.switch.run("ip", "link", "set", "dev", host.name, "master", "switch")

    def outputs(self):
        """A title and the output of every process that was started."""
        for host in (*self.hosts, self.client):
            for process in host.processes:
                yield f"{process.name}[{process.pid}] on {host.name}", process.output
