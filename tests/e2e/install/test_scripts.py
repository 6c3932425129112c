"""Under a real SysV init, and under OpenRC on top of it."""

import signal

import pytest

from tests.e2e.install.guest import PROGRAM
from tests.lab import FRIEND, GUESSER, wait_for

pytestmark = pytest.mark.xdist_group("packages")

OTHER = "198.51.100.20"
_SWAP = """dpkg --force-depends --force-remove-protected -r systemd-sysv libpam-systemd
rm /usr/lib/systemd/systemd # which nspawn would prefer
cd /spares
printf '#!/bin/sh\\nexit 101\\n' > /usr/sbin/policy-rc.d; chmod +x /usr/sbin/policy-rc.d
dpkg --force-depends -i insserv* {} initscripts* sysvinit-core* busybox*
rm /usr/sbin/policy-rc.d
sed -i /getty/d /etc/inittab
sed -i /pam_systemd/d /etc/pam.d/common-session
echo 'SYSLOG_OPTS="-O /var/log/auth.log"' > /etc/default/busybox-syslogd
echo "SSHD_OPTS='-o MaxAuthTries=9'" >> /etc/default/ssh
"""
SYSV = _SWAP.format("startpar* sysv-rc*") + (
    "rm /etc/rc?.d/*; update-rc.d -f ssh defaults; update-rc.d -f busybox-syslogd defaults\n"
)
OPENRC = _SWAP.format("libeinfo* librc* openrc*") + (
    "rm -f /etc/runlevels/*/*; rc-update add ssh default; rc-update add busybox-syslogd default\n"
)
# As on Alpine and Gentoo, with a `stop` that would end the sessions.
NATIVE = """rc-update del ssh default; rm /etc/init.d/ssh; mkdir -p /etc/conf.d
mv /etc/default/ssh /etc/conf.d/sshd
cat > /etc/init.d/sshd <<'END'
#!/sbin/openrc-run
command=/usr/sbin/sshd
command_args=$SSHD_OPTS
pidfile=/run/sshd.pid
start_pre() { mkdir -p /run/sshd; }
stop_post() { start-stop-daemon --stop --name sshd-session; }
END
chmod +x /etc/init.d/sshd; rc-update add sshd default
"""


def guards(guest, session):
    status = guest.protecting()
    assert "MaxAuthTries=9" in guest.read(f"/proc/{status['sshd_pid']}/cmdline")
    assert guest.login(OTHER) and session.answers()
    return status["pid"]


def is_plain(guest, session):
    assert guest.login(OTHER) and session.answers() and not guest.json("status")["running"]
    [sshd] = guest.pids("sshd")
    assert "MaxAuthTries=9" in guest.read(f"/proc/{sshd}/cmdline")


def files(guest):
    # The boot order is worked out anew when a service is enabled.
    return {line for line in guest.files() if ".depend" not in line}


def story(guest, service, upgrade):
    """`service` is the command that controls sshd once the filter is installed."""
    session, before = guest.session(FRIEND), files(guest)

    def control(action, **options):
        return guest.remotely(*service.split(), action, **options)

    # sshd comes up, but the filter cannot block.
    rules = "SECTION OPTIONS\nfirewall=nftables\nfwcmdpath=/run\n"
    guest.write("/run/rules", rules)
    guest.write("/run/nft", "#!/bin/sh\necho no such kernel >&2; exit 1\n", 0o755)
    failed = guest.remotely(PROGRAM, "install", "--yes", "--config", "/run/rules", check=False)
    assert failed.returncode == 1 and "no such kernel" in failed.stderr
    assert "everything was put back" in failed.stderr and files(guest) == before
    is_plain(guest, session)

    guest.remotely(PROGRAM, "install", "--yes")
    pid = guards(guest, session)
    assert "already installed" in guest.remotely(PROGRAM, "install", "--yes").stdout
    assert f"running (pid {pid})" in control("status").stdout
    guest.guess(GUESSER, times=6)
    wait_for(lambda: not guest.reachable(GUESSER), "the block")

    control("reload")
    wait_for(lambda: guest.read("/var/log/auth.log").count("Received SIGHUP"), "the reload")
    wait_for(lambda: guest.reachable(OTHER), "sshd")
    assert guards(guest, session) == pid

    rules = guest.read("/etc/sshdfilterrc")
    guest.write("/etc/sshdfilterrc", rules + "nonsense\n")
    refused = guest.sshdfilter("reload", check=False)
    assert refused.returncode == 1 and "nonsense" in refused.stdout + refused.stderr
    guest.write("/etc/sshdfilterrc", rules)
    guest.sshdfilter("reload")
    wait_for(lambda: guest.reachable(OTHER), "sshd")
    assert guards(guest, session) == pid

    guest.write("/etc/ssh/sshd_config.d/bad.conf", "Nonsense yes\n")
    assert control("restart", check=False).returncode and guest.protecting()["pid"] == pid
    guest.sh("rm /etc/ssh/sshd_config.d/bad.conf")

    guest.kill(pid, signal.SIGKILL)
    assert guest.login(OTHER)
    control("restart")
    pid = guards(guest, session)
    if upgrade:
        guest.remotely("sh", "-c", "dpkg --force-depends -i /spares/openssh-server*.deb")
        assert guards(guest, session) != pid

    guest.sh("mv /opt/sshdfilter/bin/python3 /opt")
    assert "starting plain sshd" in control("restart").stderr
    guest.sh("mv /opt/python3 /opt/sshdfilter/bin")
    is_plain(guest, session)
    assert "plain sshd is" in control("status", check=False).stdout
    assert "starting plain sshd" in guest.read("/var/log/auth.log")

    control("stop")
    assert guest.sh("ss -Hltn") == "" and session.answers()
    guest.run(*service.split(), "start")
    guards(guest, session)

    guest.reboot(cleanly=False)
    assert guest.protecting()["blocks"] == 1 and not guest.reachable(GUESSER)
    session = guest.session(FRIEND)
    guest.remotely(PROGRAM, "uninstall", "--purge", "--yes")
    is_plain(guest, session)
    assert files(guest) == before and guest.sh("nft list ruleset") == ""

    sshd = guest.pids("sshd")
    assert "/var/log/auth.log" in guest.remotely(PROGRAM, "install", "--standalone", "--yes").stdout
    guest.guess(GUESSER, times=6)
    wait_for(lambda: not guest.reachable(GUESSER), "the block from the log")
    assert guest.pids("sshd") == sshd and session.answers()
    guest.reboot(cleanly=False)
    assert guest.protecting()["blocks"] == 1
    guest.remotely(PROGRAM, "uninstall", "--purge", "--yes")
    assert files(guest) == before and guest.sh("nft list ruleset") == ""


def test_sysv(boot):
    story(boot(SYSV), "service ssh", upgrade=True)


def test_openrc(boot):
    story(boot(OPENRC + NATIVE), "rc-service sshdfilter", upgrade=False)


def test_openrc_with_debians_script(boot):
    guest = boot(OPENRC)
    session, before = guest.session(FRIEND), files(guest)
    assert "OpenRC" in guest.remotely(PROGRAM, "install", "--yes").stdout
    pid = guards(guest, session)
    guest.remotely("rc-service", "ssh", "restart")
    assert guards(guest, session) != pid
    guest.reboot(cleanly=False)
    session = guest.session(FRIEND)
    guards(guest, session)
    guest.remotely(PROGRAM, "uninstall", "--purge", "--yes")
    is_plain(guest, session)
    assert files(guest) == before
