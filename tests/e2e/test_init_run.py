"""`init/run`, and the way in which it and `tests/run` install packages."""

import os
import signal
import sys
from pathlib import Path

import pytest

from tests.lab import FRIEND, GUESSER, rulebook

TOP = Path(__file__).parents[2]
ADMINISTRATORS_OWN = "table inet own { chain input { type filter hook input priority 0; }; }"

# As debhelper writes it for a package with a service.
POSTINST = """#!/bin/sh
set -e
update-rc.d demo defaults
invoke-rc.d demo start
if deb-systemd-helper --quiet was-enabled demo.service; then
    deb-systemd-helper enable demo.service
fi
"""
INIT_SCRIPT = """#!/bin/sh
### BEGIN INIT INFO
# Provides: demo
# Default-Start: 2 3 4 5
# Default-Stop: 0 1 6
### END INIT INFO
[ "$1" != start ] || touch /run/started
"""


@pytest.fixture
def init_run(server, tmp_path):
    """Runs a copy of the checkout, whose environment counts as made: tests have no network."""
    for name in ("etc", "pyproject.toml"):
        (tmp_path / name).symlink_to(TOP / name)
    server.run("cp", "-r", TOP / "init", tmp_path)
    (tmp_path / ".venv").mkdir()
    for name in ("bin", "lib", "pyvenv.cfg"):
        (tmp_path / ".venv" / name).symlink_to(Path(sys.prefix, name))
    checksum = server.run("cksum", input=(TOP / "pyproject.toml").read_text()).stdout.strip()
    (tmp_path / ".venv/installed").write_text(f"{tmp_path} {checksum} \n")

    def start(*options, until="ready:"):
        process = server.start(tmp_path / "init/run", *options)
        process.expect(until)
        return process

    return start


def interrupt(process):
    os.killpg(process.popen.pid, signal.SIGINT)  # as a terminal does
    return process.wait()


def test_guards_sshd_and_leaves_the_firewall_as_found(server, init_run):
    server.run("nft", ADMINISTRATORS_OWN)
    found = server.run("nft", "list ruleset").stdout
    trial = init_run()
    server.guess(GUESSER, times=6)
    trial.expect(f"blocked {GUESSER} for 10m")
    assert not server.reachable(GUESSER) and server.login(FRIEND)
    assert interrupt(trial) == 0
    assert server.run("nft", "list ruleset").stdout == found
    assert not server.reachable(FRIEND)


def test_leaves_a_running_sshd_alone(server, init_run):
    settings = "Port 22\nListenAddress 0.0.0.0:22\nListenAddress [::]"
    server.write("/etc/ssh/sshd_config", f"{server.read('/etc/ssh/sshd_config')}{settings}\n")
    sshd = server.start_sshd()
    server.start_sshd("-f/dev/null", "-h/etc/ssh/private_host_key", "-p2222", "-oPidFile=none")
    trial = init_run()
    assert "port 22 is taken, so this sshd listens on port 2223" in trial.output
    server.guess(GUESSER, times=6, port=2223)
    trial.expect(f"blocked {GUESSER}")
    assert not server.reachable(GUESSER, port=2223) and server.login(GUESSER)
    assert interrupt(trial) == 0
    assert init_run("-p22", until="port 22 is taken; name a free one").wait() == 1
    assert init_run("-oNoSuchOption=1", until="until that is put right").wait() == 1
    assert server.login(FRIEND) and int(server.read("/run/sshd.pid")) == sshd.pid


def test_leaves_a_running_filter_alone(server, init_run):
    server.start_filter(rulebook("3,1h = DEFAULT"))
    server.sshdfilter("block", GUESSER)
    trial = init_run()
    assert "takes TRIAL" in trial.output and server.login(FRIEND, port=2222)
    assert interrupt(trial) == 0
    assert server.login(FRIEND) and not server.reachable(GUESSER)


def test_makes_a_host_key_where_there_is_none(server, init_run):
    server.write("/etc/ssh/sshd_config", "")
    init_run()
    assert server.login(FRIEND)


def test_asks_for_root(server):
    done = server.run("unshare", "--user", TOP / "init/run", check=False)
    assert done.returncode == 1 and done.stderr.endswith("run it with sudo\n")


def offer_package(host):
    """Makes a package with a service the only one that apt knows."""
    for directory in ("/usr", "/var/cache"):
        host.overlay(directory)
    host.path("/usr/sbin/policy-rc.d").unlink(missing_ok=True)
    host.empty("/etc/apt")
    control = "Package: demo\nVersion: 1\nArchitecture: all\nMaintainer: root\nDescription: demo\n"
    host.write("/run/demo/DEBIAN/control", control)
    host.write("/run/demo/DEBIAN/postinst", POSTINST, 0o755)
    host.write("/run/demo/etc/init.d/demo", INIT_SCRIPT, 0o755)
    unit = "[Service]\nExecStart=/bin/true\n[Install]\nWantedBy=multi-user.target\n"
    host.write("/run/demo/usr/lib/systemd/system/demo.service", unit)
    host.run("dpkg-deb", "--build", "/run/demo", "/run/demo.deb")
    digest = host.run("sha256sum", "/run/demo.deb").stdout.split()[0]
    size = host.path("/run/demo.deb").stat().st_size
    host.write("/run/Packages", f"{control}Filename: demo.deb\nSize: {size}\nSHA256: {digest}\n")
    host.write("/etc/apt/sources.list", "deb [trusted=yes] file:/run ./\n")


def links_that_enable(host):
    return host.run(
        "find", "/etc", "-name", "S??demo", "-o", "-name", "demo.service"
    ).stdout.split()


def test_packages_are_named_and_installed_with_no_service(lab):
    host = lab.host("fresh")
    offer_package(host)
    need = f"cd '{TOP}' && . init/setup.sh && need_packages dpkg demo"
    assert "any service: demo\n" in host.run("sh", "-c", need).stderr
    assert host.path("/etc/init.d/demo").exists()
    assert not links_that_enable(host) and not host.path("/run/started").exists()
    assert not host.run("sh", "-c", need).stderr
    host.run("dpkg", "--install", "/run/demo.deb")
    assert not links_that_enable(host), "an upgrade enabled it"
    # Left to itself, the same package does enable its service.
    host.run("dpkg", "--purge", "demo")
    host.run("sh", "-c", "rm /etc/rc?.d/K??demo /var/lib/systemd/*/demo.service.dsh-also")
    host.run("dpkg", "--install", "/run/demo.deb")
    assert len(links_that_enable(host)) == 5
