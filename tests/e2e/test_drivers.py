"""The daemon, `connect` and `replay` drive one engine, and so decide alike."""

import re

from tests.e2e.loggers import AUTH_LOG, append, failure, logged
from tests.lab import FRIEND, GUESSER, GUESSER6, rulebook, wait_for

RULES = rulebook(
    "2,10m = DEFAULT",
    "0,1d = '^oracle$'",
    "1,1h = NOID",
    "never = '^backup$'",
    ip=["+203.0.113.0/24", "-198.51.100.99"],
    firewall="null",
    logsource=AUTH_LOG,
    debug=1,
)
LOG = logged(
    failure(FRIEND),
    f"Accepted password for alice from {FRIEND} port 4000 ssh2",
    failure(FRIEND, "backup", 4001),
    failure("203.0.113.5"),
    failure(GUESSER),
    f"message repeated 2 times: [ {failure(GUESSER)}]",
    failure(GUESSER6, "oracle"),
    "Did not receive identification string from 198.51.100.7 port 5",
    "Did not receive identification string from 198.51.100.7 port 6",
    failure("198.51.100.99"),
)


def decisions(text):
    return re.findall(r"event \w+ from .*", text)


def test_one_log_gives_the_same_decisions(lab):
    live, called = lab.server(), lab.server()
    live.write(AUTH_LOG, "")
    daemon = live.start_filter(RULES)
    append(live, LOG)
    daemon.expect("blocked 198.51.100.99")
    expected = decisions(daemon.output)
    assert len(expected) == 10 and sum("; blocks " in each for each in expected) == 4

    assert decisions(live.sshdfilter("replay", "-", input=LOG).stdout) == expected

    called.write("/etc/sshdfilterrc", RULES)
    called.write(AUTH_LOG, "")
    syslog = called.syslog()
    called.sshdfilter("connect", "192.0.2.200")
    wait_for(lambda: not called.pids("sshdfilter"), "the first call to end")
    append(called, LOG)
    called.sshdfilter("connect", "192.0.2.200")
    syslog.expect("blocked 198.51.100.99")
    assert decisions(syslog.output) == expected
