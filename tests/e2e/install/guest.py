"""Debian trixie, booted by systemd-nspawn as a host of the lab. tests/fetch makes its root."""

import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path

from tests.lab import CHEAP_HASH, FRIEND, wait_for
from tests.lab.servers import Server

CHECKOUT = Path(__file__).parents[3]
TRIXIE = CHECKOUT / ".cache/trixie/root"
WHEELS = CHECKOUT / ".cache/wheels"
DEBIAN = CHECKOUT / ".cache/debian"
ROOT = "/run/root"
PROGRAM = "/opt/sshdfilter/bin/sshdfilter"

_MOUNT = f"""mkdir -m 755 {ROOT} /run/upper /run/work &&
mount -n -t overlay -o "lowerdir=$0,upperdir=/run/upper,workdir=/run/work" overlay {ROOT}"""
_FURNISH = f"""useradd -m -p '{CHEAP_HASH}' alice
echo 'alice ALL=NOPASSWD: ALL' > /etc/sudoers.d/alice
echo '127.0.0.1 localhost guest' > /etc/hosts
echo guest > /etc/hostname
sed -i '/pam_unix.so/s/$/ nodelay/' /etc/pam.d/common-auth
sed -i /pam_motd/d /etc/pam.d/sshd
printf 'KexAlgorithms curve25519-sha256\\nPerSourcePenalties no\\n' > /etc/ssh/sshd_config.d/a.conf
ln -s /dev/null /etc/systemd/system/console-getty.service
ln -s /dev/null /etc/systemd/system/user@.service
rm -r /etc/systemd/system/timers.target.wants
"""
# The guest manages a control group of its own, below ours, and sees no other.
_CGROUP = "/sys/fs/cgroup"
_BOOT = f"""mkdir -p {_CGROUP}/$0 && echo $$ > {_CGROUP}/$0/cgroup.procs &&
exec systemd-nspawn -q -D {ROOT} -M guest --register=no --keep-unit --console=read-only \\
    --capability=CAP_NET_ADMIN --resolv-conf=off --timezone=off --link-journal=no -b"""


def build_wheel(source, folder):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder]
    subprocess.run(build, cwd=source, check=True, capture_output=True)
    [built] = folder.glob("*.whl")
    return built


def mount_root(host, *layers):
    """Changes stay in the host's /run/upper."""
    host.run("sh", "-c", _MOUNT, ":".join(map(str, [*layers, TRIXIE])))


def in_root(host, script):
    return host.run("chroot", ROOT, "sh", "-ec", script, timeout=240).stdout


class Guest(Server):
    """`lab.server()` with a real init. The administrator is alice, who comes from FRIEND."""

    def __init__(self, lab, layers, prepare="", program=PROGRAM):
        self._program = program
        self.host = lab.host("guest")
        self.name, self.client, self.port = "guest", lab.client, 22
        self.ip4, self.ip6 = self.host.ip4, self.host.ip6
        self.processes, self.cleanup = self.host.processes, self.host.cleanup
        self._group = f"sshdfilter-test-{os.urandom(6).hex()}"
        self._nspawn = None
        mount_root(self.host, *layers)
        in_root(self.host, _FURNISH + prepare)
        self.host.run("sh", "-ec", f"umount -nR {_CGROUP} || :; mount -n -t cgroup2 no {_CGROUP}")
        lab.callback(self._pull_the_plug)
        self._key = self.new_key()
        public = self.client.path(f"{self._key}.pub").read_text()
        self.host.write(f"{ROOT}/home/alice/.ssh/authorized_keys", public)
        self._power_on()

    def _init(self):
        assert self._nspawn.running, self._nspawn.output
        pid = self._nspawn.popen.pid
        for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
            try:
                if Path(f"/proc/{child}/comm").read_text() in ("systemd\n", "init\n"):
                    return int(child)
            except OSError:
                continue
        return None

    def _power_on(self):
        self._nspawn = self.host.start("sh", "-c", _BOOT, self._group)
        self.pid = wait_for(self._init, "init", 90)
        wait_for(lambda: self.run("ss", "-Hltn").stdout, "a listener", 90)
        self.port = int(self.sh("ss -Hltn").split()[3].rpartition(":")[2])
        if self.path("/run/systemd/system").exists():
            self.run("systemctl", "is-system-running", "--wait", check=False)

    def _pull_the_plug(self):
        if self._nspawn and self._nspawn.running:
            os.kill(self._init() or self._nspawn.popen.pid, signal.SIGKILL)
            self._nspawn.wait()
        clear = ["find", f"{_CGROUP}/{self._group}", "-depth", "-type", "d", "-delete"]
        group = self.host.path(f"{_CGROUP}/{self._group}")
        wait_for(lambda: self.host.run(*clear, check=False) and not group.exists(), "the group")

    def reboot(self, cleanly=True):
        if cleanly:
            self.run("systemctl", "poweroff", check=False)
            self._nspawn.wait(120)
        self._pull_the_plug()
        # The network namespace outlives the guest, as a real kernel would not.
        self.host.run("nft", "flush", "ruleset")
        self._power_on()

    def sh(self, script, **options):
        return self.run("sh", "-ec", script, **options).stdout.strip()

    def sshdfilter(self, *words, **options):
        return self.run(self._program, *words, **options)

    def remotely(self, *words, **options):
        """As an administrator would: over SSH, and through sudo, which clears the environment."""
        self.client.add_address(FRIEND)
        ssh = ["ssh", "-F", "/dev/null", "-b", FRIEND, "-i", self._key, "-o", "LogLevel=ERROR"]
        ssh += [
            "-p",
            self.port,
            "-o",
            "StrictHostKeyChecking=no",
            "-o",
            "UserKnownHostsFile=/dev/null",
        ]
        command = f"sudo {shlex.join(words)}"
        return self.client.run(*ssh, f"alice@{self.ip4}", command, timeout=240, **options)

    def protecting(self):
        """The status, once it is good."""
        return wait_for(lambda: (status := self.json("status"))["ok"] and status, "protection")

    def journal(self, options=""):
        return self.sh(f"journalctl --sync; journalctl -b -q --no-pager {options}")

    def files(self):
        """Every file in the places that install touches, with its mode and content."""
        # An upgrade of OpenSSH adds a link for runit.
        places = "/etc /usr/local -name .updated -prune -o -name runit -prune -o"
        listing = f"find {places} -printf '%p %m %l\\n'; find {places} -type f -exec md5sum {{}} +"
        return set(self.sh(listing).splitlines())
