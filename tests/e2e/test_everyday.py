"""Commands that must lose nothing, and those that a user of fail2ban reaches for."""

import json
import time

import pytest

from tests.e2e import test_commands
from tests.e2e.fleet.hub import Hub
from tests.e2e.test_commands import RULES, refusal
from tests.e2e.wrapper.versions import NEWEST, server_of
from tests.lab import FRIEND, GUESSER, GUESSER6, SSHDFILTER, rulebook, wait_for

NETWORK, INSIDER, NEIGHBOUR = "203.0.113.0/24", "203.0.113.5", "203.0.113.6"
host = test_commands.host


def left(server, *words):
    return {row["address"]: row["seconds_left"] for row in server.json("list", *words)}


def test_allow_lets_one_address_into_a_blocked_network(host):
    host.sshdfilter("block", NETWORK, INSIDER)
    assert host.sshdfilter("allow", INSIDER).stdout.splitlines() == [
        f"unblocked {INSIDER}",
        f"allowed {INSIDER} for good",
        f"the rest of {NETWORK} stays blocked",
    ]
    assert host.login(INSIDER) and not host.reachable(NEIGHBOUR)
    assert left(host) == {NETWORK: None}

    assert host.sshdfilter("disallow", INSIDER).stdout == f"{INSIDER} is no longer allowed\n"
    assert not host.reachable(INSIDER)
    assert host.sshdfilter("unblock", INSIDER).stdout == f"unblocked the whole network {NETWORK}\n"
    assert host.reachable(NEIGHBOUR)


def test_allow_gets_into_a_forced_block_and_ends_on_time(server):
    server.start_filter(RULES)
    server.sshdfilter("block", "--force", "198.51.100.0/24")
    server.sshdfilter("allow", GUESSER)
    assert server.reachable(GUESSER) and not server.reachable("198.51.100.67")
    server.sshdfilter("allow", "--force", GUESSER, "1")
    wait_for(lambda: not server.reachable(GUESSER), "the allowance to end")


def test_a_network_with_an_allowed_address_survives_export(lab):
    old, new = lab.server(), lab.server()
    for server in (old, new):
        server.start_filter(RULES)
    old.sshdfilter("block", "203.0.113.4/30")
    old.sshdfilter("allow", INSIDER)
    new.sshdfilter("import", "-", input=old.sshdfilter("export").stdout)
    assert new.reachable(INSIDER) and not new.reachable(NEIGHBOUR)
    plain = old.sshdfilter("export", "--format", "plain").stdout
    assert sorted(plain.split()) == ["203.0.113.4", "203.0.113.6/31"]


@pytest.mark.parametrize(("command", "words"), [("block", []), ("allow", ["--allowed"])])
def test_the_longer_stays_unless_forced(server, command, words):
    server.write("/etc/sshdfilterrc", rulebook(firewall="null"))
    server.sshdfilter(command, GUESSER)
    server.sshdfilter(command, GUESSER6, "1d")
    said = server.sshdfilter(command, GUESSER, GUESSER6, INSIDER, "8h").stdout.splitlines()
    assert said[0] == (
        f"{GUESSER} stays {command}ed for good, which is longer; --force shortens it to 8h"
    )
    assert said[1].startswith(f"{GUESSER6} stays {command}ed for another ")
    assert said[2] == f"{command}ed {INSIDER} for 8h"
    assert left(server, *words)[GUESSER] is None and left(server, *words)[GUESSER6] > 80_000

    assert server.json(command, GUESSER6, "2d")["kept"] == []
    server.sshdfilter(command, "--force", GUESSER, "8h")
    assert left(server, *words)[GUESSER] <= 8 * 3600 < 86400 < left(server, *words)[GUESSER6]


def test_a_block_by_hand_outlasts_the_withdrawal_of_a_longer_one(server):
    daemon = server.start_filter(rulebook(ip=[f"-{GUESSER}"], maxblocktime="3d"))
    server.guess(GUESSER)
    daemon.expect(f"blocked {GUESSER}")
    assert server.json("block", GUESSER, "1h")["kept"][0]["seconds_left"] > 86400
    server.write("/etc/sshdfilterrc", RULES)
    server.sshdfilter("reload")
    assert GUESSER in left(server) and not server.reachable(GUESSER)


def test_one_refusal_does_not_hide_what_was_done_for_the_others(server):
    server.start_filter(RULES)
    done = server.sshdfilter("ban", GUESSER, FRIEND, GUESSER6, "1h", check=False)
    assert done.returncode == 1 and f"{FRIEND} is refused" in done.stderr
    assert done.stdout == f"blocked {GUESSER} for 1h\nblocked {GUESSER6} for 1h\n"
    assert server.sshdfilter("unban", GUESSER, INSIDER).stdout.splitlines() == [
        f"unblocked {GUESSER}",
        f"{INSIDER} was not blocked; its count is cleared",
    ]
    answer = server.json("unban", GUESSER6)
    assert (answer["address"], answer["unblocked"]) == (GUESSER6, [GUESSER6])


def test_unblock_all_asks_first(host):
    host.sshdfilter("block", GUESSER, GUESSER6, NETWORK)
    host.sshdfilter("allow", "192.0.2.200")
    assert "give --yes" in refusal(host, "unblock", "--all")
    assert "Lift 3 blocks (3 permanent)?" in refusal(host, "unblock", "--all", input="n\n")
    assert len(left(host)) == 3
    assert host.sshdfilter("unblock", "--all", input="y\n").stdout == "lifted 3 blocks\n"
    assert host.reachable(GUESSER) and host.reachable(GUESSER6) and host.reachable(INSIDER)
    host.sshdfilter("block", GUESSER)
    assert host.json("unblock", "--all", "--yes")["unblocked"] == [GUESSER]
    assert left(host) == {} and len(left(host, "--allowed")) == 1


def test_disallow_keeps_the_history_and_list_shows_the_start(server):
    daemon = server.start_filter(RULES)
    before = time.time()
    server.guess(GUESSER, times=3)
    daemon.expect(f"blocked {GUESSER}")
    [row] = server.json("list")
    assert before - 1 <= row["since"] <= time.time() + 1
    began = time.strftime("%Y-%m-%d %H:%M", time.localtime(row["since"]))
    assert began in server.sshdfilter("list").stdout

    server.sshdfilter("allow", GUESSER, "198.51.100.64/28")
    assert (
        "still exempt, by the `allow` of a wider" in server.sshdfilter("disallow", GUESSER).stdout
    )
    assert server.json("disallow", "198.51.100.0/24")["disallowed"] == ["198.51.100.64/28"]
    answer = server.json("explain", GUESSER)
    assert (answer["ippolicy"], answer["offences"]) == (None, 1) and answer["history"]


def test_reload_waits_for_the_outcome(server):
    server.write("/etc/sshdfilterrc", RULES)
    assert "not running" in refusal(server, "reload")
    server.start_filter()
    server.sshdfilter("block", GUESSER)

    server.write("/etc/sshdfilterrc", "SECTION USERPOLICY\nmaxretry = 5\n")
    done = server.sshdfilter("reload", check=False)
    assert (done.returncode, done.stdout) == (1, "not reloaded; the old rulebook stays\n")
    assert "/etc/sshdfilterrc:2: maxretry is fail2ban's word" in done.stderr
    assert not server.reachable(GUESSER)

    server.write("/etc/sshdfilterrc", rulebook(ip=[f"+{INSIDER}"]))
    assert server.sshdfilter("reload").stdout == "reloaded\n"
    assert "it is exempt" in refusal(server, "block", INSIDER)


def test_status_warns_of_an_upgrade_that_is_not_running(server, tmp_path):
    server.start_filter(RULES)
    assert server.json("status")["warnings"] == []
    (tmp_path / "sitecustomize.py").write_text("import sshdfilter\nsshdfilter.__version__ = '99.0'")
    said = server.run(SSHDFILTER, "status", "--json", env={"PYTHONPATH": str(tmp_path)}).stdout
    [warning] = json.loads(said)["warnings"]
    assert "99.0 is installed" in warning


@pytest.mark.parametrize("running", [True, False], ids=["daemon", "no daemon"])
def test_commands_know_the_services(server, running):
    server.write("/var/log/mail.log", "")
    mail = "\nSECTION SERVICE dovecot\nlogsource=/var/log/mail.log\nports=143\n"
    server.write("/etc/sshdfilterrc", RULES + mail)
    if running:
        server.start_filter()
        assert "dovecot, protecting" in server.sshdfilter("status").stdout
    else:
        server.start_sshd()

    def listed(*words):
        return [(row["service"], row["address"]) for row in server.json("list", *words)]

    server.sshdfilter("block", GUESSER)
    server.sshdfilter("block", "--service", "dovecot", GUESSER, INSIDER)
    assert server.reachable(INSIDER)
    assert listed() == [("ssh", GUESSER), ("dovecot", GUESSER), ("dovecot", INSIDER)]
    assert "SERVICE" in server.sshdfilter("list").stdout
    exported = server.sshdfilter("export", "--service", "dovecot", "--format", "plain").stdout
    assert exported.split() == [GUESSER, INSIDER]

    assert server.sshdfilter("unblock", GUESSER, INSIDER).stdout.splitlines() == [
        f"unblocked {GUESSER} (ssh, dovecot)",
        f"unblocked {INSIDER} (dovecot)",
    ]
    server.sshdfilter("import", "--service", "dovecot", "-", input=exported)
    assert server.json("unblock", "--service", "ssh", GUESSER)["unblocked"] == []
    answer = server.json("allow", GUESSER)
    assert (len(answer["allowed"]), answer["unblocked"]) == (1, [GUESSER])
    assert listed("--allowed") == [("ssh", GUESSER), ("dovecot", GUESSER)]
    server.sshdfilter("delist", GUESSER, INSIDER)
    assert listed() == listed("--allowed") == []


def test_a_block_by_hand_and_the_fleets_longer_one(lab):
    hub = Hub(lab).start()
    server = hub.member()
    for address in (GUESSER, INSIDER, NEIGHBOUR):
        hub.send(address, seconds=86400)
    server.daemon.expect("blocked .* from elsewhere", count=3)
    assert server.json("block", GUESSER, "1h")["kept"][0]["seconds_left"] > 80_000
    for address in (GUESSER, INSIDER):
        hub.send(address, kind="withdraw")
    server.daemon.expect(f"unblocked {INSIDER}")
    assert left(server)[GUESSER] > 80_000

    asked = server.sshdfilter("unblock", "--all", input="y\n").stderr
    assert "cancel the fleet's reports" in asked
    hub.await_message("unblock", "server2", NEIGHBOUR)
    assert left(server) == {}


@pytest.mark.parametrize("command", ["allow", "unblock"])
def test_sshds_own_penalty_is_named(lab, command):
    server = server_of(lab, NEWEST, "PerSourcePenalties authfail:60 min:1", penalties=True)
    server.write("/etc/sshdfilterrc", RULES)
    assert "PerSourcePenalties may go on" in server.sshdfilter(command, INSIDER).stdout

    daemon = server.start_filter()
    assert server.json(command, INSIDER)["sshd"] is None
    server.guess(GUESSER)
    wait_for(lambda: not server.connect(GUESSER).recv(8).startswith(b"SSH-"), "the penalty")
    daemon.expect("penalty")
    assert "that penalty is lifted" in server.sshdfilter(command, GUESSER).stdout
    assert server.login(GUESSER)
