"""status, list, explain, block, unblock, allow and delist, with the daemon and without."""

import signal
import time

import pytest

from tests.lab import FRIEND, FRIEND6, GUESSER, GUESSER6, SSHDFILTER, rulebook

RULES = rulebook("2,10m = DEFAULT", "0,1h = '^root$'", "0,1d = DIRTY", ip=[f"+{FRIEND}"])


@pytest.fixture(params=["daemon", "no daemon"])
def host(server, request):
    server.write("/etc/sshdfilterrc", RULES)
    if request.param == "daemon":
        server.start_filter()
    else:
        server.start_sshd()
    return server


def refusal(server, *words, **options):
    done = server.sshdfilter(*words, check=False, **options)
    assert (done.returncode, done.stdout) == (1, "")
    return done.stderr


def test_block_and_unblock_take_effect_before_they_return(host):
    assert host.sshdfilter("block", GUESSER, "3h").stdout == f"blocked {GUESSER} for 3h\n"
    assert not host.reachable(GUESSER)
    assert host.json("block", "2001:DB8:66::/48")["blocked"] == ["2001:db8:66::/48"]
    assert not host.reachable(GUESSER6)
    assert host.reachable(FRIEND6)

    timed, permanent = host.json("list")
    assert (timed["address"], timed["rule"]) == (GUESSER, "sshdfilter block")
    assert abs(timed["expires"] - time.time() - 3 * 3600) < 300
    assert permanent["expires"] is None

    assert host.sshdfilter("unblock", f"::ffff:{GUESSER}").stdout == f"unblocked {GUESSER}\n"
    assert host.reachable(GUESSER)
    assert host.json("unblock", GUESSER6)["unblocked"] == ["2001:db8:66::/48"]
    assert host.reachable(GUESSER6)
    assert host.sshdfilter("list").stdout == "nothing is blocked\n"


def test_allow_lifts_a_block_until_delist(host):
    host.sshdfilter("block", GUESSER)
    assert host.json("allow", "198.51.100.64/28", "8h")["unblocked"] == [GUESSER]
    assert host.reachable(GUESSER)
    assert [row["address"] for row in host.json("list", "--allowed")] == ["198.51.100.64/28"]
    assert "it is exempt" in refusal(host, "block", GUESSER)

    host.sshdfilter("delist", "198.51.100.64/28")
    assert host.json("list", "--allowed") == []
    assert host.json("block", GUESSER)["blocked"] == [GUESSER]


def test_block_spares_exempt_addresses_unless_forced(host):
    assert f"covers an exempt address (+{FRIEND})" in refusal(host, "block", "198.51.100.0/24")
    assert "exempt" in refusal(host, "block", host.ip4)
    assert "exempt" in refusal(host, "block", "::/0")
    assert host.json("list") == []
    host.sshdfilter("block", "--force", "198.51.100.0/24")
    assert not host.reachable(FRIEND)


def test_block_spares_the_session_that_it_is_typed_in(lab):
    # `env -i` hides SSH_CONNECTION from the command, as sudo does.
    typed = f"env -i {SSHDFILTER} block 198.51.100.64/28 2>/run/said; echo logged-in"
    server = lab.server(f"ForceCommand {typed}")
    server.start_filter(RULES)
    assert server.login(GUESSER, "root")
    assert f"this SSH session comes from {GUESSER}; --force" in server.read("/run/said")
    assert server.json("list") == []


def test_what_was_done_without_the_daemon_holds_once_it_starts(server):
    server.write("/etc/sshdfilterrc", RULES)
    server.sshdfilter("block", "203.0.113.5")
    server.sshdfilter("allow", GUESSER)
    server.start_filter()
    assert not server.reachable("203.0.113.5")
    assert server.guess(GUESSER, "root", times=2) == 2
    assert server.login(GUESSER)


def test_unblock_after_a_clean_stop_puts_no_rule_back(server):
    daemon = server.start_filter(RULES)
    server.sshdfilter("block", GUESSER)
    server.sshdfilter("block", GUESSER6)
    daemon.stop()
    server.sshdfilter("unblock", GUESSER)
    assert server.run("nft", "list", "ruleset").stdout == ""
    assert [row["address"] for row in server.json("list")] == [GUESSER6]


def test_block_after_a_clean_stop_puts_back_no_block_that_is_now_exempt(server):
    daemon = server.start_filter(RULES)
    server.sshdfilter("block", GUESSER)
    daemon.stop()
    server.write("/etc/sshdfilterrc", rulebook(ip=[f"+{GUESSER}"]))
    server.sshdfilter("block", "203.0.113.5")
    ruleset = server.run("nft", "list", "ruleset").stdout
    assert "203.0.113.5" in ruleset and GUESSER not in ruleset


def test_explain_unblock_and_delist_follow_the_count(server):
    daemon = server.start_filter(RULES + rulebook(escalate=2))
    server.guess(GUESSER, times=3)
    daemon.expect(f"blocked {GUESSER}")
    explained = server.sshdfilter("explain", GUESSER, "root").stdout
    assert "line 3: 0,1h = '^root$'" in explained
    assert f"{GUESSER} for another" in explained
    assert f"line 6: +{FRIEND}" in server.sshdfilter("explain", FRIEND).stdout

    server.sshdfilter("unblock", GUESSER)
    assert server.guess(GUESSER, times=2) == 2
    answer = server.json("explain", GUESSER)
    assert (answer["count"], answer["offences"], answer["blocks"]) == (2, 1, [])

    server.sshdfilter("delist", GUESSER)
    answer = server.json("explain", GUESSER)
    assert (answer["count"], answer["offences"], answer["history"]) == (0, 0, [])


def test_explain_without_root_goes_by_the_rulebook(server):
    server.write("/etc/sshdfilterrc", RULES)
    said = server.run("unshare", "--user", SSHDFILTER, "explain", GUESSER, "bob").stdout
    assert "2,10m = DEFAULT" in said and "showing the rulebook only" in said


def test_client_text_puts_no_control_sequence_on_the_terminal(server):
    daemon = server.start_filter(RULES)
    server.raw(GUESSER).password("\x1b]0;x\x07\x9b2J\u202e\r", timeout=0.2)
    daemon.expect(f"blocked {GUESSER}")
    for words in (["list"], ["explain", GUESSER], ["report"], ["status"], ["list", "--json"]):
        said = server.sshdfilter(*words).stdout + daemon.output
        assert said.replace("\n", "").isprintable(), words


def test_status_tells_monitoring_whether_protection_works(server):
    assert server.sshdfilter("status", check=False).returncode == 1
    assert server.json("status")["running"] is False

    daemon = server.start_filter(RULES)
    assert server.login(FRIEND)
    status = server.json("status", check=True)
    assert status["sshd_pid"] == server.pids("sshd")[0]
    assert (status["firewall"], status["unrecognised"]) == ("nftables", 0)
    assert 0 <= status["last_record_age"] < 300
    said = server.sshdfilter("status").stdout
    assert f"pid {status['sshd_pid']}" in said and "0 unrecognised, the last" in said

    daemon.signal(signal.SIGTSTP)
    daemon.expect("suspended")
    assert server.sshdfilter("status", check=False).returncode == 1


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["block", "192.0.2.256"], "'192.0.2.256' is not an address"),
        (["block", GUESSER, "3 fortnights"], "'3 fortnights' is not a time"),
        (["allow", "\x1b[2J"], r"'\x1b[2J' is not an address"),
        (["explain", "192.0.2.0/24"], "name one address in it"),
        (["stauts"], "did you mean status?"),
        (["-p"], "-p needs a value"),
    ],
)
def test_wrong_usage_exits_2(server, words, complaint):
    done = server.sshdfilter(*words, check=False)
    assert done.returncode == 2
    assert complaint in done.stderr


def test_full_disk_on_standard_output_is_one_line(server):
    done = server.run("sh", "-c", f"{SSHDFILTER} list >/dev/full", check=False)
    assert (done.returncode, done.stderr) == (1, "sshdfilter: No space left on device\n")
