"""Under a real systemd, on OpenSSH 10. A boot is dear, so each test is a whole story."""

import re
import signal
import subprocess

import pytest

from tests.e2e.install.guest import CHECKOUT, PROGRAM
from tests.lab import FRIEND, GUESSER, GUESSER6, rulebook, wait_for

pytestmark = pytest.mark.xdist_group("systemd")

MAN = "/usr/local/share/man"
TIMER = "sshdfilter-feeds.timer"
OTHER = "198.51.100.20"
OPTIONS = "echo \"SSHD_OPTS='-o MaxAuthTries=9'\" >> /etc/default/ssh\n"
# On a port that sshd_config does not name, so an sshd that answers has been given the socket.
SOCKET = """systemctl -q disable ssh.service; systemctl -q enable ssh.socket
cd /etc/systemd/system; mkdir ssh.socket.d
printf '[Socket]\\nListenStream=\\nListenStream=2200\\n' > ssh.socket.d/port.conf
"""
# systemd-notify up to version 245 sends as its parent, and exits without waiting to be heard.
OLD_NOTIFY = """#!/usr/bin/python3
import os, socket, struct, sys
if sys.argv[1] == "--version":
    sys.exit(print("systemd 245 (245.4-4ubuntu3)"))
text = "\\n".join(sys.argv[1:]).replace("--ready", "READY=1").replace("--status", "STATUS")
parent = (socket.SOL_SOCKET, socket.SCM_CREDENTIALS, struct.pack("iII", os.getppid(), 0, 0))
link = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
link.sendmsg([text.encode()], [parent], 0, os.environ["NOTIFY_SOCKET"])
"""
both_ways = pytest.mark.parametrize("socket", ["", SOCKET], ids=["service", "socket"])


def unit(guest, name):
    return guest.sh(f"systemctl show --value -p {name} ssh.service")


def guards(guest, session):
    status = guest.protecting()
    assert int(unit(guest, "MainPID")) == status["pid"] and unit(guest, "ActiveState") == "active"
    assert guest.login(OTHER) and session.answers()
    return status


def reload(guest, service):
    starts = guest.journal().count("Server listening")
    guest.remotely("systemctl", "reload", service)
    wait_for(lambda: guest.journal().count("Server listening") > starts, "sshd's reload")


def before_each_start(guest, script):
    guest.write("/run/trap", script)
    trap = "[Service]\nExecStartPre=/bin/sh /run/trap\n"
    guest.write("/run/systemd/system/ssh.service.d/trap.conf", trap)
    guest.sh("systemctl daemon-reload")


def fails_unless(guest, condition, *words):
    before_each_start(guest, condition)
    failed = guest.remotely(PROGRAM, *words, "--yes", check=False)
    assert failed.returncode == 1 and "everything was put back, and sshd answers" in failed.stderr
    guest.write("/run/trap", "")


def is_plain(guest, session):
    assert guest.login(OTHER) and session.answers()
    assert guest.read(f"/proc/{unit(guest, 'MainPID')}/comm") == "sshd\n"
    assert unit(guest, "ActiveState") == "active"


@both_ways
def test_from_install_to_uninstall(boot, socket):
    guest = boot(OPTIONS + socket)
    session, before = guest.session(FRIEND), guest.files()
    limits = "grep -E '^(Cap|NoNewPrivs|Seccomp|SigIgn|Umask)' /proc/self/status; nice; ulimit -a"
    free = guest.remotely("sh", "-c", limits).stdout

    plan = guest.remotely(PROGRAM, "install", "--dry-run").stdout
    assert f"exempt {FRIEND}," in plan and ("started by ssh.socket" in plan) == bool(socket)
    assert "warning" not in plan
    assert guest.remotely(PROGRAM, "install", input="n\n", check=False).returncode == 1
    assert guest.files() == before

    done = guest.remotely(PROGRAM, "install", input="y\n").stdout
    assert f"sshd answers at 127.0.0.1:{guest.port}," in done
    first = guards(guest, session)
    assert "MaxAuthTries=9" in guest.read(f"/proc/{first['sshd_pid']}/cmdline")
    assert guest.remotely("sh", "-c", limits).stdout == free
    assert guest.sh("systemd-analyze --man=no verify ssh.service ssh.socket 2>&1") == ""
    assert guest.sh(f"systemd-analyze --man=no verify {TIMER} 2>&1") == ""
    pages = {page.name: page.read_text() for page in guest.path(MAN).glob("man[58]/*")}
    assert pages.keys() == {page.name for page in (CHECKOUT / "docs/man").iterdir()}
    assert all("sshdfilter" in text for text in pages.values())

    installed = guest.files()
    assert "already installed" in guest.remotely("sshdfilter", "install", "--yes").stdout
    assert guest.files() == installed and guest.protecting()["pid"] == first["pid"]

    assert guest.guess(GUESSER, times=5) == 5 and guest.reachable(GUESSER)
    guest.guess(GUESSER)
    wait_for(lambda: not guest.reachable(GUESSER), "the block")
    assert guest.guess(FRIEND, times=24) == 24 and guest.reachable(FRIEND)
    assert f"Failed password for alice from {GUESSER}" in guest.journal()
    assert guest.json("status")["unrecognised"] == 0

    guest.write("/etc/sshdfilterrc", rulebook("0,1h = DEFAULT"))
    reload(guest, "ssh")
    assert guards(guest, session)["pid"] == first["pid"]
    guest.guess(GUESSER6)
    wait_for(lambda: not guest.reachable(GUESSER6), "a block by the new rulebook")

    guest.remotely("systemctl", "restart", "ssh")
    second = guards(guest, session)
    assert second["pid"] != first["pid"] and not guest.reachable(GUESSER)

    guest.remotely("sh", "-c", "dpkg -i /spares/openssh-server*.deb")
    assert guards(guest, session)["pid"] != second["pid"] and not guest.reachable(GUESSER)

    assert guest.sh("systemctl list-units --failed --plain --no-legend 'ssh*'") == ""
    guest.remotely("systemctl", "restart", "ssh")
    guards(guest, session)

    guest.reboot()
    assert guest.protecting()["blocks"] == 2 and not guest.reachable(GUESSER)
    session = guest.session(FRIEND)

    guest.remotely("sshdfilter", "uninstall", "--yes")
    is_plain(guest, session)
    assert guest.sh("nft list ruleset") == "" and guest.reachable(GUESSER)
    assert {line.split()[-1] for line in guest.files() ^ before} == {"/etc/sshdfilterrc", "644"}
    assert len(guest.json("list")) == 2

    guest.remotely(PROGRAM, "uninstall", "--purge", "--yes")
    assert guest.files() == before and not guest.path("/var/lib/sshdfilter").exists()


@both_ways
def test_sshd_answers_whatever_fails(boot, socket):
    guest = boot(socket)
    session, before = guest.session(FRIEND), guest.files()

    guest.write("/etc/ssh/sshd_config.d/bad.conf", "Nonsense yes\n")
    refused = guest.sshdfilter("install", "--yes", check=False)
    assert refused.returncode == 1 and "Bad configuration option: Nonsense" in refused.stderr
    guest.sh("rm /etc/ssh/sshd_config.d/bad.conf")
    assert guest.files() == before

    # A start that fails only once the filter is in place, so that for a moment there is no sshd.
    fails_unless(guest, "test ! -e /etc/default/sshdfilter", "install")
    is_plain(guest, session)
    assert guest.files() == before and not guest.path("/var/lib/sshdfilter").exists()
    assert guest.sh("nft list ruleset") == ""

    guest.remotely(PROGRAM, "install", "--yes")
    guest.sshdfilter("block", GUESSER)
    # systemd may have tried a start while the failed install was being undone.
    earlier = len(guest.journal("-p err"))
    for _ in range(2):
        pid = guards(guest, session)["pid"]
        guest.kill(pid, signal.SIGKILL)
        wait_for(lambda pid=pid: unit(guest, "MainPID") not in ("0", str(pid)), "a restart")
        wait_for(lambda: unit(guest, "ActiveState") == "active", "the restart to end")
    assert not guest.reachable(GUESSER)
    guest.kill(guards(guest, session)["pid"], signal.SIGKILL)
    wait_for(lambda: "died three times" in unit(guest, "StatusText"), "the launcher to give up")
    wait_for(lambda: unit(guest, "ActiveState") == "active", "plain sshd")
    is_plain(guest, session)

    package = guest.sh("echo /opt/sshdfilter/lib/*/site-packages/configobj")
    for part in (package, "/opt/sshdfilter/bin/python3", "/usr/local/libexec/sshdfilter/launch"):
        guest.sh(f"mv {part} {part}.gone; systemctl reset-failed ssh; systemctl restart ssh")
        is_plain(guest, session)
        guest.sh(f"mv {part}.gone {part}")
    errors = guest.journal("-p err")[earlier:]
    assert set(re.findall(r"]: \S+ (.*); starting plain sshd, which blocks no one", errors)) == {
        "died three times in a minute",
        "did not start (exit status 1)",
        "did not start (exit status 127)",
        "is gone",
    }

    guest.remotely(PROGRAM, "install", "--yes")
    guards(guest, session)


def test_a_dropped_session_a_failed_update_and_a_failed_uninstall(boot):
    guest = boot("echo perl > /usr/local/sbin/sshdfilter")
    session, before = guest.session(FRIEND), guest.files()
    before_each_start(guest, "touch /run/waiting; until [ -e /run/go ]; do sleep 0.05; done")
    install = guest.start(PROGRAM, "install", "--yes", stdout=subprocess.PIPE)
    wait_for(guest.path("/run/waiting").exists, "the moment without sshd")
    install.popen.stdout.close()
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
        install.signal(number)
    assert "is at work" in guest.sshdfilter("uninstall", "--yes", check=False).stderr
    guest.write("/run/go", "")
    assert install.wait() == 0
    guards(guest, session)

    installed = guest.files()
    guest.write("/run/other", rulebook("1,1h = DEFAULT"))
    fails_unless(guest, "! grep other /etc/default/sshdfilter", "install", "--config", "/run/other")
    fails_unless(guest, "test -e /etc/default/sshdfilter", "uninstall")
    assert guards(guest, session)["config"] == "/etc/sshdfilterrc" and guest.files() == installed

    options = guest.read("/etc/default/ssh")
    guest.sh("echo 'SSHD_OPTS=-p2200' >> /etc/default/ssh; systemctl restart ssh")
    guest.port = 2200
    assert "answers at 127.0.0.1:2200" in guest.sshdfilter("uninstall", "--purge", "--yes").stdout
    is_plain(guest, session)
    guest.write("/etc/default/ssh", options)
    assert guest.files() == before

    guest.sshdfilter("install", "--yes")
    guest.sh("dpkg -r openssh-server")
    guest.sshdfilter("uninstall", "--yes")
    assert not guest.path("/usr/local/libexec/sshdfilter").exists()


def test_standalone_follows_the_journal(boot):
    guest = boot()
    session, before, sshd = guest.session(FRIEND), guest.files(), unit(guest, "MainPID")
    install = ("install", "--standalone", "--yes")
    assert guest.json(*install)["changed"] and not guest.json(*install)["changed"]
    assert guest.protecting()["sources"] == ["journal"] and unit(guest, "MainPID") == sshd
    refreshed = guest.json("install", "--refresh", "--yes")
    assert refreshed["changed"] and refreshed["warnings"] == []
    assert "uninstall it first" in guest.sshdfilter("install", "--yes", check=False).stderr
    guest.guess(GUESSER, times=6)
    wait_for(lambda: not guest.reachable(GUESSER), "the block")
    assert guest.login(OTHER) and session.answers()

    guest.reboot()
    assert guest.protecting()["blocks"] == 1 and not guest.reachable(GUESSER)
    assert guest.sh(f"systemctl is-active {TIMER}") == "active"
    # What the timer starts: a feed that has changed, on a server of the guest's own.
    guest.sh("systemd-run -q python3 -m http.server -d /srv -b 127.0.0.1 8000")
    guest.write("/srv/list", "203.0.113.1\n")
    feed = ("import", "--feed", "ours", "http://127.0.0.1:8000/list")
    wait_for(lambda: not guest.sshdfilter(*feed, check=False).returncode, "the feed's server")
    guest.write("/srv/list", "203.0.113.2\n")
    guest.sh("systemctl start sshdfilter-feeds.service")
    assert {row["address"] for row in guest.json("list")} == {GUESSER, "203.0.113.2"}
    session, sshd = guest.session(FRIEND), unit(guest, "MainPID")
    guest.remotely("sshdfilter", "uninstall", "--purge", "--yes")
    assert guest.files() == before and guest.sh("nft list ruleset") == ""
    assert not guest.path("/var/lib/sshdfilter").exists()
    assert unit(guest, "MainPID") == sshd and session.answers()


def test_other_services_on_a_host_without_sshd(boot):
    guest = boot()
    guest.sh("dpkg -P openssh-server")
    guest.write("/var/log/dovecot.log", "")
    before = guest.files()
    refused = guest.sshdfilter("install", "--yes", check=False)
    assert refused.returncode == 1 and "--standalone" in refused.stderr

    install = ("install", "--standalone", "--services", "dovecot", "--yes")
    assert guest.json(*install)["changed"] and not guest.json(*install)["changed"]
    status = guest.protecting()
    assert [each["name"] for each in status["services"]] == ["dovecot"]
    guest.sh("systemd-run -q python3 -m http.server 143")
    wait_for(lambda: guest.reachable(GUESSER, port=143), "something on the port")
    line = f"imap-login: Info: Disconnected (auth failed, 9 attempts in 2 secs): user=<root>, \
method=PLAIN, rip={GUESSER}, lip={guest.ip4}"
    guest.sh(f"echo \"$(date '+%b %d %T') {line}\" >> /var/log/dovecot.log")
    wait_for(lambda: not guest.reachable(GUESSER, port=143), "the block")

    # Frozen and then killed, the filter leaves every chain in the firewall.
    guest.kill(status["pid"], signal.SIGSTOP)
    guest.sh("systemctl stop --no-block sshdfilter; systemctl kill -s KILL sshdfilter")
    assert "dovecot" in guest.sh("nft list ruleset")
    guest.sshdfilter("uninstall", "--purge", "--yes")
    assert guest.sh("nft list ruleset") == "" and guest.files() == before
    assert not guest.path("/var/lib/sshdfilter").exists()


def test_the_whole_unit_replaces_sshds_own(boot):
    units = "/opt/sshdfilter/lib/*/site-packages/sshdfilter/data/init"
    guest = boot(f"""install -D {units}/launch /usr/local/libexec/sshdfilter/launch
        cp {units}/sshdfilter.service /etc/systemd/system
        cp {units}/../etc/sshdfilterrc /etc
        ln -s {PROGRAM} /usr/local/sbin""")
    session = guest.session(FRIEND)
    guest.remotely("systemctl", "start", "sshdfilter")
    assert unit(guest, "ActiveState") == "inactive"
    guest.write("/usr/local/bin/systemd-notify", OLD_NOTIFY, 0o755)
    guest.remotely("systemctl", "restart", "sshdfilter")
    main = guest.sh("systemctl show --value -p MainPID sshdfilter")
    assert int(main) == guest.protecting()["pid"]
    reload(guest, "sshdfilter")

    guest.protecting()
    assert guest.login(OTHER) and session.answers()
    guest.sh("systemctl stop sshdfilter")
    assert guest.sh("ss -Hltn; nft list ruleset") == "" and session.answers()
