"""A rulebook's own patterns, good and bad, in the daemon."""

from tests.lab import FRIEND, GUESSER, rulebook

PAIR = r"""SECTION SSHDLOG
msg_failed_valid='\nFailed password for (.*) from ([[:xdigit:]:.]+) port \d+ \Qssh2\E\z'
map_failed_valid='push @res,$1; push @res,$2;'
"""


def test_they_can_do_all_the_work(server):
    daemon = server.start_filter(rulebook("1,1h = '^bob$'", patterns="none") + PAIR)
    server.guess(GUESSER, "bob", times=2)
    daemon.expect(f"blocked {GUESSER} for 1h: 2 failures, the last: failed login as 'bob'")


def test_a_mangled_map_is_named_and_the_packs_protect(server):
    mangled = PAIR.replace("$1", "1.5.5-1").replace("$2", "")
    daemon = server.start_filter(mangled + rulebook("0,1h = DEFAULT"))
    complaint = "/etc/sshdfilterrc:3: warning: bad map_failed_valid"
    assert complaint in daemon.output
    assert complaint in server.sshdfilter("check").stdout
    server.guess(GUESSER)
    daemon.expect(f"blocked {GUESSER} for 1h")


def test_a_pattern_that_would_run_for_years_holds_nothing_up(server):
    daemon = server.start_filter(rulebook("9 = '^(a+)+$'", "0,1h = INVALID"))
    server.guess(GUESSER, "a" * 60 + "b")
    daemon.expect("ran out of time")
    daemon.expect(f"blocked {GUESSER} for 1h")
    assert server.login(FRIEND)
    assert server.json("status")["faults"] == []
