"""`install` and `uninstall` on a host of the lab, where no init system runs."""

import os
import re
import signal
from pathlib import Path

import pytest

from sshdfilter.resources import resource
from tests.lab import FRIEND, GUESSER, SSHDFILTER, chat, rulebook, wait_for

UNIT = """[Service]
Type=notify
EnvironmentFile=-/etc/sysconfig/sshd
ExecStart=/usr/sbin/sshd -D $OPTIONS
KillMode=process
"""
SYSTEM = "/etc/systemd/system"


@pytest.fixture
def host(lab):
    host = lab.server()
    for folder in ("/usr/lib/systemd/system", SYSTEM, "/etc/init.d", "/etc/default"):
        host.empty(folder)
    host.overlay("/usr/local")
    host.run("rm", "-rf", "/usr/local/libexec/sshdfilter")
    return host


@pytest.fixture
def fedora(host):
    host.write("/usr/lib/systemd/system/sshd.service", UNIT)
    host.write("/etc/sysconfig/sshd", 'OPTIONS="-p 2022"\n')
    return host


def plan(host, *flags, **options):
    return host.sshdfilter("install", "--dry-run", *flags, **options).stdout


def refusal(host, *words):
    done = host.sshdfilter(*words, check=False)
    assert done.returncode == 1 and "Traceback" not in done.stderr
    return done.stderr


def asked(host, typed):
    """What `install` says at a terminal, until it finds that no init system runs."""
    keyboard, terminal = os.openpty()
    with open(keyboard, "w") as keys, open(terminal) as stdin:
        print(typed, end="", file=keys, flush=True)
        install = host.start(SSHDFILTER, "install", stdin=stdin)
        assert install.wait() == 1 and "no init system is running" in install.output
    return install.output


def changed(host):
    """Whatever has been written to the overlays or the emptied folders."""
    folders = f"/run/layers.*/upper {SYSTEM} /etc/init.d /etc/default"
    return host.run("sh", "-c", f"find {folders} -printf '%p %T@\\n'; nft list ruleset").stdout


def test_a_dry_run_finds_everything_and_changes_nothing(fedora):
    before = changed(fedora)
    said = " ".join(plan(fedora, env={"SSH_CONNECTION": f"{FRIEND} 5 192.0.2.1 22"}).split())
    for words in (
        "systemd (not running)",
        "service sshd.service",
        "options /etc/sysconfig/sshd",
        "nftables, chain SSHD",
        "write /etc/sshdfilterrc",
        f"write {SYSTEM}/sshd.service.d/sshdfilter.conf",
        "write /usr/local/share/man/man8/sshdfilter.8",
        f"exempt {FRIEND},",
        "127.0.0.1:2022",
        "sshd.service is not enabled",
    ):
        assert words in said
    assert "no init system is running" in refusal(fedora, "install", "--yes")
    assert "nothing to do" in fedora.sshdfilter("uninstall").stdout
    assert changed(fedora) == before


def test_a_rulebook_is_kept_and_a_broken_one_stops_it(fedora):
    fedora.write("/etc/sshdfilterrc", rulebook("3,1h = DEFAULT", firewall="null", chain="DOOR"))
    said = plan(fedora)
    assert "kept as it is" in said and "null, chain DOOR" in said
    assert "replace /etc/sshdfilterrc" not in said
    fedora.write("/etc/sshdfilterrc", rulebook("3,soon = DEFAULT"))
    assert "/etc/sshdfilterrc:2:" in refusal(fedora, "install", "--dry-run")
    assert "cannot read" in refusal(fedora, "install", "--dry-run", "--config", "/etc/none")


def test_it_warns_of_another_blocker_and_of_a_port_that_would_move(fedora):
    assert "fail2ban" not in plan(fedora)
    fedora.run("cp", "/bin/sleep", "/run/fail2ban-server")
    fedora.start("/run/fail2ban-server", "100")
    fedora.start_sshd()
    said = plan(fedora)
    assert "warning: fail2ban is running" in said
    assert "warning: sshd listens on port 22 now, but will not after a restart" in said


def test_what_cannot_be_wrapped_can_stand_alone(fedora):
    fedora.write(f"{SYSTEM}/sshd.socket", "[Socket]\nListenStream=22\nAccept=yes\n")
    fedora.write(f"{SYSTEM}/sockets.target.wants/sshd.socket", "")
    assert "an sshd for each connection" in refusal(fedora, "install", "--dry-run")
    fedora.write(f"{SYSTEM}/sshd.service.d/own.conf", "[Service]\nExecStart=\nExecStart=/bin/x\n")
    assert "runs '/bin/x'" in refusal(fedora, "install", "--dry-run")
    said = plan(fedora, "--standalone")
    assert "follows journal" in said and "restart sshd.service" not in said


def test_a_key_command_that_the_wrapper_could_break_stops_it(fedora):
    command = "AuthorizedKeysCommand /bin/true\nAuthorizedKeysCommandUser nobody\n"
    settings = fedora.read("/etc/ssh/sshd_config")
    fedora.write("/etc/ssh/sshd_config", settings + command)
    assert "stands in sshd's place" in plan(fedora)
    fedora.write("/etc/ssh/sshd_config", f"{settings}Match User bob\n{command}")
    said = refusal(fedora, "install", "--dry-run")
    assert "AuthorizedKeysCommand" in said and "--standalone" in said
    assert "follows journal" in plan(fedora, "--standalone")


def test_each_lack_is_named(host):
    assert "no init system with a service for sshd" in refusal(host, "install", "--dry-run")
    host.write("/etc/init.d/sshd", "#!/bin/sh\n")
    assert "reads no options file" in refusal(host, "install", "--dry-run")
    assert "no log to follow" in refusal(host, "install", "--dry-run", "--standalone")
    host.write("/etc/init.d/sshd", "#!/bin/sh\n. /etc/sysconfig/sshd\n")
    assert "add a line to /etc/sysconfig/sshd" in plan(host)
    host.write("/etc/sshdfilterrc", rulebook(firewall="pf"))
    assert "no firewall tool" in refusal(host, "install", "--dry-run")
    host.write("/usr/local/libexec/sshdfilter/installed.json", "[1")
    assert "is damaged" in refusal(host, "uninstall", "--yes")


def test_purge_needs_a_yes_and_spares_a_running_filter(host):
    daemon = host.start_filter(rulebook("3,1h = DEFAULT"))
    host.sshdfilter("allow", FRIEND)
    assert "stop it first" in refusal(host, "uninstall", "--purge", "--yes")
    daemon.stop()
    host.write("/var/lib/sshdfilter/OTHER.sqlite", "another chain's")
    assert "give --yes" in refusal(host, "uninstall", "--purge")
    host.sshdfilter("uninstall", "--purge", "--dry-run")
    assert host.path("/etc/sshdfilterrc").exists()
    host.sshdfilter("uninstall", "--purge", input="Y\n")
    assert not host.path("/etc/sshdfilterrc").exists()
    assert [each.name for each in host.path("/var/lib/sshdfilter").iterdir()] == ["OTHER.sqlite"]


@pytest.mark.parametrize(
    "text",
    [
        "Port 22\nPermitRootLogin no\n",
        "SSHD_OPTS=\n",
        "# only a comment\n",
        "",
        "#!/bin/sh\ncat > /etc/sshdfilterrc <<END\nSECTION OPTIONS\nchain=SSHD\nEND\n",
    ],
)
def test_purge_deletes_no_file_that_is_not_a_rulebook(host, text):
    host.write("/etc/other", text)
    host.sshdfilter("allow", FRIEND)
    purge = ("uninstall", "--purge", "--yes")
    assert "not plainly a rulebook" in refusal(host, *purge, "--config", "/etc/other")
    assert host.sshdfilter(*purge, env={"SSHDFILTERRC": "/etc/other"}, check=False).returncode == 1
    assert host.path("/etc/other").exists() and host.json("list", "--allowed")


def test_purge_deletes_a_rulebook_and_its_state_but_no_copy_of_them(host):
    host.write("/etc/other", rulebook("3,1h = DEFAULT"))
    host.sshdfilter("allow", FRIEND)
    host.write("/var/lib/sshdfilter/SSHD.sqlite.saved", "the administrator's")
    assert host.json("uninstall", "--purge", "--yes", "--config", "/etc/other")["changed"]
    assert not host.path("/etc/other").exists()
    assert [each.suffix for each in host.path("/var/lib/sshdfilter").iterdir()] == [".saved"]
    assert not host.json("uninstall", "--purge", "--yes")["changed"]
    preset = resource("etc", "sshdfilterrc.sshguard")
    assert not host.json("uninstall", "--purge", "--dry-run", "--config", preset)["changed"]


def test_it_offers_the_services_that_listen(fedora):
    assert fedora.json("install", "--dry-run")["offers"] == []
    fedora.write("/run/dovecot", Path("/usr/bin/socat").read_bytes(), 0o755)
    fedora.start("/run/dovecot", "TCP-LISTEN:143", "/dev/null")
    offers = wait_for(lambda: fedora.json("install", "--dry-run")["offers"], "the listener")
    assert offers == ["--services dovecot"] and "other services" not in plan(fedora)
    assert re.search("other services +dovecot", asked(fedora, "y\n"))
    assert "other services" not in asked(fedora, "\n")
    assert "dovcot" in refusal(fedora, "install", "--dry-run", "--services", "dovcot")

    fedora.write("/etc/sshdfilterrc", rulebook("3,1h = DEFAULT", services="postfix"))
    assert re.search("other services +dovecot, postfix", plan(fedora, "--services", "dovecot"))
    assert "kept as it is" in plan(fedora, "--services", "postfix")


def test_json_tells_what_would_change_and_never_asks(fedora):
    said = fedora.json("install", "--dry-run")
    assert said["changed"] and said["dry_run"] and "write /etc/sshdfilterrc" in said["steps"]
    assert any("is not enabled" in warning for warning in said["warnings"])
    assert not fedora.json("install", "--refresh", "--yes")["changed"]
    assert fedora.sshdfilter("install", "--json", check=False).returncode == 2


def test_the_launcher_gives_up_on_a_filter_that_hangs(host):
    host.write("/run/hangs", "#!/bin/sh\nexec sleep 100\n", 0o755)
    host.write("/etc/default/sshdfilter", "PROGRAM=/run/hangs\nPATIENCE=1\n")
    launch = host.start("sh", resource("init", "launch"), "start")
    assert launch.wait() == 0 and "within 1 seconds; starting plain sshd" in launch.output
    wait_for(lambda: host.reachable(FRIEND), "sshd")
    assert host.login(FRIEND) and not host.pids("sleep")


def test_a_slip_in_the_launchers_settings_does_not_leave_sshd_stopped(host):
    host.write("/etc/default/sshdfilter", "PROGRAM=false\nPATIENCE=60s\n")
    host.start_sshd()
    launch = host.start("sh", resource("init", "launch"), "restart")
    assert launch.wait() == 0 and "PATIENCE=60s" in launch.output
    wait_for(lambda: host.reachable(FRIEND), "sshd")


@pytest.mark.parametrize("keyword", ["pidfile", "PidFile"])
def test_the_launcher_finds_plain_sshds_pid_file(host, keyword):
    script = f'#!/bin/sh\n/usr/sbin/sshd "$@" | sed "s/^pidfile /{keyword} /I"\n'
    host.write("/run/bin/sshd", script, 0o755)
    host.write("/etc/default/sshdfilter", "SSHD=/run/bin/sshd\n")
    host.write("/etc/default/ssh", "SSHD_OPTS=-oPidFile=/run/elsewhere.pid\n")
    host.start_sshd("-oPidFile=/run/elsewhere.pid")
    pid = wait_for(lambda: host.read("/run/elsewhere.pid").strip(), "the pid file")
    status = host.run("sh", resource("init", "launch"), "status", check=False)
    assert f"plain sshd is (pid {pid})" in status.stdout


def test_the_unit_replaces_a_filter_left_by_a_start_that_was_cut_short(host):
    host.write("/run/bin/systemd-notify", '#!/bin/sh\necho "$@"\n', 0o755)
    host.write("/etc/default/sshdfilter", f"PROGRAM={SSHDFILTER}\nPATH=/run/bin:$PATH\n")
    host.write("/etc/sshdfilterrc", rulebook("3,10m = DEFAULT"))
    host.sshdfilter("--config", "/etc/sshdfilterrc", "logsource=STDIN")
    launch = host.start("sh", resource("init", "launch"), "run", "/usr/sbin/sshd", "-D")
    assert launch.expect("MAINPID|plain sshd")[0] == "MAINPID"


@pytest.mark.parametrize(("firewall", "still_on"), [("nftables", True), ("iptables", False)])
def test_purge_takes_out_the_rules_of_a_filter_that_was_killed(host, firewall, still_on):
    chat.install(host)
    daemon = host.start_filter(rulebook("3,1h = DEFAULT", firewall=firewall, services="chatd"))
    host.sshdfilter("block", GUESSER)
    host.sshdfilter("block", "--service", "chatd", GUESSER)
    daemon.signal(signal.SIGKILL)
    daemon.wait()
    if not still_on:
        host.write("/etc/sshdfilterrc", rulebook("3,1h = DEFAULT", firewall=firewall))
    listing = ("sh", "-c", "nft list ruleset; iptables-save; ipset list -name")
    host.sshdfilter("uninstall", "--purge", "--dry-run")
    assert "SSHD-chatd" in host.run(*listing).stdout
    host.sshdfilter("uninstall", "--purge", "--yes")
    assert "SSHD" not in host.run(*listing).stdout
    assert not host.path("/var/lib/sshdfilter").exists()
    assert host.login(GUESSER)


def test_purge_keeps_the_state_while_the_firewall_fails_but_needs_no_firewall(host):
    host.write("/run/tools/nft", "#!/bin/sh\necho broken >&2; exit 1\n", 0o755)
    host.write("/etc/sshdfilterrc", rulebook(firewall="nftables", fwcmdpath="/run/tools"))
    host.sshdfilter("allow", FRIEND)
    assert "may be left in the firewall" in refusal(host, "uninstall", "--purge", "--yes")
    assert host.path("/etc/sshdfilterrc").exists() and host.json("list", "--allowed")
    host.write("/etc/sshdfilterrc", rulebook(firewall="pf"))
    [warning] = host.json("uninstall", "--purge", "--yes")["warnings"]
    assert "pfctl was not found" in warning and not host.path("/var/lib/sshdfilter").exists()
