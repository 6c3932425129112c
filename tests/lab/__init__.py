"""The end-to-end lab: real servers and clients, each in namespaces of its own.

    def test_third_failure_blocks(lab):
        server = lab.server()
        daemon = server.start_filter(rulebook("2,10m = DEFAULT", firewall="nftables"))
        session = server.session(GUESSER)
        server.guess(GUESSER, times=3)
        daemon.expect(f"blocked {GUESSER} for 10m")
        assert not server.reachable(GUESSER)
        assert session.answers() and server.login(FRIEND)

Everything ends with the test. A failed test shows the output of every process that it started.

Fixtures (tests/conftest.py)
    lab        skips without root. `lab.server(...)` and `lab.host(name)` add hosts to one switch;
               the nth has `.ip4` 192.0.2.n and `.ip6` 2001:db8::n. `lab.client` is where ssh runs,
               and takes any source address on demand. `lab.unplug(host)`, `lab.replug(host)`.
    server     `lab.server()`
    root       only skips without root
    samples    the folder in $SSHDFILTER_SAMPLES; mark the test `samples`

Every host (machines.Machine) has private /run, /etc, /var/lib, /var/log and /dev, so /dev/log too.
/tmp, and with it `tmp_path`, is shared. Commands start in /.
    run(*words, check=True, input="", env={})    CompletedProcess, with text
    start(*words, env={}, **popen_options)       Process: .output .expect(regex, count=1) .pid
                                                 .running .signal(n) .wait() .stop() .popen
    path(name), read(name), write(name, content, mode), overlay(directory)
    pids(name), alive(pid), kill(pid, signal)    pids as the host sees them
    with host.network(): ...                     sockets and threads made here are the host's
    syslog()                                     listens on /dev/log; a Process, one message a line

A server (servers.Server; `lab.server(settings="", pam=False, hashed=CHEAP_HASH or DEBIAN_HASH)`)
has root, alice, bob and john.doe with PASSWORD, a host key and /etc/ssh/sshd_config.
    start_filter(rules, *arguments, ready=True, env={})   writes /etc/sshdfilterrc unless `rules` is
                                                 None, runs `sshdfilter -D -e`, waits for `ready:`
    start_sshd(*arguments, syslog=False)         plain sshd, once it listens
    sshdfilter(*words, check=True), json(*words) a command; `json` adds --json and parses
    port                                         where clients go, 22 at first; or pass `port=`
    reachable(source)                            one SYN that sshd never sees; False takes 0.5 s
    guess(source, user="alice", times=1, per_connection=3)     how many verdicts came back
    guess_in_parallel(source, connections=16, times=3)         the same; leaves them open
    login(source, user="alice", password=PASSWORD, keys=[], agent=None)    True or False
    session(source, ...)                         logged in and held: .answers() .logout()
    ssh(source, user, options=[])                step by step: .prompted() .guess(n) .login()
    new_key(authorised_for=None), agent(keys)    a key file; an agent's socket
    connect(source)                              a plain TCP socket, for probes and bad banners
    raw(source)                                  any bytes as a name or a farewell:
                                                 .password(user, password) .disconnect(text)
    connections(source)                          how many sshd still holds from there

`wait_for(condition, what, timeout=30)` returns the condition's first true value.
"""

from sshdfilter.selftest.processes import TimedOut, wait_for
from sshdfilter.selftest.server import CHEAP_HASH, PASSWORD
from tests.lab.network import Lab
from tests.lab.servers import DEBIAN_HASH, SSHDFILTER, rulebook

# Source addresses. Each IPv6 one is in a /64 of its own.
GUESSER, FRIEND = "198.51.100.66", "198.51.100.10"
GUESSER6, FRIEND6 = "2001:db8:66::66", "2001:db8:10::10"

__all__ = [
    "CHEAP_HASH",
    "DEBIAN_HASH",
    "FRIEND",
    "FRIEND6",
    "GUESSER",
    "GUESSER6",
    "PASSWORD",
    "SSHDFILTER",
    "Lab",
    "TimedOut",
    "rulebook",
    "wait_for",
]
