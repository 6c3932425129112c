"""What people wait for: a login, and the commands."""

import time
from functools import partial
from itertools import islice
from statistics import median

from tests.benchmark import logs
from tests.benchmark.contenders import LOG, POLICY, running
from tests.benchmark.results import FILE, US, WRAPPER, Row
from tests.lab import FRIEND, SSHDFILTER, Lab, rulebook

_BARE_PORT = 2222


def milliseconds(host, *command):
    began = time.perf_counter()
    host.run(*command)
    return 1000 * (time.perf_counter() - began)


def login(plan):
    """Both sshds are on one host and take turns, so that the machine's moods touch both alike."""
    with running(WRAPPER) as contender:
        server = contender.server
        server.start_sshd("-p", _BARE_PORT, "-oPidFile=none", syslog=True)
        server.client.add_address(FRIEND)
        ssh = ["ssh", "-F/dev/null", "-oStrictHostKeyChecking=no", "-oUserKnownHostsFile=/dev/null"]
        ssh += ["-b", FRIEND, "-i", server.new_key("alice"), f"alice@{server.ip4}"]

        def overhead(turn):
            ports = (server.port, _BARE_PORT)[:: 1 if turn % 2 else -1]
            took = {port: milliseconds(server.client, *ssh, "-p", port, "true") for port in ports}
            return 100 * (took[server.port] / took[_BARE_PORT] - 1)

        turns = range(plan.size(30, 2))
        samples = plan.repeat(lambda: median(map(overhead, turns)), most=7, seconds=25, least=5)
    yield Row("A login through the wrapper, over one to bare sshd", "%", {US: samples}, most=2)


def status(plan):
    with running(FILE) as contender:
        server = contender.server
        for words in (["status"], ["list"], ["explain", FRIEND]):
            samples = plan.repeat(partial(milliseconds, server, SSHDFILTER, *words), 20, 3)
            yield Row(f"`{words[0]}`", "ms", {US: samples}, most=150)


def connect(plan):
    """The state knows many addresses, and each call finds a connection's worth of new lines."""
    with Lab() as lab:
        server = lab.server()
        server.write("/etc/sshdfilterrc", rulebook(*POLICY, logsource=LOG))
        server.write(LOG, "")
        sources = plan.size(1000, 10)
        lines = iter(logs.generate(10 * sources + 500, sources).splitlines(keepends=True))

        def visit(new_lines=5):
            with server.path(LOG).open("a") as log:
                log.writelines(islice(lines, new_lines))
            return milliseconds(server, SSHDFILTER, "connect", FRIEND)

        visit()
        visit(10 * sources)
        samples = plan.repeat(visit, most=30, seconds=5)
        # It also admits a client when it fails, which would be quick and mean nothing.
        assert server.json("list"), "connect has read nothing of the log"
    yield Row("`connect` for a known address", "ms", {US: samples}, most=100)
