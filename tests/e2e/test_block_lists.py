"""`import` and `export` with a real firewall, and with the other tools' own code."""

import json
import re
import sys
import time
from pathlib import Path

import pexpect
import pytest

from sshdfilter.blocklists import reader
from sshdfilter.selftest.hosts import PATH
from tests.e2e.loggers import AUTH_LOG, start_rsyslog
from tests.lab import FRIEND, GUESSER, GUESSER6, SSHDFILTER, rulebook, wait_for
from tests.unit.test_terminal import EAGER

RULES = rulebook("2,10m = DEFAULT", ip=[f"+{FRIEND}"], firewall="nftables")
SSHGUARD = "/usr/libexec/sshguard/sshg-blocker"

BANS = "/var/lib/fail2ban/fail2ban.sqlite3"
JAILS = "[sshd]\nenabled = true\nbackend = polling\nbanaction = dummy\nbantime = 2h\n"
BAN = """
import sys, time
from fail2ban.server.database import Fail2BanDb
from fail2ban.server.jail import Jail
from fail2ban.server.ticket import FailTicket

db = Fail2BanDb(sys.argv[1])
for name, address, age, seconds in [
    ("sshd", "203.0.113.1", 600, 3600),
    ("sshd", "203.0.113.2", 7200, 3600),
    ("sshd", "2001:db8:3::3", 7200, -1),
    ("sshd", "203.0.113.4", 0, 600),
    ("recidive", "203.0.113.4", 0, 604800),
    ("postfix", "203.0.113.5", 0, 3600),
]:
    jail = Jail(name, backend="polling", db=db)
    db.addJail(jail)
    ticket = FailTicket(address, time.time() - age)
    ticket.setBanTime(seconds)
    db.addBan(jail, ticket)
db.close()
"""


@pytest.fixture
def host(server):
    """No daemon runs, and no firewall is needed."""
    server.write("/etc/sshdfilterrc", rulebook("2,10m = DEFAULT", firewall="null"))
    return server


def take(server, text, *words):
    return server.run(SSHDFILTER, "import", *words, "-", input=text, check=False)


def ends(server):
    return {row["address"]: row["expires"] for row in server.json("list")}


def test_an_import_blocks_all_but_the_exempt_and_names_bad_lines(server):
    server.start_filter(RULES)
    done = take(server, f"{GUESSER}\nnonsense\n{FRIEND}\n198.51.100.0/24\n127.0.0.1\n{GUESSER6}\n")
    assert done.returncode == 1
    assert done.stdout == "standard input (plain): 2 blocked, 3 refused, 1 bad\n"
    assert [line.split(":")[1] for line in done.stderr.splitlines()] == ["2", "3", "4", "5"]
    assert not server.reachable(GUESSER) and not server.reachable(GUESSER6)
    assert server.login(FRIEND)


def test_the_session_that_imports_is_not_blocked(host):
    typed_in = {"SSH_CONNECTION": f"{GUESSER} 50000 192.0.2.1 22"}
    done = host.run(SSHDFILTER, "import", "--json", "-", input=f"sshd: {GUESSER}", env=typed_in)
    assert [each["address"] for each in json.loads(done.stdout)["refused"]] == [GUESSER]
    assert ends(host) == {}


def test_a_round_trip_keeps_ends_permanence_and_exemptions(lab, host):
    for words in ("block 203.0.113.1 3h", "block 2001:db8:5::/48 forever", "allow 203.0.113.9 2d"):
        host.sshdfilter(*words.split())
    other = lab.server()
    other.start_filter(RULES)
    sent = host.sshdfilter("export").stdout
    assert take(other, sent).stdout == "standard input (sshdfilter): 2 blocked, 1 allowed\n"
    back = other.sshdfilter("export", "--json").stdout
    assert [json.loads(line) for line in back.splitlines()] == [
        pytest.approx(json.loads(line), abs=120) for line in sent.splitlines()
    ]
    assert ends(other)["2001:db8:5::/48"] is None
    assert "exempt" in take(other, "203.0.113.9").stderr


def test_an_import_shortens_nothing(host):
    host.sshdfilter("block", "203.0.113.1", "forever")
    host.sshdfilter("allow", "203.0.113.9", "forever")
    take(host, "203.0.113.1\n203.0.113.2", "--time", "1h")
    soon = time.time() + 3600
    assert take(
        host, json.dumps({"type": "allow", "address": "203.0.113.9", "expires": soon})
    ).stdout
    assert ends(host) == {"203.0.113.1": None, "203.0.113.2": pytest.approx(soon, abs=120)}
    assert '"203.0.113.9", "expires": null' in host.sshdfilter("export").stdout


def test_a_long_list_arrives_whole(server):
    server.start_filter(RULES)
    addresses = [f"198.18.{n // 250}.{n % 250}" for n in range(2500)]
    assert take(server, "\n".join(addresses)).returncode == 0
    assert server.sshdfilter("export", "--format", "plain").stdout.split() == addresses
    assert not server.reachable(addresses[-1])


def test_an_import_has_a_bar_on_a_terminal(host):
    host.write("/run/feed", "203.0.113.1")
    with host.launching(sys.executable, "-c", EAGER, "import", "/run/feed") as words:
        child = pexpect.spawn(words[0], words[1:], env={"PATH": PATH, "TERM": "xterm"}, timeout=60)
    with child:
        assert re.search("importing.*100%.*1 blocked", child.read().decode(), re.S)


def test_fail2bans_own_database(host, tmp_path):
    path = tmp_path / "fail2ban #1?.sqlite3"
    host.run("/usr/bin/python3", "-c", BAN, str(path))
    before, now = path.read_bytes(), time.time()
    done = host.json("import", str(path))
    assert (done["format"], done["expired"], done["other_services"]) == ("fail2ban", 1, 1)
    assert ends(host) == {
        "203.0.113.1": pytest.approx(now + 3000, abs=120),
        "2001:db8:3::3": None,
        "203.0.113.4": pytest.approx(now + 604800, abs=120),
    }
    assert path.read_bytes() == before
    piped = host.run("sh", "-c", 'cat "$1" | "$0" import -', SSHDFILTER, str(path))
    assert "(fail2ban): 3 blocked" in piped.stdout


def test_the_bans_of_a_running_fail2ban(host, tmp_path):
    path = str(tmp_path / "fail2ban.sqlite3")
    host.write("/etc/fail2ban/fail2ban.local", f"[Definition]\ndbfile = {path}\n")
    host.write("/etc/fail2ban/jail.local", JAILS)
    host.write("/var/log/auth.log", "")
    host.start("fail2ban-server", "-f", "-x", "start").expect("Server ready")
    for order, bans in (("banip 203.0.113.1 203.0.113.2", 2), ("unbanip 203.0.113.2", 1)):
        host.run("fail2ban-client", "set", "sshd", *order.split())
        wait_for(lambda n=bans: len(reader.read(path)[1].blocks) == n, "fail2ban to store it")
    host.sshdfilter("import", path)
    assert ends(host) == {"203.0.113.1": pytest.approx(time.time() + 7200, abs=120)}
    host.run("fail2ban-client", "set", "sshd", "banip", "2001:db8:3::3")
    listed = host.run("fail2ban-client", "get", "sshd", "banip").stdout
    assert take(host, listed).returncode == 0
    assert ends(host) == {"203.0.113.1": None, "2001:db8:3::3": None}


@pytest.mark.parametrize("action", ["nftables", "iptables-multiport"])
def test_the_manuals_move_from_a_running_fail2ban_leaves_no_gap(server, action):
    manual = (Path(__file__).parents[2] / "docs/from-other-tools.md").read_text()
    section = manual.partition("## Moving over")[2].partition("\n## ")[0]
    steps = re.findall(r"^ +(?:sudo |(?=printf ))(.*)", section, re.M)
    assert len(steps) >= 6
    for folder in ("/var/lib/fail2ban", "/run/fail2ban"):
        server.path(folder).mkdir(exist_ok=True)
    server.empty("/etc/fail2ban/jail.d")
    jail = JAILS.replace("dummy", action) + f"maxretry = 3\nignoreip = {FRIEND}\n"
    server.write("/etc/fail2ban/jail.local", jail)
    server.write(AUTH_LOG, "")
    start_rsyslog(server)
    server.start("fail2ban-server", "-f", "-x", "start").expect("Server ready")
    sshd = server.start_sshd(syslog=True)
    server.guess(GUESSER, times=3)
    wait_for(lambda: not server.reachable(GUESSER), "fail2ban's ban")
    wait_for(lambda: GUESSER.encode() in server.path(BANS).read_bytes(), "fail2ban to store it")

    for step in steps:
        if step == "sshdfilter install":  # no init system runs here
            sshd.stop()
            server.start_filter(RULES)
        elif not step.startswith("systemctl"):
            command = step.replace("sudo ", "").replace("sshdfilter ", f"{SSHDFILTER} ", 1)
            server.run("sh", "-ec", command)
        assert not server.reachable(GUESSER), step

    assert "Number of jail:\t0" in server.run("fail2ban-client", "status").stdout
    assert "f2b-sshd" not in server.run("iptables-save").stdout
    assert ends(server) == {GUESSER: pytest.approx(time.time() + 7200, abs=300)}
    server.guess(GUESSER6, times=3)
    wait_for(lambda: not server.reachable(GUESSER6), "our block")
    server.sshdfilter("unban", GUESSER)
    assert server.login(GUESSER)


def test_sshguard_and_we_read_each_others_blacklist(host, tmp_path):
    path = tmp_path / "blacklist.db"
    take(host, "203.0.113.1\n2001:db8:3::3\n198.18.0.0/24")
    exported = host.sshdfilter("export", "--format", "sshguard")
    assert "1 left out" in exported.stderr
    path.write_text(exported.stdout)
    attacks = "100 203.0.113.7 4 10\n" * 3
    orders = host.run(SSHGUARD, "-a", "30", "-b", f"30:{path}", input=attacks).stdout
    assert "block 203.0.113.1 4" in orders and "block 2001:db8:3::3 6" in orders
    assert host.json("import", str(path))["format"] == "sshguard"
    assert ends(host)["203.0.113.7"] is None


def test_libwrap_obeys_an_exported_hosts_deny(host):
    take(host, f"198.51.100.64/26\n{GUESSER6}/64")
    host.write("/etc/hosts.deny", host.sshdfilter("export", "--format", "hosts").stdout)
    syslog = host.syslog()  # libwrap writes there whatever sshd is told
    host.start_sshd()
    assert host.login(FRIEND)
    for count, source in enumerate((GUESSER, GUESSER6), 1):
        with host.connect(source):
            syslog.expect("refused connect", count=count)


def test_sentrys_white_folder_outweighs_its_black_one(host):
    for name in ("black/203/0/113/1", "black/203/0/113/2", "white/203/0/113/2"):
        host.run("install", "-D", "/dev/null", f"/var/lib/sentry/{name}")
    host.sshdfilter("block", "203.0.113.2")
    said = host.sshdfilter("import", "/var/lib/sentry").stdout
    assert said == "/var/lib/sentry (sentry): 1 blocked, 1 allowed, 1 unblocked, 1 refused\n"
    assert ends(host) == {"203.0.113.1": None}
